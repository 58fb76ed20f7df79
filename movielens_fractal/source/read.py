"""From a file's bytes, or a table in memory, to `Events`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from movielens_fractal.config import Config
from movielens_fractal.errors import Error
from movielens_fractal.source import columns, containers, delimited, times, values
from movielens_fractal.source.events import Events, Reading
from movielens_fractal.source.values import Column

TABLE = "the table"


def from_bytes(content: bytes, label: str, config: Config) -> Events:
    """Reads a file of any supported form. The content decides the form, not the name."""
    content, label = containers.unpack(content, label)
    reading = Reading()
    if content.startswith(b"PAR1"):
        found = _parquet(content, label, config, reading)
    else:
        found = delimited.parse(content, label, config, reading)
    return _events(found, config, reading)


def from_memory(table: Any, config: Config) -> Events:
    """Reads a pandas or Arrow table, or a sparse matrix whose stored entries are ratings."""
    reading = Reading()
    if getattr(table, "ndim", 2) != 2:
        raise Error(f"source must have rows and columns, got a {type(table).__name__}")
    if hasattr(table, "tocoo"):
        matrix = table.tocoo()
        table = pa.table({"user": matrix.row, "item": matrix.col, "rating": matrix.data})
        reading.dropped["empty rows of the matrix"] = matrix.shape[0] - len(np.unique(matrix.row))
        reading.dropped["empty columns"] = matrix.shape[1] - len(np.unique(matrix.col))
    if hasattr(table, "iloc"):
        if any(name is not None and name not in table.columns for name in table.index.names):
            table = table.reset_index(allow_duplicates=True)
        names, cells = [*map(str, table.columns)], lambda at: _from_pandas(table.iloc[:, at])
    else:
        table = pa.table(table)
        names, cells = table.column_names, table.column
    return _events(_typed(names, len(table), cells, TABLE, config, reading), config, reading)


def _from_pandas(series: Any) -> pa.ChunkedArray:
    try:
        array = pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):  # mixed types, or integers past 64 bits
        array = pa.array([str(cell) for cell in series], mask=series.isna().to_numpy())
    return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])


def _parquet(content: bytes, label: str, config: Config, reading: Reading) -> dict[str, Column]:
    try:
        file = pyarrow.parquet.ParquetFile(
            pa.BufferReader(content), page_checksum_verification=True
        )
        names = file.schema_arrow.names

        def cells(at: int) -> pa.ChunkedArray:
            return file.read([names[at]]).column(0)

        return _typed(names, file.metadata.num_rows, cells, label, config, reading)
    except (pa.ArrowException, OSError) as error:
        raise Error(f"{label} is cut off or damaged: {error}") from None


def _typed(
    names: Sequence[str],
    rows: int,
    cells: Callable[[int], pa.ChunkedArray],
    label: str,
    config: Config,
    reading: Reading,
) -> dict[str, Column]:
    """Returns each role's column of a table whose columns have names and types."""
    values.check_rows(rows, label)
    if list(names) == [str(at) for at in range(len(names))]:  # columns that nobody named
        heads = [cells(at)[:500].to_pylist() for at in range(len(names))]
        sample = [[str(cell) for cell in row] for row in zip(*heads, strict=True)]
        positions = columns.by_position(sample, config.columns, label, reading.notes)
    else:
        positions = columns.by_name(names, config.columns, label)
    reading.columns = columns.describe(positions, names, reading.notes)
    return {
        role: Column(cells(at), lambda row: f"{label}, row {row + 1}")
        for role, at in positions.items()
    }


def _events(found: dict[str, Column], config: Config, reading: Reading) -> Events:
    reading.rows = len(found["user"].values)
    return Events(
        users=values.ids(found["user"], "user", reading.notes),
        items=values.ids(found["item"], "item", reading.notes),
        ratings=values.ratings(found["rating"]) if "rating" in found else None,
        times=times.times(found["timestamp"], config.date_format) if "timestamp" in found else None,
        reading=reading,
    )
