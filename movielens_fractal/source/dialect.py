"""Telling a text file's separator, title and header from its first lines."""

import collections
import csv
import io
import itertools
from typing import NamedTuple

from movielens_fractal.config import Columns
from movielens_fractal.errors import Error
from movielens_fractal.source import columns

# Where two fit equally, the earlier wins: a comma beside a semicolon is a decimal comma.
_SEPARATORS = ("::", "\t", ";", "|", ",", " ")
_SAMPLE_BYTES = 1 << 19
_SAMPLE_ROWS = 500
UNIT_SEPARATOR = "\x1f"  # stands in for "::", because parsers take one character


class Row(NamedTuple):
    line: int  # the line that it starts on, from 0
    fields: list[str]


class Dialect(NamedTuple):
    separator: str
    header: list[str] | None
    first_line: int  # of the data, from 0
    sample: list[list[str]]  # the first rows of data that have the usual number of fields


def sniff(content: bytes, chosen: Columns | None, label: str, notes: list[str]) -> Dialect:
    """Returns how a file is laid out."""
    head = content[:_SAMPLE_BYTES].decode(errors="ignore")
    if len(content) > _SAMPLE_BYTES:
        head = head.rpartition("\n")[0]
    if head.lstrip().startswith(("{", "[{", "[\n", "[[", "<!", "<?xml", "<html", "%PDF")):
        raise Error(f"{label} is JSON, markup or a document, not a table of ratings")
    parses = {separator: _rows(head, separator) for separator in _SEPARATORS}
    separator = max(parses, key=lambda separator: _fit(parses[separator], separator, chosen))
    rows = parses[separator]
    width = _usual_width(rows)
    named = [at for at, row in enumerate(rows[:50]) if columns.roles_named(row.fields, chosen) == 2]
    if width < 2 and not named:
        raise Error(f"{label} has no columns that a usual separator divides; it is not ratings")

    if named:
        start = named[0]
    else:
        start = next((at for at, row in enumerate(rows) if not _is_title(row.fields)), 0)
    if start:
        notes.append(f"{start} line(s) above the table are skipped as a title")
    first, rest = rows[start].fields, [row.fields for row in rows[start + 1 :]]
    if separator == " " and first[0] in ("#", "%"):  # a header that is written as a comment
        first = first[1:] or first
    if numbered := first == [str(at) for at in range(len(first))]:
        # What pandas writes for columns with no names. A short one may be a row of user 0.
        numbered = len(first) >= 4 or all(fields[0] != "0" for fields in rest)
        notes.append(f"the line {' '.join(first)} is read as {'a header' if numbered else 'data'}")
    if not (named or numbered) and not _is_header(first, rest, chosen):
        if chosen:  # otherwise `columns.by_position` says so
            notes.append("no header is found, so the first line is read as data")
        sample = [fields for fields in (first, *rest) if len(fields) == width]
        return Dialect(separator, None, rows[start].line, sample or [first])
    if not rest:
        raise Error(f"{label} has a header and no rows")
    # A separator at the end of the header alone, or of the rows alone, adds no column.
    width = _usual_width(rows[start + 1 :])
    if not any(first[width:]) and not any(any(fields[len(first) :]) for fields in rest):
        first = (first + [""] * width)[:width]
    sample = [fields for fields in rest if len(fields) == len(first)] or [first]
    return Dialect(separator, None if numbered else first, rows[start + 1].line, sample)


def _rows(head: str, separator: str) -> list[Row]:
    """Returns the first rows that are not blank."""
    if separator == "::":
        head, separator = head.replace("::", UNIT_SEPARATOR), UNIT_SEPARATOR
    lines = (line.strip(" \n") + "\n" for line in io.StringIO(head))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, line = [], 0
    try:
        for fields in itertools.islice(reader, 10 * _SAMPLE_ROWS):
            if any(stripped := [field.strip() for field in fields]):
                rows.append(Row(line, stripped))
            line = reader.line_num
    except csv.Error:  # a quote that never closes; the parser reports it with its line
        pass
    return rows[:_SAMPLE_ROWS]


def _usual_width(rows: list[Row]) -> int:
    widths = collections.Counter(len(row.fields) for row in rows)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _fit(rows: list[Row], separator: str, chosen: Columns | None) -> tuple[bool, bool, bool, int]:
    """Ranks a separator: by a header that it reveals, then by how evenly it divides the rows."""
    width = _usual_width(rows)
    even = width > 1 and sum(len(row.fields) == width for row in rows) >= 0.6 * len(rows)
    named = any(columns.roles_named(row.fields, chosen) == 2 for row in rows[:50])
    return named and width > 1, even, width > 1 and separator != " ", width


def _is_title(fields: list[str]) -> bool:
    filled = [field for field in fields if field]
    alone = len(filled) == 1 and not columns.is_number(filled[0])
    return alone or fields[0].startswith(("#", "sep="))


def _is_header(first: list[str], rest: list[list[str]], chosen: Columns | None) -> bool:
    """Tells a header of unknown names: it has no number, yet stands above a column of numbers."""
    if any(map(columns.is_number, first)):
        return False
    below = zip(*(fields for fields in rest if len(fields) == len(first)), strict=True)
    above_numbers = any(all(map(columns.is_number, column)) for column in below)
    return above_numbers or columns.roles_named(first, chosen) > 0
