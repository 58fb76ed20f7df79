"""Which of the first lines of a log or a table is its header, and which are titles."""

import itertools
import re

from movielens_fractal.config.columns import ROLES
from movielens_fractal.errors import Error
from movielens_fractal.reading.events import Key, ReadOptions
from movielens_fractal.reading.formats.csv_rows import (
    COMMENT_MARKS,
    Row,
    evenness,
    shape,
    usual_width,
)
from movielens_fractal.reading.roles import by_name, cell_kinds, remedies, table_columns


def header_of(
    lines: list[Row], rows: list[Row], options: ReadOptions, notes: list[str]
) -> tuple[Row | None, list[Row]]:
    """Returns any header, and the rows of data. `lines` are the `rows` with their comments."""
    width = usual_width(rows)
    header = _named_header(lines, width, options) if naming_rows(lines, options) else None
    if header is None:
        rows = [*itertools.dropwhile(lambda x: _is_title(x.fields, width, options), rows)] or rows
        if not _is_header(rows[0].fields, [row.fields for row in rows[1:]], options, notes):
            if options.columns or options.key:  # otherwise the roles' own note says so
                notes.append("no header is found, so the first line is read as data")
            return None, rows
        header = rows[0]
    return header, [row for row in rows if row.line > header.line and row.fields != header.fields]


def names_over(header: Row, rows: list[Row], options: ReadOptions, label: str) -> list[str]:
    """Returns a name for each field of the rows, which is empty where the header has none."""
    return _padded(_aligned(header.fields, rows), rows, options, label)


def naming_rows(rows: list[Row], options: ReadOptions) -> list[Row]:
    """Returns the first rows that name roles, unless most do, as "User 7 Item 9" would."""
    ranks = [_sureness(row.fields, options) for row in rows[:50]]
    found = [row for row, rank in zip(rows, ranks, strict=False) if rank == max(ranks) > 0]
    return found if len(found) <= 1 + len(ranks) / 2 else []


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
    return int(bool(key.possible.intersection(names)) and not any(shape(fields)))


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
    width, below = usual_width(rows) or len(header), [row.fields for row in rows]
    if not any(header[width:]) and not any(any(fields[len(header) :]) for fields in below):
        return (header + [""] * width)[:width]
    firsts = [fields[0] for fields in below]
    numbered = len(set(firsts)) == len(firsts) > 2 and all(map(str.isdigit, firsts))
    return ["", *header] if numbered and width == len(header) + 1 else header


def _padded(header: list[str], rows: list[Row], options: ReadOptions, label: str) -> list[str]:
    """Where all rows are wider than the header, only the user can say which fields are which."""
    width = usual_width(rows)
    if width <= len(header) or len(rows) < 2 or evenness(rows) < 1:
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
    if options.key and (verdict := _heads_table(first, rest, options.key)) is not None:
        return verdict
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
    header = unlike or by_name.say_nothing(first) or has_roles
    if header and options.key:
        notes.append("the first line is read as a header")
    return header


def _heads_table(first: list[str], rest: list[list[str]], key: Key) -> bool | None:
    """Tells a table's header by what stands above its ids. Returns None if that does not tell."""
    at = key.position or 0
    above, ids = "".join(first[at:][:1]), ["".join(fields[at:][:1]) for fields in rest]
    if by_name.plain(above) in {"", *key.sure, *key.possible}:  # pandas gives its index no name
        return True
    if key.position is None:  # then it must have one
        return None if re.search(r"\d", "".join(first)) else True
    form, *forms = (re.sub(r"\d+", "#", cell) for cell in (above, *ids))
    return False if form not in (above, "#") and form in forms else None  # as S1 above S2
