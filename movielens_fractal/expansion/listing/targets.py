"""Which one of a user's held-out events a next-item model is tested on."""

from typing import NamedTuple

import numpy as np

from movielens_fractal.expansion.listing.rows import Rows, picking_key
from movielens_fractal.expansion.listing.split import Split
from movielens_fractal.foundations.arrays import Bools, Int64s
from movielens_fractal.foundations.compiler import allocating, kernel
from movielens_fractal.foundations.randomness import below, hashed
from movielens_fractal.foundations.schema import TIMESTAMP


def any_one(held: Rows, seed: int, among: Bools | None = None) -> Rows:
    """Returns one seeded event of each user who has any, or any of those that are marked."""
    among = np.ones(len(held.items), bool) if among is None else among
    return held.take(*_choose(picking_key(seed), held.users, held.indptr, among))


@allocating
def _choose(key: int, users: Int64s, indptr: Int64s, among: Bools) -> tuple[Int64s, Int64s]:
    """Returns the indptr of the chosen events, and their indices. It picks as `Rows.pick` does."""
    their_indptr, chosen = np.empty(len(indptr), np.int64), np.empty(len(users), np.int64)
    their_indptr[0] = count = 0
    for k in range(len(users)):
        marked = 0
        for t in range(indptr[k], indptr[k + 1]):
            marked += among[t]
        left = below(hashed(key, users[k]), marked)
        for t in range(indptr[k], indptr[k + 1]):
            if among[t]:
                if left == 0:
                    chosen[count], count = t, count + 1
                left -= 1
        their_indptr[k + 1] = count
    return their_indptr, chosen[:count]


class Targets(NamedTuple):
    """Chooses among the held-out events of a split. Rows are in time order."""

    split: Split
    per_user: bool  # whether each source user's last events are held out, and not those after a cut
    seed: int  # chooses among events that tie

    def following(self, known: Rows, held: Rows) -> Rows:
        """Returns the held-out event that comes next after each user's known ones, if there is one.

        No known event is later, and no copy of it is known of anybody.
        """
        return any_one(held, self.seed, self._are_next(known, held))

    def ending(self, known: Rows, held: Rows) -> tuple[Rows, Rows]:
        """Returns the known events up to a target, and that target, for all with a held-out event.

        It is the event that comes next, or if the paper's dropout took that, the user's latest.
        """
        chosen, has_held = self._are_next(known, held), held.sizes > 0
        lacks_next = has_held & (held.select(chosen).sizes == 0)
        chosen[held.indptr[1:][lacks_next] - 1] = True
        target = any_one(held, self.seed, chosen)
        if lacks_next.any():
            ends = np.zeros(len(has_held), np.int64)
            ends[has_held] = target.carried[TIMESTAMP]
            known = known.select(known.carried[TIMESTAMP] <= np.repeat(ends, known.sizes))
        return known, target

    def _are_next(self, known: Rows, held: Rows) -> Bools:
        """Marks the held-out events that tie for being next."""
        is_next, width = np.zeros(len(held.items), bool), self.split.history_width
        events = [(x.indptr, x.items, x.carried[TIMESTAMP]) for x in (known, held)]
        _mark_next(events[0], events[1], self.per_user, width, is_next)
        return is_next


@kernel
def _mark_next(
    known: tuple[np.ndarray, ...],
    held: tuple[np.ndarray, ...],
    per_user: bool,
    history_width: int,
    is_next: Bools,
) -> None:
    """`known` and `held` each have an indptr, items and times."""
    (known_indptr, known_items, known_times), (indptr, items, times) = known, held
    for k in range(len(indptr) - 1):
        last, first = known_indptr[k + 1] - 1, -1
        if last < known_indptr[k]:
            continue
        for t in range(indptr[k], indptr[k + 1]):
            if per_user:  # those of the history that the user was last active in
                follows = items[t] // history_width == known_items[last] // history_width
            else:
                follows = times[t] >= known_times[last]
            if follows:
                first = t if first < 0 else first
                is_next[t] = times[t] == times[first]
