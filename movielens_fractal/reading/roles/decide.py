"""Which column holds the user, the item, the rating and the time.

`decide` is the whole decision. For each role, in this order:

1. What `columns=` says stands.
2. With a header, the surest name wins (`by_name`). Two that are equally sure are refused.
3. With none, the values decide (`by_value`). Where they are silent, the user comes before the item.
4. Any other column may be the time. Those that could be are loaded, and `time_column` picks one.

Whatever was guessed becomes a note, and a refusal gives the option that reads each way.
"""

import collections
import itertools
from collections.abc import Sequence
from typing import NamedTuple

from movielens_fractal.config.columns import ROLES
from movielens_fractal.errors import Error, no_column
from movielens_fractal.reading.events import ReadOptions
from movielens_fractal.reading.roles import by_name, by_value, cell_kinds
from movielens_fractal.reading.roles.cell_kinds import mostly
from movielens_fractal.reading.roles.remedies import SAY_WHICH, Positions, refuse
from movielens_fractal.reading.table import Table


class Decision(NamedTuple):
    positions: Positions
    times: list[int]  # the columns that may be the time, if nobody has said which is


def decide(table: Table, options: ReadOptions, notes: list[str]) -> Decision:
    given = dict(options.columns or ())
    positions = _given(table, options)
    named = table.names is not None and not by_name.say_nothing(table.names)
    if table.names is not None and named:
        positions |= _by_name(table, table.names, positions, given)
    elif "user" not in positions or "item" not in positions:
        positions = by_value.positions_of(table, positions, given, notes)
    if len(set(positions.values())) < len(positions):
        raise Error(f"{table.label}: one column has two roles. {SAY_WHICH}.")
    free = [at for at in range(len(table.sample)) if at not in positions.values()]
    times = [at for at in free if _may_be_time(table, at, named, options.date_format)]
    if options.ordered and "timestamp" in positions:
        raise Error(f"{table.label}: columns= names a time, and ordered=True is another; drop one")
    return Decision(positions, [] if "timestamp" in given or options.ordered else times)


def goes_by_values(table: Table, options: ReadOptions) -> bool:
    unnamed = table.names is None or by_name.say_nothing(table.names)
    return unnamed and not {"user", "item", "timestamp"} <= dict(options.columns or ()).keys()


def calendars(table: Table) -> list[tuple[int, ...]]:
    """Returns each set of columns that holds a year, a month and a day, and perhaps more."""
    found: dict[str, dict[str, int]] = collections.defaultdict(dict)
    for at, name in enumerate(table.names or ()):
        if (part := by_name.calendar_part(name)) and mostly(_is_count, table.sample[at]):
            found[part[0]][part[1]] = at
    leading = ([*itertools.takewhile(x.__contains__, by_name.CALENDAR)] for x in found.values())
    own = zip(found.values(), leading, strict=True)
    return [tuple(x[part] for part in parts) for x, parts in own if len(parts) >= 3]


def _is_count(cell: str) -> bool:
    return cell.isdigit() and len(cell) <= 4


def name_of(table: Table, at: int) -> str:
    return f"column {at + 1}" if table.names is None else table.names[at]


def _given(table: Table, options: ReadOptions) -> Positions:
    positions = {}
    for role, column in options.columns or ():
        if isinstance(column, str):
            if table.names is None:
                raise Error(f"{table.label} has no header with the column {column!r}. {SAY_WHICH}.")
            if not (found := by_name.candidates(role, table.names, options.columns)):
                raise no_column(table.label, column, table.names)
            if len(found) > 1:
                raise Error(f"{table.label} has several columns {column!r}. {SAY_WHICH}.")
            column = found[0]
        if column is not None:
            if column >= len(table.sample):
                raise Error(f"{table.label} has {len(table.sample)} columns, too few. {SAY_WHICH}.")
            positions[role] = column
    return positions


def _listed(header: Sequence[str]) -> str:
    return ", ".join(map(repr, header[:12]))


def _by_name(table: Table, header: Sequence[str], taken: Positions, given: dict) -> Positions:
    free = ["" if at in taken.values() else name for at, name in enumerate(header)]
    found = {role: by_name.candidates(role, free, None) for role in ROLES[:3] if role not in given}
    positions = {role: own[0] for role, own in found.items() if own}
    for role, own in found.items():
        if len(own) > 1:
            doubt = f"the {role} could be {' or '.join(repr(header[at]) for at in own)}"
            refuse(table, doubt, [taken | positions | {role: at} for at in own])
        if not own and role != "rating":
            raise Error(
                f"{table.label}: none of the columns {_listed(header)} is known to hold the "
                f"{role}. Is this a file of ratings? {SAY_WHICH}."
            )
    return positions


def _may_be_time(table: Table, at: int, named: bool, date_format: str | None) -> bool:
    cells, name = table.sample[at], name_of(table, at) if named else ""
    tier = by_name.time_tier(name)
    if tier <= by_name.KNOWN_TIME or "timestamp" in by_name.plain(name):
        return not cell_kinds.present(cells) or mostly(lambda x: any(map(str.isdigit, x)), cells)
    if by_name.plain(name) in by_name.CALENDAR or any(at in group for group in calendars(table)):
        return True
    if mostly(cell_kinds.is_date, cells) or mostly(cell_kinds.fits(date_format), cells):
        return True
    if mostly(cell_kinds.is_clock, cells):
        return tier == by_name.TIME_WORD or not named
    if named and mostly(cell_kinds.is_spreadsheet_day, cells):  # a price has fewer decimals
        return tier == by_name.TIME_WORD or mostly(lambda x: len(x) > 9, cells)
    if tier == by_name.TIME_WORD or not named:
        return mostly(cell_kinds.is_large, cells) and not by_name.denies_time(name)
    return mostly(cell_kinds.is_moment, cells) and not by_name.denies_time(name)
