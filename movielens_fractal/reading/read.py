"""From a path, or a table in memory, to `Events`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from etils import epath

from movielens_fractal.config.columns import LISTS, ROLES, ColumnRoles
from movielens_fractal.errors import Error
from movielens_fractal.foundations.schema import RATING, TIMESTAMP, Carried
from movielens_fractal.reading import archives, lists
from movielens_fractal.reading.events import Events, IdColumn, Reading, ReadOptions
from movielens_fractal.reading.formats import arrow, detect, item_lists, sparse
from movielens_fractal.reading.roles import (
    by_name,
    cell_kinds,
    clocks,
    decide,
    remedies,
    time_column,
)
from movielens_fractal.reading.roles.remedies import Positions
from movielens_fractal.reading.table import TABLE_LABEL, Column, Table
from movielens_fractal.reading.values import attributes, ids_and_ratings, timestamps
from movielens_fractal.reading.values.cells import (
    DictionaryEncoded,
    dictionary_encoded,
    missing,
)

_USER_AND_ITEM = (("user", 0), ("item", 1), ("rating", None), ("timestamp", None))


# Is told the columns of the user and the item before the rows are loaded, to refuse early.
OnRoles = Callable[[dict[str, IdColumn]], object]


def from_path(
    path: epath.Path,
    options: ReadOptions,
    like: ColumnRoles | None = None,
    on_roles: OnRoles | None = None,
) -> Events:
    """`like` has the roles in another split of the same data, which a small file may not show."""
    reading = Reading()
    if like == LISTS and not options.columns:
        options = options._replace(columns=LISTS)
    with archives.opened(path) as found, reading.showing_guess(options.columns):
        table = detect.table_of(found, str(path), _with_one_item(options), reading)
        return _events(table, options, reading, like, on_roles)


def from_memory(
    source: Any,
    options: ReadOptions,
    like: ColumnRoles | None = None,
    on_roles: OnRoles | None = None,
) -> Events:
    """Reads a pandas or Arrow table, or a sparse matrix whose stored entries are ratings."""
    reading = Reading()
    if getattr(source, "ndim", 2) != 2:
        raise Error(f"source must have rows and columns, got a {type(source).__name__}")
    if hasattr(source, "tocoo"):
        sparse.check_not_ordered(options, TABLE_LABEL)
        table = sparse.table(source, TABLE_LABEL, reading)
    else:
        table = arrow.in_memory(source)
    with reading.showing_guess(options.columns):
        return _events(table, options, reading, like, on_roles)


def _with_one_item(options: ReadOptions) -> ReadOptions:
    """To find the columns, "items" is the role "item"."""
    if not options.columns or options.columns == LISTS:
        return options
    return options._replace(columns=tuple((x.removesuffix("s"), y) for x, y in options.columns))


def _decided(
    table: Table, options: ReadOptions, notes: list[str]
) -> tuple[Table, decide.Decision, bool]:
    """Returns the table with any baskets as lists, its roles, and whether it had baskets."""
    if item_lists.is_wanted(options):
        options = options._replace(columns=_USER_AND_ITEM)
    given, options = dict(options.columns or ()), _with_one_item(options)
    if decide.goes_by_values(table, options):  # the first rows may all be one user's
        table = table._replace(sample=table.throughout())
    decision = decide.decide(table, options, notes)
    if "items" not in given and not lists.has_baskets(
        table, decision.positions, "item" in given, notes
    ):
        return table, decision, False
    table = lists.of_baskets(table, decision.positions["item"])
    return table, decide.decide(table, options, notes), True


def _events(
    whole: Table,
    options: ReadOptions,
    reading: Reading,
    like: ColumnRoles | None = None,
    on_roles: OnRoles | None = None,
) -> Events:
    if like and not options.columns and _has_roles(whole, like):
        options = options._replace(columns=like)
    table, decision, baskets = _decided(whole, options, reading.notes)
    positions = dict(decision.positions)
    timed = [positions["timestamp"]] if "timestamp" in positions else decision.times
    header = [decide.name_of(table, at) for at in range(len(table.sample))]
    others = {name: by_name.position(name, header, table.label) for name in options.carry or ()}
    if on_roles:
        on_roles({role: _id_column(table, positions[role]) for role in ROLES[:2]})
    reading.columns = {x: header[positions[x]] for x in ROLES if x in positions}
    repeating = [positions[role] for role in ROLES[:3] if role in positions]
    loaded = table.load([*repeating, *{*others.values()} - {*repeating, *timed}], timed)
    loaded = lists.flattened(loaded, positions["item"], table.label, options, reading)
    ids = {role: dictionary_encoded(loaded[positions[role]], role) for role in ROLES[:2]}
    if not (kept := _data_rows(table, ids, loaded, positions, reading)).any():
        raise Error(f"{table.label} has {'a header and ' if table.names else ''}no rows")
    loaded = {at: column.select(kept) for at, column in loaded.items()}
    ids = {role: own.select(kept) for role, own in ids.items()}
    _check_users_are_named(whole, options, ids["user"], loaded[positions["user"]], positions)

    found = {role: loaded[at] for role, at in positions.items()}
    extras = {name: loaded[at] for name, at in others.items()}
    used = [*positions.values(), *others.values()]
    reading.rows = len(found["user"].values)
    owners = {role: own.codes for role, own in ids.items()}
    if time := time_column.choose(
        table, decision, loaded, owners, options.date_format, reading.notes
    ):
        clocks.check_is_no_clock(table, positions, time)
        time_column.check_tells_order(table, positions, time, owners["user"])
        found["timestamp"], reading.columns["timestamp"] = time.column, time.name
        used += time.positions
        positions |= {"timestamp": time.positions[0]} if len(time.positions) == 1 else {}
    del loaded, owners, time
    _note_unused(table, used, "timestamp" in found or options.ordered, reading.notes)

    kept = _complete_rows(found, ids, options, reading)
    found = {role: column.select(kept) for role, column in found.items()}
    users, items = (
        ids_and_ratings.ids(
            ids.pop(x).select(kept), found.pop(x), x, reading.notes, options.misread
        )
        for x in ROLES[:2]
    )
    for role, named in (("user", users), ("item", items)):
        ids_and_ratings.note_stand_ins(named, role, reading.notes)
    carried: Carried = {}
    unit = None
    if "rating" in found:
        carried[RATING] = ids_and_ratings.ratings(found.pop("rating"))
    if options.ordered:
        carried[TIMESTAMP] = np.arange(len(users.codes))
        reading.notes.append("the order of the rows is read as their time")
    elif found:
        carried[TIMESTAMP], unit = _times(found.pop("timestamp"), options, reading.notes)
    cells = {
        x: attributes.without_unit(x, extras.pop(x).select(kept), reading.notes) for x in others
    }
    reading.notes[:] = dict.fromkeys(reading.notes)
    pa.default_memory_pool().release_unused()
    return Events(users, items, carried, reading, unit, _roles(table, positions, baskets), cells)


def _id_column(table: Table, at: int) -> IdColumn:
    if table.names is None:
        return IdColumn(None)
    others = zip(table.names, table.sample, strict=True)
    return IdColumn(table.names[at], tuple(x for x, cells in others if cells != table.sample[at]))


def _times(column: Column, options: ReadOptions, notes: list[str]) -> tuple[np.ndarray, str | None]:
    if pa.types.is_duration(kind := column.values.type):
        notes.append(f"the times are durations, whose time_unit is {kind.unit!r}")
    times, unit = timestamps.times(column, options.date_format, notes)
    if unit is None and not options.misread and not pa.types.is_duration(kind):
        timestamps.check_one_unit(column, times)
    return times, unit


def _check_users_are_named(
    table: Table,
    options: ReadOptions,
    users: DictionaryEncoded,
    column: Column,
    positions: Positions,
) -> None:
    """Where most rows have no user, as for guests, a column of sessions may have them all."""
    free = ["" if at in positions.values() else x for at, x in enumerate(table.names or ())]
    others = by_name.candidates("user", free, None)
    if options.drop_missing or not others or (absent := users.missing()).mean() < 0.5:
        return
    remedy = remedies.option(table, positions | {"user": others[0]})
    try:
        _events(
            table,
            options._replace(columns=tuple((positions | {"user": others[0]}).items())),
            Reading(),
        )
    except Error as error:  # the next doubt, so that one option settles both
        remedy = next(iter(getattr(error, "options", ())), remedy)
    problem = f"the user id is missing, as in {absent.mean():.0%} of the rows. To keep them all"
    column.refuse(absent, f"{problem}, pass {remedy}. To drop those, pass drop_missing=True.")


def _note_unused(table: Table, used: list[int], timed: bool, notes: list[str]) -> None:
    unused = {at: name for at, name in enumerate(table.names or ()) if name and at not in used}
    if unused:
        notes.append(f"columns not used: {', '.join([*unused.values()][:30])}")
    for at, name in unused.items():
        hinted = by_name.time_tier(name) == by_name.TIME_WORD or by_name.suggests_order(name)
        if hinted and not timed and cell_kinds.mostly(lambda x: x[:1].isdigit(), table.sample[at]):
            notes.append(f"if {name} is the time, pass columns={f'timestamp={name}'!r}")
    flags = [name for at, name in unused.items() if cell_kinds.is_flag(table.sample[at])]
    for name in [*filter(by_name.suggests_response, flags)][:2]:
        notes.append(
            f"the rows where {name} is 0 count as interactions too; to drop them, pass "
            f"columns={f'rating={name}'!r} and min_rating=1"
        )


def _roles(table: Table, positions: Positions, baskets: bool) -> ColumnRoles:
    if table.names is item_lists.NAMES:
        return LISTS
    return tuple(
        ("items" if baskets and role == "item" else role, table.names[at] if table.names else at)
        for role, at in positions.items()
    )


def _has_roles(table: Table, like: ColumnRoles) -> bool:
    columns = table.names or range(len(table.sample))
    return like != LISTS and all(column in columns for _, column in like)


def _data_rows(
    table: Table,
    ids: dict[str, DictionaryEncoded],
    loaded: dict[int, Column],
    positions: Positions,
    reading: Reading,
) -> np.ndarray:
    """Leaves out the headers of files that were joined, however they are spelt."""
    own = {role: by_name.plain(decide.name_of(table, positions[role])) for role in ids}
    known = (
        {by_name.plain(name) for name in table.names or ()}
        if not by_name.say_nothing(table.names or ())
        else set()
    )
    any_name = {role: x.rows_among(known | by_name.all_of(*ROLES)) for role, x in ids.items()}
    headers = any_name["user"] & any_name["item"]
    if headers.any():
        same = [x.rows_among({own[role]} | by_name.all_of(role)) for role, x in ids.items()]
        problem = "the header appears again, with {} in another place; join the files by name"
        loaded[positions["user"]].check(headers & ~(same[0] & same[1]), problem)
        reading.notes.append(f"{headers.sum():,} repeated header(s) are skipped")
    if table.names is None and _starts_with_sizes(table.sample, len(headers) - 1):
        headers[0] = True
        reading.notes.append("the first line gives the sizes of the table, and is skipped")
    return ~headers


def _starts_with_sizes(sample: Sequence[Sequence[str]], rows: int) -> bool:
    """Tells a line of users, items and entries, as a Matrix Market file with no banner has."""
    third = sample[2] if len(sample) == 3 else [""]
    return rows > 20 and third[0] == str(rows) and third[0] not in third[1:]


def _complete_rows(
    found: dict[str, Column],
    ids: dict[str, DictionaryEncoded],
    options: ReadOptions,
    reading: Reading,
) -> np.ndarray:
    absent = {f"{role} id": own.missing() for role, own in ids.items()}
    if "timestamp" in found:
        absent["timestamp"] = missing(found["timestamp"])
    lacking = np.logical_or.reduce(list(absent.values()))
    if options.drop_missing and not lacking.all():
        reading.dropped["rows with no user, item or time"] = int(lacking.sum())
        return ~lacking
    for what, rows in absent.items():
        remedy = f"To drop all {lacking.sum():,} row(s) that lack a value, pass drop_missing=True."
        remedy = "No row is whole." if lacking.all() else remedy
        found["user"].check(
            rows,
            f"the {what} is missing. {remedy} {timestamps.WITHOUT * (what == 'timestamp')}".strip(),
        )
    return ~lacking
