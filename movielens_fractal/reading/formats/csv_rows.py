"""The first lines of a text file as rows, under each separator that it may have."""

import collections
import csv
import functools
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from movielens_fractal.reading.roles import cell_kinds
from movielens_fractal.reading.table import SAMPLE_ROWS

COMMENT_MARKS = ("#", "%", "//")
_UNIT = "\x1f"  # stands in for "::", because parsers take one character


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
TABS = Separator("\t", rb" *\t[ \t]*")
# Where two fit equally, the earlier wins: a comma beside a semicolon is a decimal comma.
SEPARATORS = (Separator(_UNIT), Separator("\x01"), TAB, *map(Separator, ";|,"), TABS, BLANKS)


class Row(NamedTuple):
    line: int  # the line that it starts on, from 1
    fields: list[str]


def first_rows(head: str, separator: Separator, quotes: bool | None) -> list[Row]:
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
    shapes = [collections.Counter(shape(row.fields) for row in x) for x in (quoted, literal)]
    usual = max(shapes[0], key=shapes[0].__getitem__, default=())
    merits = [
        (found[usual], evenness(x)) for found, x in zip(shapes, (quoted, literal), strict=True)
    ]
    return (quoted if quotes or merits[0] > merits[1] else literal)[:SAMPLE_ROWS]


def shape(fields: list[str]) -> tuple[bool, ...]:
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


def without_comments(rows: list[Row]) -> list[Row]:
    """Marked lines stay if they are many and like the others, as where ids start with #."""
    plain = [row for row in rows if not row.fields[0].startswith(COMMENT_MARKS)]
    if len(plain) <= 1 and len(rows) >= 4:
        return rows
    usual = shape(plain[-1].fields)[1:] if plain else ()

    def is_like(fields: list[str]) -> bool:
        bare = fields[0].lstrip("#%/")[:1] in ("", " ")
        return not bare and any(usual) and shape(fields)[1:] == usual

    marked = [
        row for row in rows if row.fields[0].startswith(COMMENT_MARKS) and is_like(row.fields)
    ]
    return sorted(plain + marked) if len(marked) > 0.15 * len(rows) else plain


def usual_width(rows: list[Row]) -> int:
    widths = collections.Counter(len(row.fields) for row in rows)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def evenness(rows: list[Row]) -> float:
    width = usual_width(rows)
    return sum(len(row.fields) == width for row in rows) / len(rows) if width > 1 else 0
