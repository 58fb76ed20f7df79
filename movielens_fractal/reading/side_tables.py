"""A table with a row for each item, or for each user. Its file is read as a log's is."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from etils import epath

from movielens_fractal.errors import Error
from movielens_fractal.foundations.arrays import Bools, Int64s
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
    if keys := [at for at in naming.keys if not pa.types.is_nested(loaded[at].values.type)]:
        naming = naming._replace(keys=keys)
    kept = _data_rows(naming, loaded, options, notes)
    loaded = {at: column.select(kept) for at, column in loaded.items()}
    typed = _typed(naming, loaded, options)
    joins = [_join(naming, naming.keys[0], loaded, typed, options, notes)]
    for at in naming.keys[1:]:
        with contextlib.suppress(Error):  # it cannot hold ids, then
            joins.append(_join(naming, at, loaded, typed, options, notes))
    if len(joins) == 1 and joins[0].fault:
        raise joins[0].fault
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
    absent = np.all([dictionary_encoded(loaded[at], role).missing() for at in naming.keys], axis=0)
    if absent.any():
        _drop(absent, column, role, options, notes)
    if (left_out | absent).all():
        raise Error(f"{role}_table has no rows")
    return ~(left_out | absent)


def _drop(absent: Bools, ids: Column, role: str, options: ReadOptions, notes: list[str]) -> None:
    """Notes the rows that have no id, if they may be dropped, and otherwise refuses them."""
    if not options.drop_missing:
        remedy = f"To drop all {absent.sum():,} such row(s), pass drop_missing=True."
        ids.refuse(absent, f"the {role} id of {role}_table is missing. {remedy}")
    notes.append(f"dropped {absent.sum():,} row(s) with no id")


def _typed(naming: Naming, loaded: dict[int, Column], options: ReadOptions) -> Typed:
    """If some columns cannot be read, the refusal gives the option that reads the others."""
    typed: Typed = {}
    faults: dict[int, Error] = {}
    for name, at in naming.columns if naming.keys[1:] else naming.besides(naming.keys[0]):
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
    naming: Naming,
    key: int,
    loaded: dict[int, Column],
    typed: Typed,
    options: ReadOptions,
    notes: list[str],
) -> Join:
    """Returns the table by one column of ids. A fault of those counts only if it is so joined."""
    role, named, fault = naming.role, naming.besides(key), None
    columns = {name: typed[at][0] for name, at in named}
    notes = [*dict.fromkeys(notes), *(note for _, at in named for note in typed[at][1])]
    cells = dictionary_encoded(loaded[key], role)
    absent = cells.missing()
    rows, column = np.flatnonzero(~absent), loaded[key].select(~absent)
    ids = ids_and_ratings.ids(cells.select(~absent), column, role, [], options.misread)
    firsts = rows[np.unique(ids.codes, return_index=True)[1]]
    try:
        if absent.any():
            _drop(absent, loaded[key], role, options, notes)
        if (again := rows != firsts[ids.codes]).any():
            _check_equal(rows[again], firsts[ids.codes[again]], columns, loaded[key], role)
            notes.append(f"{again.sum():,} row(s) that repeat another are skipped")
    except Error as error:
        fault = error
    row_of = dict(zip(map(str, ids.names.tolist()), firsts.tolist(), strict=True))
    return Join(naming, key, row_of, columns, notes, fault)


def _check_equal(
    later: Int64s, first: Int64s, columns: dict[str, pa.Array], ids: Column, role: str
) -> None:
    """Refuses rows that have the id of an earlier row each, unless they have all its values."""
    for start in range(0, len(later), SAMPLE_ROWS):
        rows, earlier = later[start:][:SAMPLE_ROWS], first[start:][:SAMPLE_ROWS]
        for name, values in columns.items():
            if len(differing := rows[_spelt(values, rows) != _spelt(values, earlier)]):
                problem = (
                    f"has the id {{}} twice, with another {name}; keep one row for each {role}."
                )
                ids.refuse(np.arange(len(values)) == differing[0], f"{role}_table {problem}")


def _spelt(values: pa.Array, rows: np.ndarray) -> np.ndarray:
    """Returns some cells as text, in which NaN equals NaN."""
    return np.array([*map(repr, values.take(rows).to_pylist())], object)
