"""The shards of a TFDS build: one record for each user, in id order."""

import functools
import itertools
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from movielens_fractal.errors import check_choice, check_int
from movielens_fractal.expansion.listing import chunking
from movielens_fractal.expansion.listing.split import Split
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations.arrays import Arrays
from movielens_fractal.output import containers
from movielens_fractal.output.formats import tfrecord
from movielens_fractal.output.job import Container, Job, Part, Piece, Tally, sizes_of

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
                functools.partial(chunking.chunks, split, *span),
                piece,
                chunking.expected(split, *span),
                size(plan, name, *span),
            )
            for index, span in enumerate(spans)
        ]
    options = {"file_format": file_format, "records": records, "num_shards": num_shards}
    words = {x.name: list(x.words) for x in plan.schema if x.words}
    texts = {"vocabularies.json": json.dumps(words) + "\n"} if words else {}
    return Job(plan, "tfds", options, parts, lambda _: dict(texts))


def metadata(job: Job, tallies: Mapping[str, Tally]) -> dict[str, Any]:
    """Returns what `metadata.json` holds."""
    stored = {
        name: sum(tally.interactions for file, tally in tallies.items() if f"-{name}." in file)
        for name in job.plan.splits
    }
    return {
        **sizes_of(job.plan),
        "num_interactions": stored,
        "recipe": job.plan.recipe.to_json(),
    }


def bounds(records: int, num_shards: int) -> list[tuple[int, int]]:
    """Returns the users of each shard."""
    check_int("num_shards", num_shards, 1, min(records, MAX_SHARDS))
    return list(itertools.pairwise(records * k // num_shards for k in range(num_shards + 1)))


def file_name(split: str, file_format: str, index: int, count: int) -> str:
    return f"movielens_fractal-{split}.{file_format}-{index:05d}-of-{count:05d}"


def size(plan: Plan, name: str, start: int, stop: int) -> int:
    """Returns about how many bytes these users of a split take as TFRecords."""
    split = plan.splits[name]
    record = _RECORD_OVERHEAD + _mean_varint(split.shape.num_users)
    interaction = _mean_varint(split.shape.num_items)
    record += _LIST_OVERHEAD * len(split.schema)
    interaction += sum(_mean_bytes(plan.source.carried[x][name]) for x in split.schema)
    return round((stop - start) * record + chunking.expected(split, start, stop) * interaction)


def _mean_bytes(values: np.ndarray) -> float:
    if values.dtype.kind == "f":
        return values.itemsize
    some = values[:: 1 + len(values) // 100].astype(np.uint64)
    return 1 + sum(float(np.mean(some >> bits > 0)) for bits in range(7, 64, 7))


def _mean_varint(bound: int) -> float:
    return 1 + sum(max(0.0, 1 - 2**bits / bound) for bits in range(7, 63, 7))


def _piece(split: Split, framed: bool, start: int, stop: int) -> Piece:
    rows = split.records(start, stop)
    lists = {"item_ids": rows.items} | {x.in_records: y for x, y in rows.carried.items()}
    features = {name: (rows.indptr, values) for name, values in lists.items()}
    features["user_id"] = np.arange(stop - start + 1), rows.users
    content, sizes = tfrecord.serialize(features, framed)
    columns: Arrays = {"bytes": content} if framed else {"bytes": content, "sizes": sizes}
    return Piece(columns, Tally(stop - start, len(rows.items)))
