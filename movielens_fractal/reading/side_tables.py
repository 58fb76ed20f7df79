"""A table with a row for each item, or for each user. Its file is read as a log's is."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from etils import epath

from movielens_fractal.errors import Error
from movielens_fractal.foundations.arrays import Bools
from movielens_fractal.reading import archives
from movielens_fractal.reading.events import IdColumn, Reading, ReadOptions
from movielens_fractal.reading.formats import arrow, detect
from movielens_fractal.reading.joins import Join
from movielens_fractal.reading.roles import by_name, table_columns
from movielens_fractal.reading.roles.table_columns import Naming
from movielens_fractal.reading.table import SAMPLE_ROWS, Column, Table
from movielens_fractal.reading.values import ids_and_ratings, list_cells
from movielens_fractal.reading.values.cells import dictionary_encoded

Typed = dict[int, tuple[pa.Array, list[str]]]  # by position, a column and the notes on it


def read(given: Any, role: str, log: IdColumn, options: ReadOptions) -> list[Join]:
    """Returns the ways in which a file, or a table in memory, could be joined to a log.

    `quotes=` may be meant for the log alone, so a table that it does not fit is read without.
    """
    if options.quotes is None or options.misread:
        return _read(given, role, log, options._replace(quotes=None), [])
    try:
        return _read(given, role, log, options, [])
    except Error:
        with contextlib.suppress(Error):
            note = f"quotes={options.quotes} does not fit it, and holds only for the others"
            return _read(given, role, log, options._replace(quotes=None), [note])
        raise


def _read(
    given: Any, role: str, log: IdColumn, options: ReadOptions, notes: list[str]
) -> list[Join]:
    chosen = options.item_columns if role == "item" else options.user_columns
    key = table_columns.key_of(role, log, chosen)
    of_file = options._replace(columns=None, carry=None, date_format=None, key=key)
    with _opened(given, of_file, notes) as table:
        naming = table_columns.naming(table, role, log, chosen, options.misread, notes)
        if options.quotes is False and naming.header and naming.header[naming.keys[0]][:1] == '"':
            raise Error(f"{role}_table has its header in quotes; leave quotes=False out")
        loaded = table.load(sorted({*naming.keys, *(at for _, at in naming.columns)}), [])
    kept = _data_rows(naming, loaded, options, notes)
    loaded = {at: column.select(kept) for at, column in loaded.items()}
    typed = _typed(naming, loaded, options)

    joins, faults = [], {}
    for at in naming.keys:
        try:
            joins.append(_join(naming, at, loaded[at], typed, options, notes))
        except Error as error:
            faults[at] = error
    if fault := faults.get(naming.keys[0]):
        other = joins and f". If another column holds the ids, pass {naming.option(joins[0].key)}."
        raise Error(f"{fault}{other or ''}")
    return joins


@contextlib.contextmanager
def _opened(given: Any, options: ReadOptions, notes: list[str]) -> Iterator[Table]:
    if not isinstance(given, epath.Path):
        yield arrow.in_memory(given)
        return
    with archives.opened(given) as files:
        if len(files) == 1 and (rows := arrow.with_ranged_index(files[0])) is not None:
            yield arrow.in_memory(rows)
        else:
            yield detect.table_of(files, str(given), options, Reading(notes=notes))


def _data_rows(
    naming: Naming, loaded: dict[int, Column], options: ReadOptions, notes: list[str]
) -> Bools:
    """Leaves out the headers of files that were joined, and if asked to, the rows with no id."""
    role, column = naming.role, loaded[naming.keys[0]]
    ids = dictionary_encoded(column, role)
    left_out = np.zeros(len(ids.codes), bool)
    if naming.header and not options.misread:
        plain = [by_name.plain(name) for name in naming.header]
        for row in np.flatnonzero(ids.rows_among(set(plain))).tolist():
            cells = {at: by_name.plain(str(x.values[row].as_py())) for at, x in loaded.items()}
            if {*cells.values()} <= {*plain}:
                if any(cell != plain[at] for at, cell in cells.items()):
                    problem = "the header appears again, in another order; join the files by name"
                    raise Error(f"{column.where(row)}: {problem}")
                left_out[row] = True
        if left_out.any():
            notes.append(f"{left_out.sum():,} repeated header(s) are skipped")
    if (absent := ids.missing()).any():
        if not options.drop_missing:
            remedy = f"To drop all {absent.sum():,} such row(s), pass drop_missing=True."
            column.refuse(absent, f"the {role} id of {role}_table is missing. {remedy}")
        notes.append(f"dropped {absent.sum():,} row(s) with no id")
    if (left_out | absent).all():
        raise Error(f"{role}_table has no rows")
    return ~(left_out | absent)


def _typed(naming: Naming, loaded: dict[int, Column], options: ReadOptions) -> Typed:
    """If some columns cannot be read, the refusal gives the option that reads the others."""
    typed: Typed = {}
    faults: dict[int, Error] = {}
    for name, at in naming.columns:
        its_notes: list[str] = []
        declared = naming.header[at] if naming.header else name
        try:
            values = list_cells.typed(name, declared, loaded[at], its_notes, options.misread)
            typed[at] = values, its_notes
        except Error as error:
            faults[at] = error
    if not faults:
        return typed
    option = naming.option(naming.keys[0], without=faults)
    remedy = f". To read the other columns, pass {option}." if typed.keys() - {*naming.keys} else ""
    raise Error(f"{next(iter(faults.values()))}{remedy}")


def _join(
    naming: Naming, key: int, column: Column, typed: Typed, options: ReadOptions, notes: list[str]
) -> Join:
    """Returns the table by one column of ids. An id may come again only in a row that is equal."""
    role, named = naming.role, naming.besides(key)
    cells = dictionary_encoded(column, role)
    column.check(cells.missing(), f"the {role} id of {role}_table is missing")
    ids = ids_and_ratings.ids(cells, column, role, [], options.misread)
    firsts = np.unique(ids.codes, return_index=True)[1]
    again = np.flatnonzero(firsts[ids.codes] != np.arange(len(ids.codes)))
    for start in range(0, len(again), SAMPLE_ROWS):
        rows = again[start : start + SAMPLE_ROWS]
        for name, at in named:
            later, first = (_spelt(typed[at][0], x) for x in (rows, firsts[ids.codes[rows]]))
            if len(differing := rows[later != first]):
                problem = (
                    f"has the id {{}} twice, with another {name}; keep one row for each {role}"
                )
                column.refuse(np.arange(len(ids.codes)) == differing[0], f"{role}_table {problem}")
    notes = [*dict.fromkeys(notes), *(note for _, at in named for note in typed[at][1])]
    if len(again):
        notes.append(f"{len(again):,} row(s) that repeat another are skipped")
    row_of = dict(zip(map(str, ids.names.tolist()), firsts.tolist(), strict=True))
    return Join(naming, key, row_of, {name: typed[at][0] for name, at in named}, notes)


def _spelt(values: pa.Array, rows: np.ndarray) -> np.ndarray:
    """Returns some cells as text, in which NaN equals NaN."""
    return np.array([*map(repr, values.take(rows).to_pylist())], object)
