"""`Split`, which a way to grow makes of each split, and `Listing`, which merged splits are too.

Their methods trust their arguments, and run on the caller's thread.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from movielens_fractal.expansion.kernels.time_order import Skip
from movielens_fractal.expansion.kernels.training import Sampler
from movielens_fractal.expansion.listing.chronology import Chronology
from movielens_fractal.expansion.listing.roster import Roster
from movielens_fractal.expansion.listing.rows import Draft, Interactions, Rows
from movielens_fractal.expansion.listing.shape import Shape
from movielens_fractal.foundations.arrays import Bools, Int64s
from movielens_fractal.foundations.schema import TIMESTAMP, Schema, empty

ALL = 2**62  # events, as a limit

# From an epoch's key and a range of positions in it to the numbers of the events there.
Order = Callable[[int, int, int], Int64s]


class Listing(Protocol):
    """Answers the first question: what are the items of these users?"""

    shape: Shape
    schema: Schema  # what each interaction carries
    size: int
    row_sizes: Int64s  # the interactions of each block row
    row_blocks: Int64s  # and its blocks that have any
    has_like_rows: bool  # whether `occupied` is the same for every block row

    def draft(self, users: Int64s) -> Draft:
        """Counts the items of any users, which go by block and then in the source's order."""

    def draft_histories(
        self, users: Int64s, limit: int = ALL, before: Int64s | None = None
    ) -> Draft:
        """Counts the latest events of any users before any times, which go oldest first."""

    def occupied(self, i: int) -> Bools:
        """Tells which users of a block row have an item, at a fraction of the cost of `draft`."""

    def roster(self) -> Roster:
        """Returns the users who have an item."""
        if self.has_like_rows:
            return Roster(self.occupied, 1, self.shape.height, copies=self.shape.m)
        return Roster(self.occupied, self.shape.m, self.shape.height)

    def written(self, users: Int64s, draft: Draft, wanted: Schema) -> Rows:
        size = draft.indptr[-1]
        rows = Rows(users, draft.indptr, np.empty(size, self.shape.dtype), empty(wanted, size))
        draft.write(rows.items, rows.carried)
        return rows

    def rows_of(self, users: Int64s, wanted: Schema = ()) -> Rows:
        return self.written(users, self.draft(users), wanted)

    def rows(self, start: int, stop: int, wanted: Schema = ()) -> Rows:
        return self.rows_of(np.arange(start, stop), wanted)

    def histories(self, users: Int64s, limit: int = ALL, before: Int64s | None = None) -> Rows:
        return self.written(users, self.draft_histories(users, limit, before), self.schema)

    def records(self, start: int, stop: int) -> Rows:
        """Returns users as they are stored: in time order, if there are timestamps."""
        if TIMESTAMP in self.schema:
            return self.histories(np.arange(start, stop))
        return self.rows(start, stop, self.schema)


class Split(Listing, Protocol):
    """One split of an expansion."""

    counting_cost: int  # about how many entries `item_counts` goes through
    history_width: int  # a user has one source user's history in each range of so many items
    history_cost: int = 0  # and `draft_histories`, for a user, besides those that it gives

    def draft_histories(
        self,
        users: Int64s,
        limit: int = ALL,
        before: Int64s | None = None,
        skip: Skip | None = None,
    ) -> Draft:
        """Counts users' latest events before any times, but for the last few that `skip` gives."""

    def interactions(self, numbers: Int64s, wanted: Schema = ()) -> Interactions:
        """The second question: what is interaction t?"""

    def events(self, numbers: Int64s, wanted: Schema = ()) -> Interactions:
        """Returns the events with these numbers, which are those that `by_period` gives."""

    def draft_earlier(self, numbers: Int64s, events: Interactions, limit: int) -> Draft:
        """Counts the histories before the events with these numbers, where that is quicker."""
        return self.draft_histories(events.users, limit, events.carried[TIMESTAMP])

    def by_period(self, ticks: int) -> Order:
        """Returns the order in which periods of this length follow one another, each shuffled."""

    def chronology(self) -> Chronology:
        """Returns the events in time order."""

    def contains(self, users: Int64s, items: Int64s) -> Bools:
        """The third question: has user u item v?"""

    def sampler(self, barred: Sequence[Any], negatives: str) -> Sampler:
        """Returns a sampler of the items that a user has in none of the `barred` splits.

        It is asked of train, from which it also takes the positives and popular items.
        """

    def origins(self, users: Int64s, items: Int64s) -> tuple[np.ndarray, np.ndarray]:
        """Returns the source's row and column that pairs are copies of."""

    def source_items(self, items: np.ndarray) -> np.ndarray:
        """Returns the source's item behind each of a vector. With dropout, that is user 0's."""

    def block(self, i: int, j: int, wanted: Schema) -> Rows:
        """Returns one block, with its rows and columns counted from 0."""

    def item_counts(self) -> Int64s:
        """Returns how many interactions each item has. It works on all threads."""
