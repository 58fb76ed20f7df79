"""Which column holds the user, the item, the rating and the time.

`decide` is the whole decision. For each role, in this order:

1. What `columns=` says stands.
2. With a header, the surest name wins (`names`). Two that are equally sure are refused.
3. With none, the values decide (`looks`). Where they are silent, the user comes before the item.
4. Any other column may be the time. Those that could be are loaded, and `timing` picks one.

Whatever was guessed becomes a note, and a refusal gives the option that reads each way.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

from movielens_fractal.config import ROLES, Config
from movielens_fractal.errors import Error, suggestion
from movielens_fractal.reading import looks, names
from movielens_fractal.reading.table import Table

Positions = dict[str, int]

_LISTS = "If a line is a user and their items, use columns='user,items'"
_REMEDY = "Say which is which with columns=, as in 'user,item,-,timestamp' or 'user=NAME,item=NAME'"


class Decision(NamedTuple):
    positions: Positions
    times: list[int]  # the columns that may be the time, if nobody has said which is


def decide(table: Table, config: Config, notes: list[str]) -> Decision:
    given = dict(config.columns or ())
    positions = _given(table, config)
    named = table.names is not None and not names.say_nothing(table.names)
    if table.names is not None and named:
        positions |= _by_name(table, table.names, positions, given)
    elif "user" not in positions or "item" not in positions:
        positions = _by_values(table, positions, given, notes)
    if len(set(positions.values())) < len(positions):
        raise Error(f"{table.label}: one column has two roles. {_REMEDY}.")
    free = [at for at in range(len(table.sample)) if at not in positions.values()]
    times = [at for at in free if _may_be_time(table, at, named, config.date_format)]
    return Decision(positions, [] if "timestamp" in given else times)


def name_of(table: Table, at: int) -> str:
    return f"column {at + 1}" if table.names is None else table.names[at]


def option(table: Table, positions: Positions) -> str:
    """Returns the `columns=` that gives these roles."""
    header = table.names
    if header and all(
        header.count(header[at]) == 1 and header[at].isidentifier() for at in positions.values()
    ):
        return "columns='{}'".format(",".join(f"{x}={header[at]}" for x, at in positions.items()))
    roles = {at: role for role, at in positions.items()}
    return "columns='{}'".format(",".join(roles.get(at, "-") for at in range(max(roles) + 1)))


def refuse(table: Table, doubt: str, readings: Sequence[Positions]) -> NoReturn:
    options = " or ".join(option(table, positions) for positions in readings)
    raise Error(f"{table.label}: {doubt}. Pass {options}.")


def _given(table: Table, config: Config) -> Positions:
    positions = {}
    for role, column in config.columns or ():
        if isinstance(column, str):
            if table.names is None:
                raise Error(f"{table.label} has no header with the column {column!r}. {_REMEDY}.")
            if not (found := names.candidates(role, table.names, config.columns)):
                near, listed = suggestion(column, table.names), _listed(table.names)
                raise Error(f"{table.label} has no column {column!r}, only {listed}.{near}")
            if len(found) > 1:
                raise Error(f"{table.label} has several columns {column!r}. {_REMEDY}.")
            column = found[0]
        if column is not None:
            if column >= len(table.sample):
                raise Error(f"{table.label} has {len(table.sample)} columns, too few. {_REMEDY}.")
            positions[role] = column
    return positions


def _listed(header: Sequence[str]) -> str:
    return ", ".join(map(repr, header[:12]))


def _by_name(table: Table, header: Sequence[str], taken: Positions, given: dict) -> Positions:
    free = ["" if at in taken.values() else name for at, name in enumerate(header)]
    found = {role: names.candidates(role, free, None) for role in ROLES[:3] if role not in given}
    positions = {role: own[0] for role, own in found.items() if own}
    for role, own in found.items():
        if len(own) > 1:
            doubt = f"the {role} could be {' or '.join(repr(header[at]) for at in own)}"
            refuse(table, doubt, [taken | positions | {role: at} for at in own])
        if not own and role != "rating":
            raise Error(
                f"{table.label}: none of the columns {_listed(header)} is known to hold the "
                f"{role}. Is this a file of ratings? {_REMEDY}."
            )
    return positions


def _by_values(table: Table, taken: Positions, given: dict, notes: list[str]) -> Positions:
    cells = table.sample
    free = [at for at, own in enumerate(cells) if looks.present(own) and at not in taken.values()]
    if len(free) > 2 and (
        looks.counts_rows(cells[free[0]]) or (table.names and names.is_index(table.names[free[0]]))
    ):
        free = free[1:]
    plain = [at for at in free if not _is_words(cells[at])]
    if (
        sum(
            not _is_stars(cells[at]) and not looks.mostly(looks.is_moment, cells[at])
            for at in plain
        )
        > 1
    ):
        free = plain
    undated = [
        at
        for at in free
        if not looks.mostly(lambda x: looks.is_date(x) or looks.is_clock(x), cells[at])
    ]
    times = [at for at in free if at not in undated or _is_no_id(table, at, undated)]
    others = [at for at in free if at not in times]
    positions = dict(taken)
    if wanted := [role for role in ("user", "item") if role not in taken]:
        ids = _ids(table, others, len(wanted), times)
        hints = [looks.role_of_ids(cells[at]) for at in ids]
        against = hints[0] != hints[-1] and (hints[0] == "item" or hints[-1] == "user")
        positions |= zip(wanted, ids[::-1] if against else ids, strict=True)
    rest = [at for at in others if at not in positions.values()]
    if "rating" not in given and (rating := _rating(table, rest, positions, times)) is not None:
        positions["rating"] = rating
    swapped = positions | {"user": positions["item"], "item": positions["user"]}
    swapped |= {} if "timestamp" in given else _first(times)
    roles = {at: role for role, at in positions.items()}
    order = ", ".join(roles.get(at, "-") for at in range(max(roles) + 1))
    notes.append(
        f"no header, so the columns are read as {order}; "
        f"if users and items are the other way round, pass {option(table, swapped)}"
    )
    return positions


def _first(times: list[int]) -> Positions:
    return {"timestamp": times[0]} if times else {}


def _is_no_id(table: Table, at: int, free: list[int]) -> bool:
    """Tells a time. In the first two places, a number like one may just as well be an id."""
    cells = table.sample[at]
    if not looks.mostly(looks.is_moment, cells):
        return False
    later = [x for x in free[2:] if not looks.mostly(looks.is_moment, table.sample[x])]
    if at not in free[:2] or not later:
        return at not in free[:2]
    if not (later := [x for x in later if not _is_stars(table.sample[x])]):
        return False  # there is no other id
    hours = {looks.number(cell) % 3600 for cell in looks.present(cells)}
    if (
        len(set(cells)) > 0.5 * len(cells)
        or len(hours) == 1
        or looks.mostly(looks.is_digits_of_date, cells)
    ):
        return True
    if looks.mostly(looks.is_small, table.sample[later[0]]):
        return False  # ids that repeat, and then a rating
    other = next(x for x in free[:2] if x != at)
    readings = [
        {"user": free[0], "item": free[1]},
        {"user": other, "item": later[0], "timestamp": at},
    ]
    refuse(table, f"column {at + 1} ({cells[0]!r}) may hold ids or times", readings)


def _is_words(cells: looks.Cells) -> bool:
    """Tells text that names no user or item: a flag, or prose that never comes twice."""
    if len(cells) < 30 or looks.mostly(lambda x: looks.is_number(x) or looks.is_date(x), cells):
        return False
    return len(set(cells)) <= 2 or (not _repeats(cells) and looks.mostly(lambda x: " " in x, cells))


def _is_stars(cells: looks.Cells) -> bool:
    """Tells what is surely no id, or surely could be a rating."""
    return looks.has_fractions(cells) or looks.mostly(
        lambda cell: 0 <= looks.number(cell) <= 10, cells
    )


def _repeats(*columns: looks.Cells) -> int:
    return len(columns[0]) - len(set(zip(*columns, strict=True)))


def _ids(table: Table, others: list[int], count: int, times: list[int]) -> list[int]:
    """Returns the first columns that can be ids, if no later one has as good a claim."""
    cells = table.sample
    if len(others) < count:
        raise Error(
            f"{table.label} has no two columns of ids. Is this a file of ratings? {_REMEDY}."
        )
    if count == 1:
        return others[:1]
    ids, rest = others[:2], others[2:]
    rival = next((at for at in rest if not _is_stars(cells[at])), None)
    for at, other in (ids[::-1], ids):
        if rival is not None and _is_misplaced_rating(cells[at], cells[other], cells[rival]):
            if not looks.has_fractions(cells[at]) and looks.mostly(looks.is_small, cells[rival]):
                orders = [*ids, rival], [other, rival, at]
                readings = [dict(zip(ROLES, x, strict=False)) | _first(times) for x in orders]
                refuse(table, f"column {at + 1} or {rival + 1} may be the rating", readings)
            ids, rest = [other, rival], [x for x in rest if x != rival]
            break
    for at in rest:
        odd_time = not times and at == rest[-1] and looks.mostly(looks.is_large, cells[at])
        if not odd_time and not _describes(cells[at], [cells[x] for x in ids]):
            doubt = f"with no header, what column {at + 1} holds ({cells[at][0]!r}) cannot be told"
            pairs = itertools.combinations([*ids, at], 2)
            readings = [{"user": user, "item": item} | _first(times) for user, item in pairs]
            refuse(table, f"{doubt}. Is this a file of ratings? {_LISTS}", readings)
    return ids


def _is_misplaced_rating(cells: looks.Cells, partner: looks.Cells, rival: looks.Cells) -> bool:
    """A user and an item seldom come together twice; a user and a rating do."""
    likelier = _repeats(partner, cells) > 0.1 * len(cells) + 4 * _repeats(partner, rival)
    likelier &= len(set(cells)) < len(set(partner))
    return _is_stars(cells) and (likelier or looks.has_fractions(cells))


def _describes(cells: looks.Cells, ids: list[looks.Cells]) -> bool:
    """Tells a rating, a measure, a kind of event, prose, or a fact about the user or the item."""
    return (
        looks.mostly(lambda cell: looks.is_small(cell) or " " in cell, cells)
        or looks.has_fractions(cells)
        or len(set(cells)) <= 10 < len(cells) / 3
        or any(_repeats(own, cells) == _repeats(own) > 0 for own in ids)
    )


def _rating(table: Table, rest: list[int], positions: Positions, times: list[int]) -> int | None:
    small = [at for at in rest if looks.mostly(looks.is_small, table.sample[at])]
    stars = [
        at
        for at in small
        if looks.mostly(lambda x: looks.number(x) * 10 % 1 == 0, table.sample[at])
    ]
    if len(stars) > 1:
        time = _first(times)
        doubt = "there is no header, and several columns may be the rating"
        refuse(
            table,
            f"{doubt}. {_LISTS}",
            [positions | {"rating": at} | time for at in stars],
        )
    found = stars or (small if len(small) == 1 else [])  # two measures may be a place on a map
    usual = not times or times[0] > max(positions.values())
    return found[0] if found and (usual or len(set(table.sample[found[0]])) > 1) else None


def _may_be_time(table: Table, at: int, named: bool, date_format: str | None) -> bool:
    cells, name = table.sample[at], name_of(table, at) if named else ""
    tier = names.time_tier(name)
    if tier <= names.KNOWN_TIME or "timestamp" in names.plain(name):
        return not looks.present(cells) or looks.mostly(lambda x: any(map(str.isdigit, x)), cells)
    if names.plain(name) in ("year", "month", "day", "hour", "minute", "second"):
        return True
    if looks.mostly(looks.is_date, cells) or looks.mostly(looks.fits(date_format), cells):
        return True
    if looks.mostly(looks.is_clock, cells):
        return tier == names.TIME_WORD or not named
    if named and looks.mostly(looks.is_spreadsheet_day, cells):  # a price has fewer decimals
        return tier == names.TIME_WORD or looks.mostly(lambda x: len(x) > 9, cells)
    if tier == names.TIME_WORD or not named:
        return looks.mostly(looks.is_large, cells) and not names.denies_time(name)
    return looks.mostly(looks.is_moment, cells) and not names.denies_time(name)
