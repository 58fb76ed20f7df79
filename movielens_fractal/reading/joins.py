"""Joining a table of items or users to the ids of a log."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from movielens_fractal.config.columns import check_distinct
from movielens_fractal.errors import Error
from movielens_fractal.foundations.cells import Cells
from movielens_fractal.foundations.schema import Attribute
from movielens_fractal.reading.formats import arrow
from movielens_fractal.reading.roles.table_columns import Naming
from movielens_fractal.reading.values import attributes

_MANY_MISSING = 0.05  # of the log's ids; the two sides may then spell them differently


class Join(NamedTuple):
    """A table, by one column of ids."""

    naming: Naming
    key: int  # that column's position
    row_of: dict[str, int]
    columns: dict[str, pa.Array]  # as `attributes.typed` gives them, or lists of such
    notes: list[str]
    fault: Error | None  # of its ids, such as one that comes twice

    @property
    def role(self) -> str:
        return self.naming.role

    def rows(self, ids: np.ndarray) -> np.ndarray:
        """Returns the row of each id, or -1."""
        return np.array([self.row_of.get(str(id), -1) for id in ids.tolist()])

    def aligned(self, ids: np.ndarray) -> tuple[dict[Attribute, Cells], list[str]]:
        """Returns the columns with a row for each of the source's ids, and the notes on them."""
        rows, field = self.rows(ids), f"{self.role}_table"
        if not (known := rows >= 0).any():
            example = next(iter(self.row_of), "")
            raise Error(
                f"{field} matches no {self.role} of the source: it has ids such as "
                f"{example!r}, and the source such as {str(ids[0])!r}. If another "
                f"column holds them, call it 'id' in {self.role}_columns=."
            )
        notes = [*self.notes, *([] if known.all() else [self._misses(ids, known)])]
        own = rows[known]
        found = dict(_cells(x, y.take(own), known, self.role) for x, y in self.columns.items())
        return found, [f"{field}: {note}" for note in notes]

    def _misses(self, ids: np.ndarray, known: np.ndarray) -> str:
        lacking = ids[~known]
        note = f"{len(lacking):,} of {len(ids):,} {self.role}s are not in it, and get 0 or NaN"
        if len(lacking) < _MANY_MISSING * len(ids):
            return note
        used = set(map(str, ids[known].tolist()))
        other = next((id for id in self.row_of if id not in used), next(iter(self.row_of)))
        return f"{note}. It lacks ids such as {str(lacking[0])!r}, and has such as {other!r}."


def only_one(joins: Sequence[Join], ids: np.ndarray) -> Join:
    """Returns the first join that finds any of a log's ids, unless another has as good a claim."""
    if len(joins) == 1:
        return joins[0]
    rows = [join.rows(ids) for join in joins]
    counts = [np.count_nonzero(x >= 0) for x in rows]
    first = next((k for k, count in enumerate(counts) if count), 0)
    rivals = [
        join
        for join, its_rows, count in zip(joins, rows, counts, strict=True)
        if not join.fault and 2 * count >= counts[first] and (its_rows != rows[first]).any()
    ]
    if fault := joins[first].fault:
        options = " or ".join(join.naming.option(join.key) for join in rivals)
        raise (
            Error(f"{fault} If another column holds the ids, pass {options}.") if rivals else fault
        )
    if rivals:
        naming, keys = joins[0].naming, [join.key for join in (joins[first], *rivals)]
        names = " or by ".join(repr((naming.header or ())[at]) for at in keys)
        raise Error(
            f"{naming.role}_table could be joined by {names}. "
            f"Pass {' or '.join(map(naming.option, keys))}."
        )
    return joins[first]


def check_names(carry: Sequence[str], joins: Sequence[Join]) -> None:
    """Raises if a table's column has a name that batches, `carry` or another table have taken."""
    names = [(name, "carry") for name in carry]
    for join in joins:
        option = join.naming.option(join.key, taken=[name for name, _ in names])
        names += [(name, f"{join.role}_table") for name in join.columns]
        check_distinct(names, f"Rename it, as with {option}")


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
