"""The `hstu` export, for `MultiFileDatasetV2` in meta-recsys/generative-recommenders.

A line is `user,"items","ratings"`. The reader takes a user's last item as the target and, in
training, the one before it. So test items come last, and a user needs two items.
"""

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from movielens_fractal.config import override
from movielens_fractal.expansion.plan import Plan, check_ratings
from movielens_fractal.expansion.splits import Split
from movielens_fractal.output import containers
from movielens_fractal.output.job import Job, Part, Piece, Tally

_MIN_ITEMS = 2


def job(plan: Plan) -> Job:
    if plan.source.ratings is not None and not plan.config.with_ratings:
        check_ratings(plan.source)
        config = override(plan.config, {"with_ratings": True})
        plan = dataclasses.replace(plan, recipe=dataclasses.replace(plan.recipe, config=config))
    train, test = plan.splits["train"], plan.splits["test"]
    prefix = f"{train.m}x{train.n}"
    parts = [
        Part(
            f"{prefix}_{i}.csv",
            containers.Raw(),
            functools.partial(train.chunks, *train.block_row(i)),
            functools.partial(_piece, train, test),
            count,
            count * (len(str(train.num_items)) + 4) + train.height * 16,
        )
        for i, count in enumerate((train.row_sizes + test.row_sizes).tolist())
    ]

    def indexes(tallies: Mapping[str, Tally]) -> dict[str, str]:
        lines = (f"{i},{tallies[part.name].records}\n" for i, part in enumerate(parts))
        return {f"{prefix}_users.csv": "".join(lines)}

    return Job(plan, "hstu", {}, parts, indexes)


def _piece(train: Split, test: Split, start: int, stop: int) -> Piece:
    early, late = train.rows(start, stop), test.rows(start, stop)
    at, indptr = np.repeat(early.indptr[1:], late.sizes), early.indptr + late.indptr
    items = np.insert(early.items, at, late.items)
    if early.ratings is None or late.ratings is None:
        ratings = np.ones(len(items), np.float32)
    else:
        ratings = np.insert(early.ratings, at, late.ratings)
    stars = pc.dictionary_encode(ratings)  # few distinct values, and floats are slow to spell
    spelled = _text(items), pc.take(_text(stars.dictionary), stars.indices)
    lists = [pc.binary_join(pa.LargeListArray.from_arrays(indptr, x), ",") for x in spelled]
    lines = pc.binary_join_element_wise(
        _text(early.users), ',"', lists[0], '","', lists[1], '"\n', ""
    )
    sizes = np.diff(indptr)
    kept = sizes >= _MIN_ITEMS
    lines = lines if kept.all() else lines.filter(kept)
    size = pc.sum(pc.binary_length(lines), min_count=0).as_py()
    content = np.frombuffer(lines.buffers()[2] or b"", np.uint8, size)
    return Piece({"bytes": content}, Tally(len(lines), int(sizes[kept].sum())))


def _text(numbers: np.ndarray | pa.Array) -> pa.Array:
    return pc.cast(numbers, pa.string())
