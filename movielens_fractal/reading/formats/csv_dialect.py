"""Telling how a text file is laid out, from its first lines."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from movielens_fractal.errors import Error
from movielens_fractal.reading.events import Key, ReadOptions
from movielens_fractal.reading.formats.csv_header import header_of, names_over, naming_rows
from movielens_fractal.reading.formats.csv_rows import (
    BLANKS,
    COMMENT_MARKS,
    SEPARATORS,
    TAB,
    TABS,
    Row,
    Separator,
    evenness,
    first_rows,
    shape,
    usual_width,
    without_comments,
)
from movielens_fractal.reading.roles import by_name, cell_kinds
from movielens_fractal.reading.table import Sample

_LIST = re.compile(r"\d[,;| ] ?\d+[,;| ] ?\d")
_LONG_LIST = re.compile(r"([,;| ]\d[\d.,;| -]{5000}\d*)[\d.,;| -]{9999,}(?=\")")


class Dialect(NamedTuple):
    separator: Separator
    header: list[str] | None
    skipped: list[bytes]  # the lines above the data, which come again where files were joined
    sample: Sample  # of the first rows of data that have the usual number of fields
    numeric: list[bool]  # for each column
    first_line: int  # of the data
    has_lists: bool  # which may be of any length
    starts_with_prose: bool  # so that a row may start as a comment does, with "% Off"

    def is_row(self, fields: list[str]) -> bool:
        """Tells whether a line could stand among the others."""
        return len(fields) == len(self.numeric) and all(
            cell_kinds.is_number(cell.strip(' "')) or not cell_kinds.present([cell.strip(' "')])
            for cell in itertools.compress(fields, self.numeric)
        )

    def opens(self, head: str) -> bool:
        """Tells whether another file starts as this one does: with its header, or with a row."""
        if self.header:
            return head.encode().startswith(b"\n".join([*self.skipped, b""]))
        first = head.partition("\n")[0].split(self.separator.mark)
        return not self.skipped and any(self.numeric) and self.is_row(first)

    def rows_of(self, lines: str, quotes: bool | None) -> list[list[str]]:
        """Returns those of some lines that are rows."""
        rows = (row.fields for row in first_rows(lines, self.separator, quotes))
        return [x for x in rows if self.is_row(x) and x != self.header]


def sniff(head: str, options: ReadOptions, label: str, notes: list[str]) -> Dialect:
    """Returns how a file is laid out."""
    head = _LONG_LIST.sub(r"\1", head)
    parses = {separator: first_rows(head, separator, options.quotes) for separator in SEPARATORS}
    tables = {separator: without_comments(rows) for separator, rows in parses.items()}
    separator = max(tables, key=lambda x: _fit(tables[x], x, options))
    if separator in (TAB, TABS) and _hides_fields(tables[separator], tables[BLANKS]):
        separator = BLANKS
    rows, width = tables[separator], usual_width(tables[separator])
    if width < 2:
        verdict = "no table" if options.key else "not ratings"
        raise Error(f"{label} has no columns that a usual separator divides; it is {verdict}")
    header, below = header_of(parses[separator], rows, options, notes)
    start = below[0].line if header is None else header.line + 1
    if titles := sum(row.line < start - bool(header) for row in rows):
        notes.append(f"{titles} line(s) above the table are skipped as a title")
    fields = header and names_over(header, below, options, label)
    width = len(fields) if fields else width
    whole = [row.fields for row in below if len(row.fields) == width] or [[""] * width]
    sample = list(zip(*whole, strict=True))
    numeric = [cell_kinds.mostly(cell_kinds.is_number, column) for column in sample]
    skipped = head.encode().split(b"\n")[: start - 1]
    has_lists = any(_LIST.search(cell) for column in sample for cell in column)
    first_line = below[0].line if below else start
    prose = _starts_with_prose(fields, sample[0], options)
    found = Dialect(
        separator, fields or None, skipped, sample, numeric, first_line, has_lists, prose
    )
    while header is None and skipped and skipped[-1].decode().startswith(COMMENT_MARKS):
        skipped.pop()  # the parser tells a comment from a row whose user is a hashtag
    return found


def _starts_with_prose(
    header: list[str] | None, cells: Sequence[str], options: ReadOptions
) -> bool:
    """Tells a first column with spaces in it, or one of words that is known to hold no ids."""
    if any(" " in cell for cell in cells):
        return True
    if options.misread or cell_kinds.mostly(lambda x: re.search(r"\d", x), cells):
        return False
    if (key := options.key) and key.position is not None:
        return key.position > 0
    if not header or 0 in dict(options.columns or ()).values():
        return False
    if key:
        return by_name.plain(header[0]) not in key.sure | key.possible
    return not by_name.say_nothing(header) and not by_name.roles_named(header[:1], options.columns)


def _fit(rows: list[Row], separator: Separator, options: ReadOptions) -> tuple[float, ...]:
    """Ranks a separator: by a header that it reveals, then by how evenly it divides the rows."""
    width, even = usual_width(rows), evenness(rows)
    named = naming_rows(rows, options)
    padded = separator == TAB and any("" in row.fields[:-1] for row in rows)
    if padded and (even < 1 - 2 / len(rows) or (named and len(named[0].fields) < width - 1)):
        return (False,)  # runs of tabs line the columns up
    unquoted = 2 * sum('"' in "".join(row.fields) for row in rows) < len(rows)
    numbers = max((sum(shape(row.fields)) for row in rows[-3:]), default=0)
    signs = width > 1, bool(named), _frees_ids(rows, options.key), even >= 0.6, unquoted
    return *signs, separator != BLANKS, numbers, width


def _frees_ids(rows: list[Row], key: Key | None) -> bool:
    """Tells whether the ids, where the user has put them, come out with no separator in them."""
    if not key or key.position is None:
        return False
    cells = ["".join(row.fields[key.position :][:1]) for row in rows]
    return cell_kinds.mostly(lambda cell: not re.search(r"[,;|\t\x01]|::", cell), cells)


def _hides_fields(by_tabs: list[Row], by_blanks: list[Row]) -> bool:
    """Tells spaces that divide fields too from those in a name, a title or a date."""
    if evenness(by_blanks) != evenness(by_tabs):
        return evenness(by_blanks) > evenness(by_tabs)
    if usual_width(by_blanks) <= usual_width(by_tabs):
        return False
    spaced = [cell for row in by_tabs[1:] for cell in row.fields if " " in cell]
    ids = re.compile(r"\S*\d\S*( +\S*\d\S*)+")
    return cell_kinds.mostly(
        lambda cell: ids.fullmatch(cell) and not cell_kinds.is_moment(cell), spaced
    )
