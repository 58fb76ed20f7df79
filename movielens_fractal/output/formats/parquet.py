"""The `parquet` export: a row for each interaction, in a folder for each split."""

import functools

import numpy as np
import pyarrow as pa

from movielens_fractal.expansion.plan import Plan
from movielens_fractal.expansion.split import Split
from movielens_fractal.output import containers
from movielens_fractal.output.formats import tfds_shards
from movielens_fractal.output.job import Job, Part, Piece, Tally, sizes_of

_ROWS_PER_FILE = 1 << 25
_COMPRESSED_BYTES = {"rating": 1, "timestamp": 6}


def job(plan: Plan) -> Job:
    parts = []
    for name, split in plan.splits.items():
        ids = pa.from_numpy_dtype(split.dtype)
        types = {"user_id": ids, "item_id": ids}
        types |= {x: pa.from_numpy_dtype(values.dtype) for x, values in split.carried.items()}
        row_bytes = split.dtype.itemsize + sum(_COMPRESSED_BYTES[x] for x in split.carried)
        schema = pa.schema(pa.field(*column, nullable=False) for column in types.items())
        files = min(1 + split.size // _ROWS_PER_FILE, split.num_users, tfds_shards.MAX_SHARDS)
        for index, span in enumerate(tfds_shards.bounds(split.num_users, files)):
            rows = split.expected(*span)
            part = Part(
                f"{name}/part-{index:05d}.parquet",
                containers.Table(schema),
                functools.partial(split.chunks, *span),
                functools.partial(_piece, split),
                rows,
                rows * row_bytes,
            )
            parts.append(part)
    return Job(plan, "parquet", {}, parts, sizes=sizes_of(plan.splits["train"]))


def _piece(split: Split, start: int, stop: int) -> Piece:
    rows = split.records(start, stop)
    users = np.repeat(rows.users.astype(split.dtype), rows.sizes)
    columns = {"user_id": users, "item_id": rows.items, **rows.carried}
    return Piece(columns, Tally(len(users), len(users)))
