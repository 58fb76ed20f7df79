"""Which rows of an embedding table the event batches look up, with no padding."""

from typing import NamedTuple

import numpy as np

from movielens_fractal.batches import embeddings
from movielens_fractal.batches.columns import Choice
from movielens_fractal.batches.embeddings import Table
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations.arrays import Int64s
from movielens_fractal.foundations.schema import TIMESTAMP, Carried


class Bags(NamedTuple):
    """One feature of some events. Event k looks up `rows[indptr[k]:indptr[k + 1]]`."""

    rows: np.ndarray
    indptr: Int64s


class Use(NamedTuple):
    """A table, and the length of the histories that look it up, if any do."""

    plan: Plan
    table: Table
    length: int | None

    def lookups(self, numbers: Int64s) -> dict[str, Bags]:
        """Returns each of the table's features, for the train events with these numbers."""
        train, table = self.plan.splits["train"], self.table
        if TIMESTAMP not in train.schema:
            events = train.interactions(numbers)
        else:
            events = train.events(numbers, (TIMESTAMP,) if self.length else ())
        features = {}
        if table.of != "event":  # the event's own columns may be its outcome
            ids = events.users if table.of == "user" else events.items
            features[table.name] = self._bags(ids, {}, np.arange(len(ids) + 1))
        if self.length and table.in_histories:
            wanted = (table.column,) if table.column and table.of == "event" else ()
            draft = train.draft_earlier(numbers, events, self.length)
            earlier = train.written(events.users, draft, wanted)
            features[table.in_histories] = self._bags(earlier.items, earlier.carried, draft.indptr)
        return features

    def _bags(self, ids: np.ndarray, carried: Carried, indptr: Int64s) -> Bags:
        """`ids` are the users or the items that the table's column belongs to."""
        table, column = self.table, self.table.column
        if column is None:
            return Bags(ids, indptr)
        if column.of == "event":
            return Bags(table.rows_of(carried[column]), indptr)
        cells = self.plan.source.tables[column.of][column]
        values, sizes = cells.of_rows(self.plan.table_rows(column.of, ids))
        if sizes is not None:
            indptr = np.append(0, np.cumsum(sizes))[indptr]
        return Bags(table.rows_of(values), indptr)


def of_event_batches(plan: Plan, length: int | None, features: list[str] | None) -> list[Use]:
    """Returns the tables that event batches with these arguments look up."""
    choice = Choice.of(plan, features=features)
    given = {None, *choice.items, *choice.users, *(choice.history if length else ())}
    return [
        Use(plan, table, length if table.in_histories else None)
        for table in embeddings.tables(plan)
        if table.column in given
    ]
