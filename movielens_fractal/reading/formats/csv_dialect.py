"""Telling a text file's separator, title, comments and header from its first lines."""

import collections
import csv
import functools
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from movielens_fractal.config.columns import ROLES
from movielens_fractal.errors import Error
from movielens_fractal.reading.events import Key, ReadOptions
from movielens_fractal.reading.roles import by_name, cell_kinds, remedies, table_columns
from movielens_fractal.reading.table import SAMPLE_ROWS, Sample

COMMENT_MARKS = ("#", "%", "//")
_UNIT = "\x1f"  # stands in for "::", because parsers take one character
_LIST = re.compile(r"\d[,;| ] ?\d+[,;| ] ?\d")
_LONG_LIST = re.compile(r"([,;| ]\d[\d.,;| -]{5000}\d*)[\d.,;| -]{9999,}(?=\")")


class Separator(NamedTuple):
    """`mark` divides the fields, once `tidied` has made every gap one of it."""

    mark: str
    gap: bytes | None = None

    def tidied(self, lines: bytes) -> bytes:
        if self.mark == _UNIT:
            return lines.replace(b"::", _UNIT.encode())
        if self.gap is None:
            return lines
        if b":" in lines:  # a date and its time of day stay together
            lines = re.sub(rb"(-\d\d-\d\d) (?=\d\d:\d\d)", rb"\1T", lines)
        mark = self.mark.encode()
        if b'"' in lines:
            lines = re.sub(rb'(?<=\s)("[^"\n]*")(?=\s)|' + self.gap, lambda x: x[1] or mark, lines)
        elif mark == b" ":  # at a fraction of the cost
            lines = lines.replace(b"\t", b" ")
            while b"  " in lines:
                lines = lines.replace(b"  ", b" ")
        else:
            lines = re.sub(self.gap, mark, lines)
        return lines.replace(mark + b"\n", b"\n").replace(b"\n" + mark, b"\n")


TAB, BLANKS = Separator("\t"), Separator(" ", rb"[ \t]+")
_TABS = Separator("\t", rb" *\t[ \t]*")
# Where two fit equally, the earlier wins: a comma beside a semicolon is a decimal comma.
_SEPARATORS = (Separator(_UNIT), Separator("\x01"), TAB, *map(Separator, ";|,"), _TABS, BLANKS)


class Row(NamedTuple):
    line: int  # the line that it starts on, from 1
    fields: list[str]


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
        rows = (row.fields for row in _rows(lines, self.separator, quotes))
        return [x for x in rows if self.is_row(x) and x != self.header]


def sniff(head: str, options: ReadOptions, label: str, notes: list[str]) -> Dialect:
    """Returns how a file is laid out."""
    head = _LONG_LIST.sub(r"\1", head)
    parses = {separator: _rows(head, separator, options.quotes) for separator in _SEPARATORS}
    tables = {separator: _without_comments(rows) for separator, rows in parses.items()}
    separator = max(tables, key=lambda x: _fit(tables[x], x, options))
    if separator in (TAB, _TABS) and _hides_fields(tables[separator], tables[BLANKS]):
        separator = BLANKS
    rows, width = tables[separator], _usual_width(tables[separator])
    if width < 2:
        verdict = "no table" if options.key else "not ratings"
        raise Error(f"{label} has no columns that a usual separator divides; it is {verdict}")
    named = _naming(parses[separator], options)
    if (header := _named_header(parses[separator], width, options) if named else None) is None:
        rows = (
            list(itertools.dropwhile(lambda row: _is_title(row.fields, width, options), rows))
            or rows
        )
        if _is_header(rows[0].fields, [row.fields for row in rows[1:]], options, notes):
            header = rows[0]
        elif options.columns or options.key:  # otherwise the roles' own note says so
            notes.append("no header is found, so the first line is read as data")
    start = rows[0].line if header is None else header.line + 1
    if titles := sum(row.line < start - bool(header) for row in tables[separator]):
        notes.append(f"{titles} line(s) above the table are skipped as a title")
    below = [
        row for row in rows if row.line >= start and (not header or row.fields != header.fields)
    ]
    fields = header and _padded(_aligned(header.fields, below), below, options, label)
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


def _rows(head: str, separator: Separator, quotes: bool | None) -> list[Row]:
    """Returns the first rows that are not blank, with quotes read in the way that fits best."""
    if separator.mark not in head.replace("::", _UNIT) and separator != BLANKS:
        return []
    first = "".join(itertools.islice(io.StringIO(head), 3 * SAMPLE_ROWS))
    text = separator.tidied(f"\n{first}".encode()).decode()[1:].replace('\\"', "''")
    lines = [line.strip(" \n") + "\n" for line in io.StringIO(text)]
    parse = functools.partial(csv.reader, delimiter=separator.mark, skipinitialspace=True)

    def together() -> Iterator[Row]:
        reader, line = parse(lines), 1
        for fields in reader:
            yield Row(line, fields)
            line = reader.line_num + 1

    def apart() -> Iterator[Row]:
        for line, text in enumerate(lines, 1):
            plain = quotes is False or text.count('"') % 2
            yield Row(line, text.split(separator.mark) if plain else next(parse([text])))

    literal = _filled(apart())
    if '"' not in text or quotes is False:
        return literal[:SAMPLE_ROWS]
    quoted = _filled(together())
    # If a quote is stray, there are more rows of the usual shape when each line is one.
    shapes = [collections.Counter(_shape(row.fields) for row in x) for x in (quoted, literal)]
    usual = max(shapes[0], key=shapes[0].__getitem__, default=())
    merits = [
        (found[usual], _evenness(x)) for found, x in zip(shapes, (quoted, literal), strict=True)
    ]
    return (quoted if quotes or merits[0] > merits[1] else literal)[:SAMPLE_ROWS]


def _shape(fields: list[str]) -> tuple[bool, ...]:
    return tuple(map(cell_kinds.is_number, fields))


def _filled(rows: Iterator[Row]) -> list[Row]:
    found = []
    try:
        for line, fields in rows:
            if any(stripped := [field.strip() for field in fields]):
                found.append(Row(line, stripped))
    except csv.Error:  # a field of no end; the parser reports it with its line
        pass
    return found


def _without_comments(rows: list[Row]) -> list[Row]:
    """Marked lines stay if they are many and like the others, as where ids start with #."""
    plain = [row for row in rows if not row.fields[0].startswith(COMMENT_MARKS)]
    if len(plain) <= 1 and len(rows) >= 4:
        return rows
    usual = _shape(plain[-1].fields)[1:] if plain else ()

    def is_like(fields: list[str]) -> bool:
        bare = fields[0].lstrip("#%/")[:1] in ("", " ")
        return not bare and any(usual) and _shape(fields)[1:] == usual

    marked = [
        row for row in rows if row.fields[0].startswith(COMMENT_MARKS) and is_like(row.fields)
    ]
    return sorted(plain + marked) if len(marked) > 0.15 * len(rows) else plain


def _usual_width(rows: list[Row]) -> int:
    widths = collections.Counter(len(row.fields) for row in rows)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _evenness(rows: list[Row]) -> float:
    width = _usual_width(rows)
    return sum(len(row.fields) == width for row in rows) / len(rows) if width > 1 else 0


def _fit(rows: list[Row], separator: Separator, options: ReadOptions) -> tuple[float, ...]:
    """Ranks a separator: by a header that it reveals, then by how evenly it divides the rows."""
    width, even = _usual_width(rows), _evenness(rows)
    named = _naming(rows, options)
    padded = separator == TAB and any("" in row.fields[:-1] for row in rows)
    if padded and (even < 1 - 2 / len(rows) or (named and len(named[0].fields) < width - 1)):
        return (False,)  # runs of tabs line the columns up
    unquoted = 2 * sum('"' in "".join(row.fields) for row in rows) < len(rows)
    numbers = max((sum(_shape(row.fields)) for row in rows[-3:]), default=0)
    signs = width > 1, bool(named), _frees_ids(rows, options.key), even >= 0.6, unquoted
    return *signs, separator != BLANKS, numbers, width


def _frees_ids(rows: list[Row], key: Key | None) -> bool:
    """Tells whether the ids, where the user has put them, come out with no separator in them."""
    if not key or key.position is None:
        return False
    cells = ["".join(row.fields[key.position :][:1]) for row in rows]
    return cell_kinds.mostly(lambda cell: not re.search(r"[,;|\t\x01]|::", cell), cells)


def _sureness(fields: list[str], options: ReadOptions) -> int:
    """Returns 2 if a line names a log's user and item or a table's ids, 1 if it may, or else 0."""
    if not (key := options.key):
        return 2 * (by_name.roles_named(fields, options.columns) == 2)
    places = slice(None) if key.position is None else slice(key.position, key.position + 1)
    names = [by_name.plain(field) for field in fields[places]]
    if sum(map(bool, fields)) < 2:
        return 0
    if key.sure.intersection(names) or (names[:1] == ["id"] and "id" in key.possible):
        return 2
    return int(bool(key.possible.intersection(names)) and not any(_shape(fields)))


def _naming(rows: list[Row], options: ReadOptions) -> list[Row]:
    """Returns the first rows that name roles, unless most do, as "User 7 Item 9" would."""
    ranks = [_sureness(row.fields, options) for row in rows[:50]]
    found = [row for row, rank in zip(rows, ranks, strict=False) if rank == max(ranks) > 0]
    return found if len(found) <= 1 + len(ranks) / 2 else []


def _hides_fields(by_tabs: list[Row], by_blanks: list[Row]) -> bool:
    """Tells spaces that divide fields too from those in a name, a title or a date."""
    if _evenness(by_blanks) != _evenness(by_tabs):
        return _evenness(by_blanks) > _evenness(by_tabs)
    if _usual_width(by_blanks) <= _usual_width(by_tabs):
        return False
    spaced = [cell for row in by_tabs[1:] for cell in row.fields if " " in cell]
    ids = re.compile(r"\S*\d\S*( +\S*\d\S*)+")
    return cell_kinds.mostly(
        lambda cell: ids.fullmatch(cell) and not cell_kinds.is_moment(cell), spaced
    )


def _named_header(rows: list[Row], width: int, options: ReadOptions) -> Row | None:
    """Returns the first of the lines that most surely name the ids, unless data comes before."""
    possible = None
    for at, (line, fields) in enumerate(rows[:50]):
        comment = fields[0].startswith(COMMENT_MARKS)
        fields = fields[1:] if fields[0] in COMMENT_MARKS and len(fields) > width else fields
        fitting = (
            len(fields) == width
            if comment
            else at == 0 or abs(len(fields) - width) <= 1 + fields.count("")
        )
        if (sureness := _sureness(fields, options) if fitting else 0) == 2:
            return Row(line, fields)
        possible = possible or (Row(line, fields) if sureness else None)
        if not comment and len(fields) == width and all(re.search(r"\d", x) for x in fields[:2]):
            break
    return possible


def _aligned(header: list[str], rows: list[Row]) -> list[str]:
    """R gives its row numbers no name, and a separator at the end of a line adds no column."""
    width, below = _usual_width(rows) or len(header), [row.fields for row in rows]
    if not any(header[width:]) and not any(any(fields[len(header) :]) for fields in below):
        return (header + [""] * width)[:width]
    firsts = [fields[0] for fields in below]
    numbered = len(set(firsts)) == len(firsts) > 2 and all(map(str.isdigit, firsts))
    return ["", *header] if numbered and width == len(header) + 1 else header


def _padded(header: list[str], rows: list[Row], options: ReadOptions, label: str) -> list[str]:
    """Where all rows are wider than the header, only the user can say which fields are which."""
    width = _usual_width(rows)
    if width <= len(header) or len(rows) < 2 or _evenness(rows) < 1:
        return header
    by_position = options.columns and not any(isinstance(at, str) for _, at in options.columns)
    if by_position or (options.key and options.key.position is not None):
        return header + [""] * (width - len(header))
    if options.key:
        remedy = table_columns.by_position(header, options.key)
    else:
        found = {role: by_name.candidates(role, header, options.columns) for role in ROLES}
        roles = {"user": 0, "item": 1} | {role: own[0] for role, own in found.items() if own}
        remedy = remedies.by_position(roles)
    raise Error(
        f"{label}, line {rows[0].line}: {width} fields where the header has {len(header)}, as in "
        f"the rows below. If the extra ones come last, pass {remedy}."
    )


def _is_title(fields: list[str], width: int, options: ReadOptions) -> bool:
    if options.key and len(fields) == width == 2 and not fields[0]:  # pandas' index, and a column
        return False
    filled = [field for field in fields if field]
    words = len(fields) != width and not any(map(cell_kinds.is_number, fields[:2]))
    return (
        words
        or (len(filled) == 1 and not cell_kinds.is_number(filled[0]))
        or fields[0][:4] == "sep="
    )


def _is_header(
    first: list[str], rest: list[list[str]], options: ReadOptions, notes: list[str]
) -> bool:
    """Tells a header of unknown names, which stands above values of another kind."""
    if (key := options.key) and _has_no_id(first, key):
        return True
    below = list(zip(*(x for x in rest if len(x) == len(first) and x != first), strict=True))
    kinds = (cell_kinds.is_number, cell_kinds.is_moment)
    unlike = any(
        cell_kinds.mostly(kind, column) and cell_kinds.present([cell]) and not kind(cell)
        for cell, column in zip(first, below, strict=False)
        for kind in kinds
    )
    numbers = first[1:] if not first[0] else first
    for start in (0, 1):  # what pandas and spreadsheets write for columns with no names
        if numbers == [str(start + at) for at in range(len(numbers))]:
            # A short one may be a row of user 0, if they have others.
            header = (
                unlike
                or not first[0]
                or (not start and (len(first) > 3 or all(x[0] != "0" for x in rest if x != first)))
            )
            if header or not start:
                notes.append(
                    f"the line {' '.join(first)} is read as {'a header' if header else 'data'}"
                )
            return header
    if any(
        cell_kinds.is_number(cell) or cell_kinds.is_date(cell) for cell in first
    ):  # or a wide table's ids
        corner = not first[0] or by_name.candidates("user", first[:1], None)
        return (
            bool(corner) and len(set(first)) == len(first) > 5 and all(map(str.isdigit, first[1:]))
        )
    has_roles = not options.key and by_name.roles_named(first, options.columns) > 0
    return unlike or by_name.say_nothing(first) or has_roles


def _has_no_id(first: list[str], key: Key) -> bool:
    """Tells a table's header by what is above the ids: a name for them, or none, from pandas."""
    above = first[key.position or 0 :][:1]
    return any(by_name.plain(cell) in {"", *key.sure, *key.possible} for cell in above)
