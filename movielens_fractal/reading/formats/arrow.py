"""Tables whose columns have names and types: in memory, in Parquet, and in Arrow's own files."""

import contextlib
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from movielens_fractal.errors import Error
from movielens_fractal.reading import archives
from movielens_fractal.reading.archives import File
from movielens_fractal.reading.limits import check_limits
from movielens_fractal.reading.roles.by_name import suggests_prose
from movielens_fractal.reading.table import SAMPLE_ROWS, TABLE_LABEL, Column, Sample, Table, spread

_CELL_LETTERS = 100


def spelt(cells: pa.Array | pa.ChunkedArray) -> list[str]:
    """Returns the first cells as a text file would have them, or the first of their lists."""
    cells = cells[:SAMPLE_ROWS]
    if is_list(cells.type):
        cells = pc.list_flatten(cells)[:SAMPLE_ROWS]
    return ["" if x is None else _shortened(str(x)) for x in _plain(cells).to_pylist()]


def _shortened(cell: str) -> str:
    """Prose is cut, but not a list of numbers, whose length tells which columns go with it."""
    return (cell if re.fullmatch(r"[\d.,;| \[\]-]*", cell) else cell[:_CELL_LETTERS]).strip()


def _plain(cells: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    with contextlib.suppress(pa.ArrowException):
        cells = cells.cast(pa.large_string())
        return pc.replace_substring_regex(cells, r"(:\d\d)\.0+$", r"\1")
    return cells


def is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def _by_column(
    label: str,
    names: Sequence[str],
    head: Callable[[int], Any],
    whole: Callable[[int], pa.ChunkedArray],
) -> Table:
    def load(*groups: Sequence[int]) -> dict[int, Column]:
        with _explained(label):
            found = {at: whole(at) for group in groups for at in group}
        return {at: Column(x, lambda row: f"{label}, row {row + 1}") for at, x in found.items()}

    return table(label, names, map(head, range(len(names))), load)


def table(
    label: str,
    names: Sequence[str],
    heads: Iterable[pa.Array | pa.ChunkedArray],
    load_whole: Callable[..., dict[int, Column]],
) -> Table:
    """`heads` has each column's first cells. A list of records becomes a list for each field."""
    columns: list[tuple[int, str | None]] = []
    sample = []
    for at, head in enumerate(heads):
        nested = is_list(head.type) and pa.types.is_struct(head.type.value_type)
        for field in [x.name for x in head.type.value_type] if nested else [None]:
            columns.append((at, field))
            sample.append(spelt(_field(head[:SAMPLE_ROWS], field)))

    def load(repeating: Sequence[int], others: Sequence[int]) -> dict[int, Column]:
        first, second = ({columns[k][0] for k in group} for group in (repeating, others))
        found = load_whole(sorted(first), sorted(second - first))
        wanted = {k: columns[k] for k in (*repeating, *others)}
        return {
            k: found[at]._replace(values=_field(found[at].values, field), is_typed=True)
            for k, (at, field) in wanted.items()
        }

    def throughout() -> Sample:
        whole = (load([], [k])[k].values for k in range(len(columns)))
        return [spelt(cells.take(pa.array(spread(len(cells)), pa.int64()))) for cells in whole]

    paths = [f"{names[at]}.{field}" if field else names[at] for at, field in columns]
    short = [field or names[at] for at, field in columns]
    return Table(label, short, sample, load, throughout, paths)


def _field(cells: pa.Array | pa.ChunkedArray, name: str | None) -> pa.Array | pa.ChunkedArray:
    if name is None:
        return cells
    offsets = np.append(0, np.cumsum(pc.list_value_length(cells).fill_null(0)))
    values = pa.chunked_array([pc.struct_field(pc.list_flatten(cells), name)]).combine_chunks()
    return pa.chunked_array([pa.LargeListArray.from_arrays(offsets, values)])


@contextlib.contextmanager
def _explained(label: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise Error(f"{label} is cut off or damaged: {error}") from None


def of_arrow(rows: pa.Table, label: str = TABLE_LABEL) -> Table:
    check_limits(label, rows=len(rows))
    return _by_column(label, rows.column_names, rows.column, rows.column)


def in_memory(source: Any) -> Table:
    return _of_pandas(source) if hasattr(source, "iloc") else of_arrow(pa.table(source))


def _of_pandas(frame: Any) -> Table:
    check_limits(TABLE_LABEL, rows=len(frame))
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)

    def cells(at: int, rows: int | None = None) -> pa.ChunkedArray:
        series = frame.iloc[:rows, at]
        try:
            array = pa.array(series, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError):  # mixed types, or past 64 bits
            array = pa.array([str(cell) for cell in series], mask=series.isna().to_numpy())
        return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])

    return _by_column(
        TABLE_LABEL, [*map(str, frame.columns)], lambda at: cells(at, SAMPLE_ROWS), cells
    )


def _gathered(label: str, pieces: Iterable[pa.Array], kind: pa.DataType) -> pa.ChunkedArray:
    """A few bytes of a file can stand for any number, so the size is checked as it grows."""
    found, rows, size = [], 0, 0
    for piece in pieces:
        rows += len(piece.values if is_list(kind) else piece)
        size += piece.nbytes
        check_limits(label, rows, size)
        found.append(piece)
    return pa.chunked_array(found, found[0].type if found else kind)


def parquet(file: File) -> Table:
    def opened(**options: Any) -> pyarrow.parquet.ParquetFile:
        options |= {"buffer_size": 1 << 20, "pre_buffer": False, "page_checksum_verification": True}
        return pyarrow.parquet.ParquetFile(file.path, **options)

    def pieces(at: int, rows: int, **options: Any) -> Iterator[pa.Array]:
        with opened(**options) as stream:
            for batch in stream.iter_batches(rows, columns=[schema.names[at]], use_threads=False):
                yield batch.column(schema.names[:at].count(schema.names[at]))

    def whole(at: int) -> pa.ChunkedArray:
        # Long ids are then held once. Arrow cannot do that for a column of lists or of records.
        encoded = [] if pa.types.is_nested(schema.types[at]) else [schema.names[at]]
        return _gathered(file.label, pieces(at, 1 << 20, read_dictionary=encoded), schema.types[at])

    with _explained(file.label), opened() as stream:
        schema, metadata = stream.schema_arrow, stream.metadata
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        check_limits(file.label, metadata.num_rows, sum(x.total_byte_size for x in groups))
        return _by_column(
            file.label, schema.names, lambda at: next(pieces(at, 200), pa.nulls(0)), whole
        )


def with_ranged_index(file: File) -> pa.Table | None:
    """Reads Parquet from pandas whose named index is a range, and so is in the metadata alone."""
    if not archives.head(file).startswith(b"PAR1"):
        return None
    with _explained(file.label):
        metadata = pyarrow.parquet.read_schema(file.path).pandas_metadata or {}
        for index in metadata.get("index_columns", ()):
            if isinstance(index, dict) and index["name"]:
                rows = pyarrow.parquet.read_table(file.path)
                ids = np.arange(index["start"], index["stop"], index["step"])
                return rows.append_column(index["name"], [ids]) if len(ids) == len(rows) else None
    return None


def arrow(file: File, is_stream: bool) -> Table:
    """Reads Feather, or the stream that Hugging Face's `datasets` stores."""

    def pieces(at: int) -> Iterator[pa.Array]:
        options = pa.ipc.IpcReadOptions(included_fields=[at], use_threads=False)
        with pa.OSFile(str(file.path)) as stream:
            reader = opener(stream, options=options)
            batches = (
                reader if is_stream else map(reader.get_batch, range(reader.num_record_batches))
            )
            for batch in batches:
                batch.validate(full=True)
                yield batch.column(0)

    def head(at: int) -> pa.Array:
        """A batch is unpacked whole, and one may be the whole file, so prose is not looked at."""
        prose = suggests_prose(schema.names[at]) and "string" in str(schema.types[at])
        return pa.nulls(0) if prose else next(pieces(at), pa.nulls(0))

    opener = pa.ipc.open_stream if is_stream else pa.ipc.open_file
    with _explained(file.label), pa.OSFile(str(file.path)) as stream:
        schema = opener(stream).schema
        if not is_stream:
            from pyarrow import dataset  # it counts from the metadata alone

            check_limits(file.label, rows=dataset.dataset(file.path, format="ipc").count_rows())
        return _by_column(
            file.label,
            schema.names,
            head,
            lambda at: _gathered(file.label, pieces(at), schema.types[at]),
        )
