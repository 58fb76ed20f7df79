"""Parsing CSV and its relatives, with Arrow's multithreaded parser."""

import csv
import io
import itertools
import re
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.csv

from movielens_fractal.config import Config
from movielens_fractal.errors import Error
from movielens_fractal.source import columns, dialect, text
from movielens_fractal.source.events import Reading
from movielens_fractal.source.values import Column, check_rows


def parse(content: bytes, label: str, config: Config, reading: Reading) -> dict[str, Column]:
    """Returns the text of each role's column."""
    content = text.normalize(content, config.encoding, label, reading.notes)
    separator, header, first_line, sample = dialect.sniff(
        content, config.columns, label, reading.notes
    )
    if header is None:
        positions = columns.by_position(sample, config.columns, label, reading.notes)
    else:
        positions = columns.by_name(header, config.columns, label)
    reading.columns = columns.describe(positions, header, reading.notes)

    body = _Body(content, separator, first_line, label)
    table = body.read(len(sample[0]), positions, "the header has" if header else "other rows have")
    found = {role: Column(table[role], body.where) for role in positions}
    if header is not None:
        found["user"].refuse_text(header[positions["user"]], "the header appears again")
    if positions.get("timestamp") == len(sample[0]) - 1 and not content.endswith(b"\n"):
        _check_last_timestamp(found["timestamp"])
    return found


class _Body:
    """The rows of a file, tidied for Arrow in ways that leave each on its line."""

    def __init__(self, content: bytes, separator: str, first_line: int, label: str) -> None:
        self.label = label
        # The title and the header become empty lines, and every row follows a line end.
        start = 0
        for _ in range(first_line):
            start = content.index(b"\n", start) + 1
        content = b"".join([b"\n" * (first_line + 1), memoryview(content)[start:], b"\n"])
        if separator == "::":
            separator = dialect.UNIT_SEPARATOR
            content = content.replace(b"::", separator.encode())
        self.separator, mark = separator, re.escape(separator.encode())
        if separator == " ":
            if b"  " in content:
                content = re.sub(rb'("[^"\n]*")|( ) +', rb"\1\2", content)
            content = content.replace(b" \n", b"\n").replace(b"\n ", b"\n")
        elif b' "' in content:  # Arrow only sees a quote that comes first in its field
            quoted = rb'(?<=[\n%b]) *((?:"[^"]*")+)' % mark
            content = re.sub(quoted, rb"\1", content)
        self.content = re.sub(rb'\n(?:[ \t%b]|"")+(?=\n)' % mark, b"\n", content)
        self.first_line, self.one_row_a_line = first_line, False

    def read(self, width: int, positions: dict[str, int], witness: str) -> pa.Table:
        """Returns the wanted columns as text, named by their roles."""
        end = len(self.content)
        while self.content[end - 1 : end] == b"\n":
            end -= 1
        lines = self.content.count(b"\n", 0, end) - self.first_line
        check_rows(lines, self.label)
        roles = {at: role for role, at in positions.items()}
        # Ids and ratings repeat, so a dictionary lets all later work run on the distinct values.
        types = dict.fromkeys(positions, pa.dictionary(pa.int32(), pa.string()))
        faults: list[pyarrow.csv.InvalidRow] = []

        def refuse(row: pyarrow.csv.InvalidRow) -> str:
            faults.append(row)
            return "error"

        has_quotes = b'"' in self.content
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(self.content),
                pyarrow.csv.ReadOptions(
                    column_names=[roles.get(at, str(at)) for at in range(width)], block_size=1 << 24
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self.separator,
                    newlines_in_values=has_quotes,
                    invalid_row_handler=refuse,
                ),
                pyarrow.csv.ConvertOptions(
                    column_types={**types, "timestamp": pa.string()}, include_columns=[*positions]
                ),
            )
        except pa.ArrowInvalid as error:
            if not faults or "\n" in faults[0].text:
                self._check_quotes()
            if not faults:
                raise Error(f"{self.label} cannot be parsed: {error}") from None
            at, row = min((self.content.find(f"\n{row.text}\n".encode()), row) for row in faults)
            cause = "; the file looks cut off" if at + len(row.text.encode()) + 1 >= end else ""
            raise Error(
                f"{self.label}, line {text.line_at(self.content, at)}: "
                f"{row.actual_columns} fields where {witness} {width}{cause}"
            ) from None
        self.one_row_a_line = lines == len(table)
        if has_quotes and (not self.one_row_a_line or self.content.count(b'"') % 2):
            self._check_quotes()
        return table

    def _row_lines(self) -> Iterator[int]:
        """Yields the line that each row starts on. This is slow, and strict about quotes."""
        lines = io.TextIOWrapper(io.BytesIO(self.content), "utf-8", newline="")
        padding = re.compile('" +' if self.separator != " " else '"')
        unpadded = (padding.sub('"', line) for line in lines)
        reader = csv.reader(unpadded, delimiter=self.separator, strict=True)
        line = 0
        try:
            for fields in reader:
                if fields:
                    yield line
                line = reader.line_num
        except csv.Error:
            raise Error(f"{self.label}, line {line}: a quote opens and does not close") from None

    def _check_quotes(self) -> None:
        """Raises if a stray quote has swallowed the rows after it, which Arrow lets pass."""
        for _ in self._row_lines():
            pass

    def where(self, row: int) -> str:
        """Returns the file and line of a row."""
        if self.one_row_a_line:
            return f"{self.label}, line {self.first_line + row + 1}"
        return f"{self.label}, line {next(itertools.islice(self._row_lines(), row, None))}"


def _check_last_timestamp(times: Column) -> None:
    """Catches a file that was cut inside its last field, which leaves a row that parses."""
    *others, last = (value.strip() for value in times.values[-1000:].to_pylist())
    digits = min((len(value) if value.isdigit() else 0 for value in others), default=0)
    if digits >= 9 and len(last) < digits:
        where = times.where(len(times.values) - 1)
        raise Error(
            f"{where}: the timestamp {last!r} is short and no line end follows it, so the file "
            "looks cut off. If it is whole, end its last line."
        )
