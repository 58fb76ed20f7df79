"""CSV and its relatives, parsed by Arrow a chunk at a time, on all cores."""

import contextlib
import functools
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.csv

from movielens_fractal.errors import Error
from movielens_fractal.foundations import parallel
from movielens_fractal.reading.events import ReadOptions
from movielens_fractal.reading.formats import csv_dialect, csv_quotes, csv_rows
from movielens_fractal.reading.formats.lines import Chunk, Text
from movielens_fractal.reading.roles import by_name
from movielens_fractal.reading.table import (
    FIRST_ROWS,
    RUN_ROWS,
    Column,
    Commas,
    Sample,
    Table,
    concatenated,
)

MAX_LINE_BYTES = 1 << 17  # also the longest field of the standard `csv` module
# All later work then runs on the distinct values.
_DICTIONARY = pa.dictionary(pa.int32(), pa.string())
_DECIMAL_COMMA = re.compile(r"-?\d[\d.\s]*,(\d\d?|\d{4,})")


def table(
    text: Text, dialect: csv_dialect.Dialect, options: ReadOptions, notes: list[str]
) -> Table:
    def load(repeating: Sequence[int], others: Sequence[int]) -> dict[int, Column]:
        types = dict.fromkeys(repeating, _DICTIONARY) | dict.fromkeys(others, pa.string())
        mender = csv_quotes.Mender(dialect, options, text.label, notes)
        chunks = mender.mended(_tidied(text, dialect))
        parse = functools.partial(_parse, text, dialect, options, types)
        pieces = list(parallel.ordered_map(parse, chunks))
        found = {at: concatenated([piece[at] for piece in pieces]) for at in types}
        if not text.ends_line and (last := len(dialect.numeric) - 1) in others:
            _check_last_timestamp(found[last])
        commas = _commas(dialect, options) if options.key or options.carry else Commas.UNKNOWN
        return {at: column._replace(commas=commas) for at, column in found.items()}

    def throughout() -> Sample:
        firsts = list(zip(*dialect.sample, strict=True))[:FIRST_ROWS]
        rows = [*firsts, *dialect.rows_of(text.excerpts(), options.quotes)]
        return dialect.sample if len(rows) < FIRST_ROWS + RUN_ROWS else [*zip(*rows, strict=True)]

    return Table(text.label, dialect.header, dialect.sample, load, throughout)


def _commas(dialect: csv_dialect.Dialect, options: ReadOptions) -> Commas:
    mark, names = dialect.separator.mark, dialect.header or [""] * len(dialect.sample)
    commas = Commas.SPARED if mark == ";" else Commas.UNKNOWN
    commas |= Commas.DIVIDE if options.key and mark == "," else Commas.UNKNOWN
    for name, cells in zip(names, dialect.sample, strict=True):
        may_be_lists = mark != ";" and not by_name.suggests_measure(name)
        if not (may_be_lists or by_name.suggests_list(name)) and any(
            map(_DECIMAL_COMMA.fullmatch, cells)
        ):
            return commas | Commas.DECIMAL
    return commas


def _tidied(text: Text, dialect: csv_dialect.Dialect) -> Iterator[Chunk]:
    """Empties the lines that hold no data, and leaves each row on its line."""
    mark = dialect.separator.mark.encode()
    blank = re.compile(rb'\n(?:[ \t%b]|"")+(?=\n)' % re.escape(mark))
    repeated = [b"\n%b\n" % line for line in dialect.skipped if line.strip()]
    for chunk in text.chunks():
        content, start = chunk.content, 0
        while len(content) - start > MAX_LINE_BYTES and not dialect.has_lists:
            if (end := content.rfind(b"\n", start + 1, start + MAX_LINE_BYTES + 2)) < 0:
                text.refuse_length(chunk.line_at(start + 1), MAX_LINE_BYTES)
            start = end
        codes = np.frombuffer(content, np.uint8)
        firsts = np.bincount(codes[1:][codes[:-1] == ord("\n")], minlength=256)  # spares searches
        for line in repeated:
            while firsts[line[1]] and line in content:
                content = content.replace(line, b"\n\n")
        content = dialect.separator.tidied(content)
        if firsts[list(b' \t":' + mark)].any():
            content = blank.sub(b"\n", content)
        yield Chunk(content, chunk.line)


def _parse(
    text: Text,
    dialect: csv_dialect.Dialect,
    options: ReadOptions,
    types: dict[int, pa.DataType],
    mended: csv_quotes.Mended,
) -> dict[int, Column]:
    chunk, width, mark = mended.chunk, len(dialect.numeric), dialect.separator.mark
    faults: list[pyarrow.csv.InvalidRow] = []

    def parsed(content: bytes, mark: str) -> pa.Table | None:
        def refuse(row: pyarrow.csv.InvalidRow) -> str:
            faults.append(row)
            return "error"

        try:
            return pyarrow.csv.read_csv(
                pa.BufferReader(content + b"\n" if len(content) < 2 else content),
                pyarrow.csv.ReadOptions(
                    use_threads=False,
                    block_size=len(content) + 2,
                    column_names=[*map(str, range(width))],
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=mark,
                    quote_char=options.quotes is not False and '"',
                    newlines_in_values=True,
                    invalid_row_handler=refuse,
                ),
                pyarrow.csv.ConvertOptions(
                    column_types={str(at): x for at, x in types.items()},
                    include_columns=[*map(str, types)],
                ),
            )
        except pa.ArrowInvalid as error:
            if not faults:
                raise Error(f"{text.label} cannot be parsed: {error}") from None
            return None

    rows = parsed(chunk.content, mark)
    if rows is None and b'\\"' in chunk.content:  # as Spark escapes a quote
        rows = parsed(chunk.content.replace(b"\\\\", b"\\").replace(b'\\"', b'""'), mark)
    if (
        rows is None
        and mark == "\t"
        and not any(" " in x or not x for column in dialect.sample for x in column)
    ):
        rows = parsed(csv_rows.BLANKS.tidied(chunk.content), " ")  # spaces that begin further down
    if rows is None:
        at = chunk.content.find(f"\n{faults[0].text}\n".encode()) + 1
        last = not chunk.content[at + len(faults[0].text.encode()) :].strip() and not text.ends_line
        witness = "the header has" if dialect.header else "other rows have"
        cause = "; the file looks cut off" if last else ""
        if options.quotes is None and faults[0].text.count(mark) + 1 == width:
            cause = ". If its quotes are text, pass quotes=False."
        elif not dialect.header and not last and not options.key:
            cause = ". If a line is a user and their items, pass columns='user,items'."
        raise Error(
            f"{text.label}, line {chunk.line_at(max(at, 1))}: "
            f"{faults[0].actual_columns} fields where {witness} {width}{cause}"
        )
    lines = _row_lines(mended, len(rows))
    found = {at: rows[str(at)] for at in types}
    for at in types:
        if types[at] != _DICTIONARY and options.date_format is None:
            with contextlib.suppress(pa.ArrowInvalid):
                found[at][:1].cast(pa.int64())  # a cast that fails is slow, so try one first
                found[at] = found[at].cast(pa.int64())  # the usual time, in half the memory
    label = text.label
    return {at: Column(x, lambda row: f"{label}, line {lines[row]}") for at, x in found.items()}


def _row_lines(mended: csv_quotes.Mended, count: int) -> Sequence[int] | np.ndarray:
    """Returns the line that each row starts on."""
    content, first = mended.chunk
    starts = np.diff(np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n"))) > 1
    for start, stop in mended.continued:
        starts[start - first : stop - first] = False
    lines = first + np.flatnonzero(starts)
    return range(lines[0], lines[-1] + 1) if count and lines[-1] - lines[0] < count else lines


def _check_last_timestamp(times: Column) -> None:
    """Catches a file that was cut inside its last field, which leaves a row that parses."""
    *others, last = [str(value).strip() for value in times.values[-1000:].to_pylist()] or [""]
    digits = min((len(value) if value.isdigit() else 0 for value in others), default=0)
    if digits >= 9 and len(last) < digits:
        raise Error(
            f"{times.where(len(times.values) - 1)}: the timestamp {last!r} is short and no line "
            "end follows it, so the file looks cut off. If it is whole, end its last line."
        )
