"""From a path, or a table in memory, to `Events`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from etils import epath

from movielens_fractal.config.columns import LISTS, ROLES, ColumnRoles
from movielens_fractal.errors import Error
from movielens_fractal.reading import archives
from movielens_fractal.reading.events import Events, Reading, ReadOptions
from movielens_fractal.reading.formats import arrow, detect, item_lists, sparse
from movielens_fractal.reading.limits import check_limits
from movielens_fractal.reading.roles import by_name, decide, time_column
from movielens_fractal.reading.roles.remedies import Positions
from movielens_fractal.reading.table import Column, Table
from movielens_fractal.reading.values import ids_and_ratings, timestamps
from movielens_fractal.reading.values.cells import (
    DictionaryEncoded,
    dictionary_encoded,
    missing,
)

_USER_AND_ITEM = (("user", 0), ("item", 1), ("rating", None), ("timestamp", None))


def from_path(path: epath.Path, options: ReadOptions, like: ColumnRoles | None = None) -> Events:
    """`like` is the layout of another split of the same data, which a small file may not show."""
    reading = Reading()
    if like == LISTS and not options.columns:
        options = options._replace(columns=LISTS)
    with archives.opened(path) as found:
        return _events(detect.table_of(found, str(path), options, reading), options, reading, like)


def from_memory(source: Any, options: ReadOptions, like: ColumnRoles | None = None) -> Events:
    """Reads a pandas or Arrow table, or a sparse matrix whose stored entries are ratings."""
    reading = Reading()
    if getattr(source, "ndim", 2) != 2:
        raise Error(f"source must have rows and columns, got a {type(source).__name__}")
    if hasattr(source, "tocoo"):
        table = sparse.table(source, arrow.TABLE_LABEL, reading)
    else:
        table = (
            arrow.of_pandas(source) if hasattr(source, "iloc") else arrow.of_arrow(pa.table(source))
        )
    return _events(table, options, reading, like)


def _events(
    table: Table, options: ReadOptions, reading: Reading, like: ColumnRoles | None
) -> Events:
    if like and not options.columns and _has_layout(table, like):
        options = options._replace(columns=like)
    if item_lists.is_wanted(options):
        options = options._replace(columns=_USER_AND_ITEM)
    decision = decide.decide(table, options, reading.notes)
    positions = decision.positions
    timed = [positions["timestamp"]] if "timestamp" in positions else decision.times
    loaded = table.load([positions[role] for role in ROLES[:3] if role in positions], timed)
    loaded = _flattened(loaded, positions["item"], table.label)
    ids = {role: dictionary_encoded(loaded[positions[role]], role) for role in ROLES[:2]}
    if not (kept := _data_rows(table, ids, loaded, positions, options, reading)).any():
        raise Error(f"{table.label} has {'a header and ' if table.names else ''}no rows")
    loaded = {at: column.select(kept) for at, column in loaded.items()}
    ids = {role: own.select(kept) for role, own in ids.items()}

    found = {role: loaded[at] for role, at in positions.items()}
    used = list(positions.values())
    reading.rows = len(found["user"].values)
    reading.columns = {x: decide.name_of(table, positions[x]) for x in ROLES if x in positions}
    owners = {role: own.codes for role, own in ids.items()}
    if time := time_column.choose(
        table, decision, loaded, owners, options.date_format, reading.notes
    ):
        found["timestamp"], reading.columns["timestamp"] = time.column, time.name
        used += time.positions
    layout = _layout(
        table, positions | ({"timestamp": used[-1]} if time and len(time.positions) == 1 else {})
    )
    del loaded, owners, time
    if unused := [name for at, name in enumerate(table.names or ()) if name and at not in used]:
        reading.notes.append(f"columns not used: {', '.join(unused[:30])}")

    kept = _complete_rows(found, ids, options, reading)
    found = {role: column.select(kept) for role, column in found.items()}
    users, items = (
        ids_and_ratings.ids(ids.pop(x).select(kept), found.pop(x), x, reading.notes)
        for x in ROLES[:2]
    )
    ratings = ids_and_ratings.ratings(found.pop("rating")) if "rating" in found else None
    stamps, unit = (
        timestamps.times(found.pop("timestamp"), options.date_format) if found else (None, None)
    )
    reading.notes[:] = dict.fromkeys(reading.notes)
    pa.default_memory_pool().release_unused()
    return Events(users, items, ratings, stamps, reading, unit, layout)


def _layout(table: Table, positions: Positions) -> ColumnRoles:
    if table.names is item_lists.NAMES:
        return LISTS
    return tuple((role, table.names[at] if table.names else at) for role, at in positions.items())


def _has_layout(table: Table, like: ColumnRoles) -> bool:
    columns = table.names or range(len(table.sample))
    return like != LISTS and all(column in columns for _, column in like)


def _flattened(loaded: dict[int, Column], item: int, label: str) -> dict[int, Column]:
    """Gives each item of a column of lists a row of its own."""
    items = loaded[item].values
    if not arrow.is_list(items.type):
        return loaded
    sizes = np.asarray(pc.list_value_length(items).fill_null(0))
    check_limits(label, rows=int(sizes.sum()))
    owners = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)

    def spread(column: Column) -> Column:
        if arrow.is_list(column.values.type):
            own = np.asarray(pc.list_value_length(column.values).fill_null(0))
            column.check(own != sizes, "the list {} has another length than the list of items")
            cells = pc.list_flatten(column.values)
        else:
            cells = column.values.take(owners)
        return Column(cells, lambda row: column.where(int(owners[row])))

    return {at: spread(column) for at, column in loaded.items()}


def _data_rows(
    table: Table,
    ids: dict[str, DictionaryEncoded],
    loaded: dict[int, Column],
    positions: Positions,
    options: ReadOptions,
    reading: Reading,
) -> np.ndarray:
    """Leaves out the headers of files that were concatenated, however they are spelt."""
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
