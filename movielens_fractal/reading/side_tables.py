"""A table with a row for each item, or for each user."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from etils import epath

from movielens_fractal.errors import Error
from movielens_fractal.foundations.cells import Cells
from movielens_fractal.foundations.schema import Attribute
from movielens_fractal.reading import archives
from movielens_fractal.reading.events import Reading, ReadOptions
from movielens_fractal.reading.formats import arrow, detect
from movielens_fractal.reading.roles import by_name
from movielens_fractal.reading.table import Table
from movielens_fractal.reading.values import attributes, ids_and_ratings, list_cells
from movielens_fractal.reading.values.cells import dictionary_encoded

_INDEX = re.compile(r"|Unnamed: \d+|__index_level_\d+__")  # as pandas saves one with no name


class SideTable(NamedTuple):
    role: str
    ids: list[str]
    columns: dict[str, pa.Array]  # as `attributes.typed` gives them, or lists of such
    notes: list[str]

    def aligned(self, ids: np.ndarray) -> tuple[dict[Attribute, Cells], list[str]]:
        """Returns the columns with a row for each of the source's ids, and the notes on them."""
        row_of, field = {id: row for row, id in enumerate(self.ids)}, f"{self.role}_table"
        rows = np.array([row_of.get(str(id), -1) for id in ids.tolist()])
        if not (known := rows >= 0).any():
            raise Error(
                f"{field} matches no {self.role} of the source: it has ids such as "
                f"{self.ids[0]!r}, and the source such as {str(ids[0])!r}"
            )
        notes = list(self.notes)
        if lacking := np.count_nonzero(~known):
            notes.append(
                f"{lacking:,} of {len(ids):,} {self.role}s are not in it, and get 0 or NaN"
            )
        own = rows[known]
        found = dict(_cells(x, y.take(own), known, self.role) for x, y in self.columns.items())
        return found, [f"{field}: {note}" for note in notes]


def _cells(name: str, given: pa.Array, known: np.ndarray, role: str) -> tuple[Attribute, Cells]:
    sizes = np.full(len(known), -1, np.int32)
    if not arrow.is_list(given.type):
        attribute, inside = attributes.encoded(name, given, role)
        values = np.full(len(known), np.nan if inside.dtype.kind == "f" else 0, inside.dtype)
        values[known], sizes[known] = inside, 1
        return attribute, Cells(values, sizes)
    sizes[known] = pc.list_value_length(given).fill_null(-1)
    attribute, inside = attributes.encoded(name, given.flatten(), role)
    width = max(int(sizes.max()), 1)
    return dataclasses.replace(attribute, width=width), Cells.of_lists(inside, sizes)


def read(given: Any, role: str, logs_name: str, options: ReadOptions) -> SideTable:
    """`logs_name` is the column of the source that has this role."""
    notes: list[str] = []
    with _opened(given, role, logs_name, options, notes) as (table, at):
        names = {k: x for k, x in enumerate(table.names or ()) if k != at}
        if unnamed := [k for k in names if _INDEX.fullmatch(names[k])]:
            notes.append(f"column {unnamed[0] + 1} has no name, and is left out")
        names = {k: x for k, x in names.items() if k not in unnamed}
        if not names:
            raise Error(f"{role}_table has no column besides its ids")
        if len(set(names.values())) < len(names):
            raise Error(f"{role}_table has two columns of one name: {', '.join(names.values())}")
        loaded = table.load([at, *names], [])
    cells = dictionary_encoded(loaded[at], role)
    if not len(cells.codes):
        raise Error(f"{role}_table has no rows")
    loaded[at].check(cells.missing(), f"the {role} id of {role}_table is missing")
    ids = ids_and_ratings.ids(cells, loaded[at], role, [])
    again = np.ones(len(ids.codes), bool)
    again[np.unique(ids.codes, return_index=True)[1]] = False
    loaded[at].check(again, f"{role}_table has the id {{}} twice; keep one row for each {role}")
    columns = {name: list_cells.typed(name, loaded[k], notes) for k, name in names.items()}
    return SideTable(role, [*map(str, ids.names[ids.codes].tolist())], columns, notes)


@contextlib.contextmanager
def _opened(
    given: Any, role: str, logs_name: str, options: ReadOptions, notes: list[str]
) -> Iterator[tuple[Table, int]]:
    """Yields the table and its column of ids, whose name is also how a header is found."""
    with contextlib.ExitStack() as stack:
        files = stack.enter_context(archives.opened(given)) if isinstance(given, epath.Path) else []
        if len(files) == 1 and (rows := arrow.with_ranged_index(files[0])) is not None:
            given, files = rows, []
        for named in (((role, logs_name),), (("rating", None),), ((role, "id"),)):
            own = ReadOptions(named, encoding=options.encoding, all_columns=True)
            reading = Reading()
            table = (
                detect.table_of(files, str(given), own, reading)
                if files
                else arrow.in_memory(given)
            )
            if len(found := by_name.candidates(role, table.names or (), named)) == 1:
                notes += dict.fromkeys(reading.notes)
                yield table, found[0]
                return
    raise Error(
        f"{role}_table needs a header with one column of ids, called {logs_name!r} as in the "
        f"source, or {role}_id; it has {', '.join(map(repr, table.names or ())) or 'none'}"
    )
