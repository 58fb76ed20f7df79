"""The `parquet` export: a row for each interaction, in a folder for each split. And the tables of
items and users, which every build and export has as Parquet.
"""

import functools
import math

import numpy as np
import pyarrow as pa

from movielens_fractal.errors import check_int
from movielens_fractal.expansion.listing import chunking
from movielens_fractal.expansion.listing.split import Split
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import parallel
from movielens_fractal.foundations.cells import Cells
from movielens_fractal.foundations.schema import RATING, TIMESTAMP
from movielens_fractal.output import arrow, containers
from movielens_fractal.output.formats import tfds_shards
from movielens_fractal.output.job import Job, Part, Piece, Tally, sizes_of

ROWS_PER_FILE, _IDS_AT_ONCE = 1 << 25, 1 << 16
_BYTES_AT_ONCE = 1 << 22
_NEVER_NULL = ("user_id", "item_id", RATING.name, TIMESTAMP.name)


def job(plan: Plan, parts: int | None = None) -> Job:
    """Each of a split's `parts` has as many users. By default their number follows its size."""
    files, users = [], plan.shape.num_users
    most = min(users, tfds_shards.MAX_SHARDS)
    for name, split in plan.splits.items():
        container = container_of(arrow.events(split.records(0, 0)))
        count = min(1 + split.size // ROWS_PER_FILE, most) if parts is None else parts
        for index, span in enumerate(tfds_shards.bounds(users, check_int("parts", count, 1, most))):
            rows = chunking.expected(split, *span)
            spans = functools.partial(chunking.chunks, split, *span)
            file, piece = f"{name}/part-{index:05d}.parquet", functools.partial(_events, split)
            files.append(Part(file, container, spans, piece, rows, rows * row_bytes(split)))
    return Job(plan, "parquet", {"parts": parts} if parts else {}, files, sizes=sizes_of(plan))


def row_bytes(split: Split) -> int:
    """Returns about how many bytes an event takes."""
    return split.shape.dtype.itemsize + sum(6 if x == TIMESTAMP else 1 for x in split.schema)


def container_of(columns: dict[str, pa.Array]) -> containers.ParquetTable:
    """Returns the type of a file that has such columns."""
    fields = (pa.field(name, x.type, name not in _NEVER_NULL) for name, x in columns.items())
    return containers.ParquetTable(pa.schema(fields))


def _events(split: Split, start: int, stop: int) -> Piece:
    rows = split.records(start, stop)
    return Piece(arrow.events(rows), Tally(len(rows.items), len(rows.items)))


def table(plan: Plan, role: str) -> Part:
    """Returns the file with a row for each item, or each user, of the expansion."""
    count = sizes_of(plan)[f"num_{role}s"]

    def piece(start: int, stop: int) -> Piece:
        return Piece(arrow.features(plan, role, np.arange(start, stop)), Tally(stop - start, 0))

    id_bytes = math.ceil(sum(map(_mean_bytes, plan.source.tables[role].values()))) + 4
    at_once = max(min(_IDS_AT_ONCE, _BYTES_AT_ONCE // id_bytes), 1)
    spans = functools.partial(parallel.spans, 0, count, at_once)
    container = container_of(piece(0, 1).columns)
    return Part(f"{role}s.parquet", container, spans, piece, 0, count * id_bytes)


def _mean_bytes(cells: Cells) -> float:
    """Returns about what a column takes in each row, with all the values of its lists."""
    return cells.values.nbytes / len(cells.sizes)
