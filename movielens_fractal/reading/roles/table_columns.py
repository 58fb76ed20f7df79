"""Which columns of a table of items or users are read, and which of them may hold its ids."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from movielens_fractal.config.columns import is_free
from movielens_fractal.config.table_columns import ID, TableColumns
from movielens_fractal.errors import Error
from movielens_fractal.reading.events import Faults, IdColumn, Key
from movielens_fractal.reading.roles import by_name, cell_kinds
from movielens_fractal.reading.table import TABLE_LABEL, Table

_INDEX = re.compile(r"|Unnamed: \d+|__index_level_\d+__")  # as pandas saves one with no name
_NUMBERED = re.compile(r"column ([1-9]\d*)")  # as notes call one where there is no header
_MOST_SPELT = 60  # columns in a remedy

Named = list[tuple[str, int]]  # the name that each column gets, and its position


class Naming(NamedTuple):
    """The columns that are read of one table."""

    role: str
    header: Sequence[str] | None
    keys: list[int]  # the columns that may hold the ids, the surest first
    columns: Named  # in the order of the file
    are_chosen: bool = False  # by the user, who may want the ids as a feature too

    def besides(self, key: int) -> Named:
        """Returns the columns that the table gives if it is joined by this one."""
        return [(name, at) for name, at in self.columns if at != key or self.are_chosen]

    def option(self, key: int, without: Collection[int] = (), taken: Collection[str] = ()) -> str:
        """Returns the option that joins by a column, and gives the others names that are free."""
        chosen, columns = {ID: key}, [x for x in self.besides(key) if x[1] not in without]
        if len(columns) > _MOST_SPELT:
            ids = self.header[key] if self.header else key
            return f"{self.role}_columns= a dict with {ID!r}: {ids!r}, and each column to read"
        for name, at in columns:
            name = re.sub(r"[,=]", "_", name).strip(" -") or f"column_{at + 1}"
            spellings = name, f"{self.role}_{name}", f"other_{name}", f"{name}_{at + 1}"
            free = (x for x in spellings if x.lower() != ID and is_free(x, [*chosen, *taken]))
            chosen[next(free, f"{self.role}_column_{at + 1}")] = at
        return _spelt(self.role, chosen, self.header)


def _spelt(role: str, chosen: dict[str, int], header: Sequence[str] | None) -> str:
    """Returns text, which the command takes too: by name if the names allow it."""
    if header and all(
        header.count(header[at]) == 1 and re.fullmatch(r"[^,\s]([^,]*[^,\s])?", header[at])
        for at in chosen.values()
    ):
        words = [f"{name}={header[at]}" for name, at in chosen.items()]
    else:
        name_at = {at: name for name, at in reversed(chosen.items())}
        words = [name_at.get(at, "-") for at in range(max(name_at) + 1)]
    return f"{role}_columns={','.join(words)!r}"


def by_position(header: Sequence[str], key: Key) -> str:
    """Returns the option that reads the first columns of a file under the names of its header."""
    names = key.sure | key.possible
    ids = next((at for at, name in enumerate(header) if by_name.plain(name) in names), 0)
    others = [(name, at) for at, name in enumerate(header) if at != ids]
    return Naming(key.role, None, [ids], others).option(ids)


def key_of(role: str, log: IdColumn, chosen: TableColumns | None) -> Key:
    """Returns the names by which a table's header is found."""
    given = dict(chosen or ()).get(ID)
    if numbered := _NUMBERED.fullmatch(str(given)):
        given = int(numbered[1]) - 1
    if isinstance(given, str):
        return Key(role, frozenset({by_name.plain(given)} - {""}))
    sure = (by_name.all_of(role, tiers=2) | {by_name.plain(log.name or "")}) - {""}
    return Key(role, frozenset(sure), frozenset(by_name.all_of(role) | {ID}), given)


def naming(
    table: Table,
    role: str,
    log: IdColumn,
    chosen: TableColumns | None,
    misread: Faults,
    notes: list[str],
) -> Naming:
    """`chosen` is the field `item_columns` or `user_columns`."""
    header = _header(table)
    if chosen:
        named = {name: _position(table, header, role, column) for name, column in chosen}
        key, columns = named.pop(ID, None), sorted(named.items(), key=lambda pair: pair[1])
        _check_positions(header, role, chosen)
        if key is not None:
            return Naming(role, header, [key], columns, are_chosen=True)
    else:
        columns = _all_named(table, header, notes)
    keys = _keys(table.paths or header or (), role, log)
    result = Naming(role, header, keys[:1] if misread else keys, columns, bool(chosen))
    if not keys:
        raise _no_ids(table, result, log)
    if not misread:
        _check_is_no_other_column(result, log)
    _check_names(result)
    return result


def _header(table: Table) -> list[str] | None:
    """A field of records has its whole path, as in videos.title, if its own name comes twice."""
    if table.names is None:
        return None
    pairs = zip(table.names, table.paths or table.names, strict=True)
    return [name if table.names.count(name) == 1 else path for name, path in pairs]


def _all_named(table: Table, header: Sequence[str] | None, notes: list[str]) -> Named:
    if header is None:
        return [(f"column_{at + 1}", at) for at in range(len(table.sample))]
    if unnamed := [at for at, name in enumerate(header) if _INDEX.fullmatch(name)]:
        notes.append(f"column {unnamed[0] + 1} has no name, and is left out")
    return [(name, at) for at, name in enumerate(header) if at not in unnamed]


def _position(table: Table, header: Sequence[str] | None, role: str, column: str | int) -> int:
    if isinstance(column, int):
        if column >= len(table.sample):
            raise Error(f"{role}_table has {len(table.sample)} columns, too few for {role}_columns")
        return column
    if header is None:
        if numbered := _NUMBERED.fullmatch(column):
            return _position(table, header, role, int(numbered[1]) - 1)
        raise Error(
            f"{role}_table has no header with the column {column!r}. Name its columns by "
            f"position, as in {role}_columns='id,title,-,genres'."
        )
    is_path = column not in header and table.paths and column in table.paths
    return by_name.position(column, table.paths or () if is_path else header, f"{role}_table")


def _check_positions(header: Sequence[str] | None, role: str, chosen: TableColumns) -> None:
    """Refuses a list of names that was meant to pick columns, and would rename others instead."""
    for name, at in chosen:
        places = by_name.matching(name, header or ())
        if header and isinstance(at, int) and name != ID and places and at not in places:
            raise Error(
                f"{role}_columns goes by position, and would call {header[at]!r} {name!r}, which "
                f"is column {places[0] + 1}. To pick columns by name, write 'id=NAME,{name}=NAME'."
            )


def _keys(header: Sequence[str], role: str, log: IdColumn) -> list[int]:
    """A column that is called as in the log has no rival. Otherwise each usual name may be it."""
    if log.name and (same := by_name.matching(log.name, header)):
        return same
    surest, plainest = by_name.candidates(role, header, None), by_name.matching(ID, header)
    usual = [at for at, name in enumerate(header) if by_name.tier(role, name) is not None]
    first = surest if len(surest) == 1 else plainest
    return list(dict.fromkeys([*first, *surest, *usual, *plainest]))


def _no_ids(table: Table, unjoined: Naming, log: IdColumn) -> Error:
    role, header = unjoined.role, unjoined.header
    called = f"{log.name!r} as in the source, or " if log.name not in (None, f"{role}_id") else ""
    has = ", ".join(map(repr, header[:20])) if header else "none"
    problem = f"{role}_table needs a header with one column of ids, called {called}{role}_id"
    remedies = []
    if table.label == TABLE_LABEL:
        remedies.append(f"If its index holds them, name that with rename_axis('{role}_id').")
    distinct = [at for at, cells in enumerate(table.sample) if len(set(cells)) == len(cells)]
    whole = [at for at in distinct if not cell_kinds.has_fractions(table.sample[at])]
    if unjoined.besides(key := next(iter(whole), 0)):
        remedies.append(f"If column {key + 1} holds them, pass {unjoined.option(key)}.")
    return Error(" ".join([f"{problem}; it has {has}.", *remedies]))


def _check_is_no_other_column(columns: Naming, log: IdColumn) -> None:
    """Refuses ids under the name of a column of the log that is not its user or its item."""
    assert columns.header is not None
    role, key = columns.role, columns.keys[0]
    name, places = columns.header[key], by_name.matching(columns.header[key], log.others)
    if places and by_name.plain(name) not in (ID, by_name.plain(log.name or "")):
        other = log.others[places[0]]
        raise Error(
            f"{role}_table has its ids under {name!r}. The source has such a column too, but its "
            f"{role}s are read from {log.name!r}. If {other} is the {role}, pass "
            f"columns={f'{role}={other}'!r}. If the table has the ids of {log.name}, pass "
            f"{columns.option(key)}."
        )


def _check_names(columns: Naming) -> None:
    role, key = columns.role, columns.keys[0]
    if not (names := [name for name, _ in columns.besides(key)]):
        raise Error(f"{role}_table has no column besides its ids")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise Error(
            f"{role}_table has two columns of one name, {twice!r}. Pass {columns.option(key)}."
        )
