"""The shards of a TFDS build: one record for each user, in id order."""

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from movielens_fractal.errors import check_choice, check_int
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.expansion.split import Split
from movielens_fractal.foundations.arrays import Arrays
from movielens_fractal.output import containers
from movielens_fractal.output.formats import tfrecord
from movielens_fractal.output.job import Container, Job, Part, Piece, Tally

MAX_SHARDS = 99_999  # TFDS numbers them with five digits
CONTAINERS: dict[str, Container] = {
    "tfrecord": containers.Raw(),
    "array_record": containers.ArrayRecords(),
    "parquet": containers.ParquetRecords(),
}
_RECORD_OVERHEAD, _LIST_OVERHEAD = 56, 21  # bytes of framing, names and lengths


def job(plan: Plan, file_format: str, records: int, num_shards: dict[str, int]) -> Job:
    """Returns the job that cuts the first `records` users of each split into even shards."""
    check_choice("file_format", file_format, CONTAINERS)
    parts = []
    for name, split in plan.splits.items():
        piece = functools.partial(_piece, split, file_format == "tfrecord")
        spans = bounds(records, num_shards[name])
        parts += [
            Part(
                file_name(name, file_format, index, len(spans)),
                CONTAINERS[file_format],
                functools.partial(split.chunks, *span),
                piece,
                split.expected(*span),
                size(split, *span),
            )
            for index, span in enumerate(spans)
        ]
    options = {"file_format": file_format, "records": records, "num_shards": num_shards}
    return Job(plan, "tfds", options, parts)


def metadata(job: Job, tallies: Mapping[str, Tally]) -> dict[str, Any]:
    """Returns what `metadata.json` holds."""
    train = job.plan.splits["train"]
    stored = {
        name: sum(tally.interactions for file, tally in tallies.items() if f"-{name}." in file)
        for name in job.plan.splits
    }
    return {
        "num_users": train.num_users,
        "num_items": train.num_items,
        "num_interactions": stored,
        "recipe": job.plan.recipe.to_json(),
    }


def bounds(records: int, num_shards: int) -> list[tuple[int, int]]:
    """Returns the users of each shard."""
    check_int("num_shards", num_shards, 1, min(records, MAX_SHARDS))
    return list(itertools.pairwise(records * k // num_shards for k in range(num_shards + 1)))


def file_name(split: str, file_format: str, index: int, count: int) -> str:
    return f"movielens_fractal-{split}.{file_format}-{index:05d}-of-{count:05d}"


def size(split: Split, start: int, stop: int) -> int:
    """Returns about how many bytes these users take as TFRecords."""
    record = _RECORD_OVERHEAD + _mean_varint(split.num_users)
    interaction = _mean_varint(split.num_items)
    if "rating" in split.carried:
        record, interaction = record + _LIST_OVERHEAD, interaction + 4
    if split.timeline is not None:
        some = split.timeline.times[:: 1 + len(split.timeline.times) // 100].tolist()
        varint = np.mean([-(-(time % 2**64 | 1).bit_length() // 7) for time in some])
        record, interaction = record + _LIST_OVERHEAD, interaction + float(varint)
    return round((stop - start) * record + split.expected(start, stop) * interaction)


def _mean_varint(bound: int) -> float:
    return 1 + sum(max(0.0, 1 - 2**bits / bound) for bits in range(7, 63, 7))


def _piece(split: Split, framed: bool, start: int, stop: int) -> Piece:
    rows = split.records(start, stop)
    ratings = rows.carried["rating"].view(np.uint32) if "rating" in rows.carried else None
    times = rows.carried.get("timestamp")
    content, sizes = tfrecord.serialize(start, rows.indptr, rows.items, ratings, times, framed)
    columns: Arrays = {"bytes": content} if framed else {"bytes": content, "sizes": sizes}
    return Piece(columns, Tally(stop - start, len(rows.items)))
