"""The `parquet` export: a row for each interaction, in a folder for each split."""

import functools

import numpy as np
import pyarrow as pa

from movielens_fractal.expansion.plan import Plan
from movielens_fractal.expansion.splits import Split
from movielens_fractal.output import containers, shards
from movielens_fractal.output.job import Job, Part, Piece, Tally

_ROWS_PER_FILE = 1 << 25


def job(plan: Plan) -> Job:
    parts = []
    for name, split in plan.splits.items():
        ids = pa.from_numpy_dtype(split.dtype)
        types = {"user_id": ids, "item_id": ids}
        if split.ratings is not None:
            types["rating"] = pa.float32()
        if split.timeline is not None:
            types["timestamp"] = pa.int64()
        schema = pa.schema(pa.field(*column, nullable=False) for column in types.items())
        files = min(1 + split.size // _ROWS_PER_FILE, split.num_users, shards.MAX_SHARDS)
        for index, span in enumerate(shards.bounds(split.num_users, files)):
            rows = split.expected(*span)
            part = Part(
                f"{name}/part-{index:05d}.parquet",
                containers.Table(schema),
                functools.partial(split.chunks, *span),
                functools.partial(_piece, split),
                rows,
                rows
                * (
                    split.dtype.itemsize
                    + (split.ratings is not None)
                    + 6 * (split.timeline is not None)
                ),
            )
            parts.append(part)
    return Job(plan, "parquet", {}, parts)


def _piece(split: Split, start: int, stop: int) -> Piece:
    rows = split.records(start, stop)
    users = np.repeat(rows.users.astype(split.dtype), rows.sizes)
    columns = {"user_id": users, "item_id": rows.items}
    if rows.ratings is not None:
        columns["rating"] = rows.ratings
    if rows.times is not None:
        columns["timestamp"] = rows.times
    return Piece(columns, Tally(len(users), len(users)))
