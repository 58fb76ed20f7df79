"""The embedding tables that a model of some data has, and which features look up their rows."""

import re
from typing import NamedTuple

import numpy as np

from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations.schema import Attribute

_NAME_OF_IDS = re.compile(r"(?i:[ _.]ids?)$|[a-z]I[dD]s?$")  # as in artist_id and artistId
_MOST_ROWS = 2**31


class Table(NamedTuple):
    """The table of the users, of the items, or of a column of text or ids."""

    name: str  # also that of the feature which an event itself has
    rows: int
    of: str  # what the ids belong to: the "event", the "item" or the "user"
    in_histories: str | None  # the name of the feature which its earlier events have
    column: Attribute | None = None
    ranked: np.ndarray | None = None  # the distinct ids, if they cannot be rows themselves

    def rows_of(self, values: np.ndarray) -> np.ndarray:
        """Returns the row that each of a feature's values looks up. A gap counts as the id 0."""
        ids = _whole(values)
        return ids if self.ranked is None else np.searchsorted(self.ranked, ids)


def tables(plan: Plan) -> list[Table]:
    """Returns the tables of the users and the items, and one for each column of text or ids."""
    return [
        Table("user_id", plan.shape.num_users, "user", None),
        Table("item_id", plan.shape.num_items, "item", "item_ids"),
        *(_of_column(plan, column) for column in plan.attributes.values() if _has_ids(column)),
    ]


def _has_ids(column: Attribute) -> bool:
    """True for the codes of text, for a name such as artist_id, and for lists of integers."""
    if column.words:
        return True
    if column.width is not None and "int" in (column.stands_for or column.dtype):
        return True
    return column.dtype != "bool" and bool(_NAME_OF_IDS.search(column.name))


def _of_column(plan: Plan, column: Attribute) -> Table:
    """An id is its own row, unless some are negative or huge, as hashes are."""
    in_histories = None if column.of == "user" else column.in_histories
    table = Table(column.name, len(column.words), column.of, in_histories, column)
    if column.words:
        return table
    if column.of == "event":
        parts = list(plan.source.carried[column].values())
    else:
        parts = [plan.source.tables[column.of][column].values]
    ids = np.concatenate([[0], *map(_whole, parts)])
    if ids.min() >= 0 and ids.max() < _MOST_ROWS:
        return table._replace(rows=int(ids.max()) + 1)
    ranked = np.unique(ids)
    return table._replace(rows=len(ranked), ranked=ranked)


def _whole(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind != "f":
        return values
    return np.nan_to_num(values, posinf=0, neginf=0).clip(-(2.0**62), 2.0**62).astype(np.int64)
