"""Which one of a user's held-out events a next-item model is tested on."""

from typing import NamedTuple

import numpy as np

from movielens_fractal.expansion.listing.rows import Rows
from movielens_fractal.expansion.listing.split import Split
from movielens_fractal.foundations.arrays import Bools
from movielens_fractal.foundations.schema import TIMESTAMP


def any_one(held: Rows, seed: int) -> Rows:
    """Returns one seeded event of each user who has any."""
    chosen = np.zeros(len(held.items), bool)
    chosen[held.pick(seed)[held.sizes > 0]] = True
    return held.select(chosen)


class Targets(NamedTuple):
    """Chooses among the held-out events of a split. Rows are in time order."""

    split: Split
    per_user: bool  # whether each source user's last events are held out, and not those after a cut
    seed: int  # chooses among events that tie

    def following(self, known: Rows, held: Rows) -> Rows:
        """Returns the held-out event that comes next after each user's known ones, if there is one.

        No known event is later, and no copy of it is known of anybody.
        """
        return any_one(held.select(self._are_next(known, held)), self.seed)

    def ending(self, known: Rows, held: Rows) -> tuple[Rows, Rows]:
        """Returns the known events up to a target, and that target, for all with a held-out event.

        It is the event that comes next, or if the paper's dropout took that, the user's latest.
        """
        chosen, has_held = self._are_next(known, held), held.sizes > 0
        lacks_next = has_held & (held.select(chosen).sizes == 0)
        chosen[held.indptr[1:][lacks_next] - 1] = True
        target = any_one(held.select(chosen), self.seed)
        if lacks_next.any():
            ends = np.zeros(len(has_held), np.int64)
            ends[has_held] = target.carried[TIMESTAMP]
            known = known.select(known.carried[TIMESTAMP] <= np.repeat(ends, known.sizes))
        return known, target

    def _are_next(self, known: Rows, held: Rows) -> Bools:
        """Marks the held-out events that tie for being next."""
        has_past = np.repeat(known.sizes > 0, held.sizes)
        last_known = np.repeat(known.indptr[1:] - 1, held.sizes)[has_past]
        follows = np.zeros(len(held.items), bool)
        if self.per_user:  # those of the history that the user was last active in
            items = held.items[has_past], known.items[last_known]
            follows[has_past] = self.split.of_one_history(*items)
        else:
            times = held.carried[TIMESTAMP][has_past]
            follows[has_past] = times >= known.carried[TIMESTAMP][last_known]
        later = held.select(follows)
        later_times, firsts = later.carried[TIMESTAMP], np.repeat(later.indptr[:-1], later.sizes)
        follows[np.flatnonzero(follows)] = later_times == later_times[firsts]
        return follows
