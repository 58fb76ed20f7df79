"""Listings that are made of others."""

import numpy as np

from movielens_fractal.expansion.kernels import time_order
from movielens_fractal.expansion.kernels.stretches import copy, copy_columns
from movielens_fractal.expansion.listing.rows import Draft
from movielens_fractal.expansion.listing.split import ALL, Listing
from movielens_fractal.foundations.arrays import Bools, Int64s
from movielens_fractal.foundations.schema import RATING, TIMESTAMP, Carried


class Context(Listing):
    """A split together with what comes before it: in a test, validation events are known too."""

    def __init__(self, early: Listing, late: Listing) -> None:
        self._parts = early, late
        self.shape, self.schema, self.row_blocks = early.shape, early.schema, early.row_blocks
        self.size, self.row_sizes = early.size + late.size, early.row_sizes + late.row_sizes
        self.has_like_rows = early.has_like_rows

    def occupied(self, i: int) -> Bools:
        return self._parts[0].occupied(i) | self._parts[1].occupied(i)

    def draft(self, users: Int64s) -> Draft:
        return self._merged(users, [x.draft(users) for x in self._parts], ALL, by_time=False)

    def draft_histories(
        self, users: Int64s, limit: int = ALL, before: Int64s | None = None
    ) -> Draft:
        """One history's validation events may precede another's train events."""
        drafts = [x.draft_histories(users, limit, before) for x in self._parts]
        return self._merged(users, drafts, limit, by_time=True)

    def _merged(self, users: Int64s, drafts: list[Draft], limit: int, by_time: bool) -> Draft:
        sizes = np.minimum(np.diff(drafts[0].indptr + drafts[1].indptr), limit)
        indptr = np.append(0, np.cumsum(sizes))

        def write(items: np.ndarray, out: Carried) -> None:
            wanted = tuple({*out, TIMESTAMP} if by_time else out)
            parts = [self.written(users, draft, wanted) for draft in drafts]
            times = [x.carried[TIMESTAMP] if by_time else np.empty(0, np.int64) for x in parts]
            by_part = time_order.merge_two(times, [x.indptr for x in parts], indptr)
            for rows, stretches in zip(parts, by_part, strict=True):
                copy(stretches, rows.items, items, None)
                copy_columns(stretches, rows.carried, out, None)

        return Draft(indptr, write)


class Distinct(Listing):
    """Lists the latest of a user's events with each item. Sizes and histories are of all events."""

    def __init__(self, events: Listing) -> None:
        self._events = events
        self.shape, self.schema, self.size = events.shape, events.schema, events.size
        self.row_sizes, self.row_blocks = events.row_sizes, events.row_blocks
        self.has_like_rows = events.has_like_rows

    def occupied(self, i: int) -> Bools:
        return self._events.occupied(i)

    def draft_histories(
        self, users: Int64s, limit: int = ALL, before: Int64s | None = None
    ) -> Draft:
        return self._events.draft_histories(users, limit, before)

    def draft(self, users: Int64s) -> Draft:
        rows = self._events.rows_of(users, (RATING,) if RATING in self.schema else ()).distinct()

        def write(items: np.ndarray, out: Carried) -> None:
            items[:] = rows.items
            for attribute, values in out.items():
                values[:] = rows.carried[attribute]

        return Draft(rows.indptr, write)
