"""From a path, or a table in memory, to `Events`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from etils import epath

from movielens_fractal.config import ROLES, Config
from movielens_fractal.errors import Error
from movielens_fractal.reading import (
    columns,
    files,
    formats,
    lists,
    matrices,
    names,
    times,
    timing,
    typed,
    values,
)
from movielens_fractal.reading.events import Events, Reading
from movielens_fractal.reading.limits import check_limits
from movielens_fractal.reading.table import Column, Table


def from_path(path: epath.Path, config: Config) -> Events:
    reading = Reading()
    with files.opened(path) as found:
        return _events(formats.table_of(found, str(path), config, reading), config, reading)


def from_memory(source: Any, config: Config) -> Events:
    """Reads a pandas or Arrow table, or a sparse matrix whose stored entries are ratings."""
    reading = Reading()
    if getattr(source, "ndim", 2) != 2:
        raise Error(f"source must have rows and columns, got a {type(source).__name__}")
    if hasattr(source, "tocoo"):
        table = matrices.table(source, typed.IN_MEMORY, reading)
    else:
        table = (
            typed.of_pandas(source) if hasattr(source, "iloc") else typed.of_arrow(pa.table(source))
        )
    return _events(table, config, reading)


def _events(table: Table, config: Config, reading: Reading) -> Events:
    if lists.is_wanted(config):
        config = dataclasses.replace(config, columns="user,item")
    decision = columns.decide(table, config, reading.notes)
    positions = decision.positions
    timed = [positions["timestamp"]] if "timestamp" in positions else decision.times
    loaded = table.load([positions[role] for role in ROLES[:3] if role in positions], timed)
    loaded = _flattened(loaded, positions["item"], table.label)
    ids = {role: values.coded(loaded[positions[role]], role) for role in ROLES[:2]}
    if not (kept := _data_rows(table, ids, loaded, positions, config, reading)).any():
        raise Error(f"{table.label} has {'a header and ' if table.names else ''}no rows")
    loaded = {at: column.select(kept) for at, column in loaded.items()}
    ids = {role: own.select(kept) for role, own in ids.items()}

    found = {role: loaded[at] for role, at in positions.items()}
    used = list(positions.values())
    reading.rows = len(found["user"].values)
    reading.columns = {x: columns.name_of(table, positions[x]) for x in ROLES if x in positions}
    owners = {role: own.codes for role, own in ids.items()}
    if time := timing.choose(table, decision, loaded, owners, config.date_format, reading.notes):
        found["timestamp"], reading.columns["timestamp"] = time.column, time.name
        used += time.positions
    del loaded, owners, time
    if unused := [name for at, name in enumerate(table.names or ()) if name and at not in used]:
        reading.notes.append(f"columns not used: {', '.join(unused[:30])}")

    kept = _whole_rows(found, ids, config, reading)
    found = {role: column.select(kept) for role, column in found.items()}
    users, items = (
        values.ids(ids.pop(x).select(kept), found.pop(x), x, reading.notes) for x in ROLES[:2]
    )
    ratings = values.ratings(found.pop("rating")) if "rating" in found else None
    stamps, unit = (
        times.times(found.pop("timestamp"), config.date_format) if found else (None, None)
    )
    reading.notes[:] = dict.fromkeys(reading.notes)
    pa.default_memory_pool().release_unused()
    return Events(users, items, ratings, stamps, reading, unit)


def _flattened(loaded: dict[int, Column], item: int, label: str) -> dict[int, Column]:
    """Gives each item of a column of lists a row of its own."""
    items = loaded[item].values
    if not typed.is_list(items.type):
        return loaded
    sizes = np.asarray(pc.list_value_length(items).fill_null(0))
    check_limits(label, rows=int(sizes.sum()))
    owners = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)

    def spread(column: Column) -> Column:
        if typed.is_list(column.values.type):
            own = np.asarray(pc.list_value_length(column.values).fill_null(0))
            column.check(own != sizes, "the list {} has another length than the list of items")
            cells = pc.list_flatten(column.values)
        else:
            cells = column.values.take(owners)
        return Column(cells, lambda row: column.where(int(owners[row])))

    return {at: spread(column) for at, column in loaded.items()}


def _data_rows(
    table: Table,
    ids: dict[str, values.Coded],
    loaded: dict[int, Column],
    positions: columns.Positions,
    config: Config,
    reading: Reading,
) -> np.ndarray:
    """Leaves out the headers of files that were joined, however they are spelt."""
    own = {role: names.plain(columns.name_of(table, positions[role])) for role in ids}
    known = (
        {names.plain(name) for name in table.names or ()}
        if not names.say_nothing(table.names or ())
        else set()
    )
    any_name = {role: x.rows_among(known | names.all_of(*ROLES)) for role, x in ids.items()}
    headers = any_name["user"] & any_name["item"]
    if headers.any():
        same = [x.rows_among({own[role]} | names.all_of(role)) for role, x in ids.items()]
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


def _whole_rows(
    found: dict[str, Column], ids: dict[str, values.Coded], config: Config, reading: Reading
) -> np.ndarray:
    absent = {f"{role} id": own.missing() for role, own in ids.items()}
    if "timestamp" in found:
        absent["timestamp"] = values.missing(found["timestamp"])
    lacking = np.logical_or.reduce(list(absent.values()))
    if config.drop_missing and not lacking.all():
        reading.dropped["rows with no user, item or time"] = int(lacking.sum())
        return ~lacking
    for what, rows in absent.items():
        remedy = f"To drop all {lacking.sum():,} row(s) that lack a value, pass drop_missing=True."
        remedy = "No row is whole." if lacking.all() else remedy
        found["user"].check(
            rows, f"the {what} is missing. {remedy} {times.WITHOUT * (what == 'timestamp')}".strip()
        )
    return ~lacking
