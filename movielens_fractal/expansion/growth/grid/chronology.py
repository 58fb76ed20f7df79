"""The events of a grid in time order. At one instant they go by spot, and then by block."""

import bisect
from collections.abc import Callable

import numpy as np
from numpy import uint32 as u32

from movielens_fractal.expansion.kernels.blueprint import Blueprint, keeps
from movielens_fractal.expansion.kernels.time_order import Timeline
from movielens_fractal.expansion.listing.chronology import Chronology
from movielens_fractal.expansion.listing.rows import Interactions
from movielens_fractal.foundations.arrays import Int32s
from movielens_fractal.foundations.compiler import kernel
from movielens_fractal.foundations.schema import Schema

_EVENTS_AT_ONCE, _MOST_PLACES_AT_ONCE = 1 << 18, 1 << 22


class OfBlocks(Chronology):
    """Each spot has a place for every block that keeps anything, and most of those are empty."""

    def __init__(
        self,
        blueprint: Blueprint,
        live: Int32s,
        timeline: Timeline,
        at: Callable[[Int32s, Int32s, Schema], Interactions],
    ) -> None:
        """`at` gives the events that some blocks have at some spots."""
        self._blueprint, self._live, self._timeline, self._at = blueprint, live, timeline, at
        self._spots = np.argsort(timeline.times, kind="stable").astype(np.int32)
        self.size = len(self._spots) * len(live)
        events = max(int(blueprint.counts.sum(dtype=np.int64)), 1)
        self.step = max(min(_EVENTS_AT_ONCE * self.size // events, _MOST_PLACES_AT_ONCE), 1)

    def first_from(self, time: int) -> tuple[int, int | None]:
        times = self._timeline.times
        count = bisect.bisect_left(self._spots, time, key=lambda spot: int(times[spot]))
        is_past_all = count * len(self._live) == self.size
        return count * len(self._live), None if is_past_all else int(times[self._spots[count]])

    def events(self, start: int, stop: int, span: tuple[int, int], wanted: Schema) -> Interactions:
        spots, blocks = np.empty((2, stop - start + 1), np.int32)
        tables = self._blueprint, self._live, self._spots, self._timeline.entries
        count = _list_kept(*tables, start, stop, spots, blocks)
        return self._at(spots[:count], blocks[:count], wanted)


@kernel
def _list_kept(
    blueprint: Blueprint,
    live: Int32s,
    in_order: Int32s,
    entries: Int32s,
    start: int,
    stop: int,
    spots: Int32s,
    blocks: Int32s,
) -> int:
    """With whole histories there are no `entries`, as a block keeps or drops a row's all alike."""
    count = 0
    for k in range(start // len(live), -(-stop // len(live))):
        spot, place = in_order[k], k * len(live)
        entry = entries[spot] if len(entries) else spot
        theirs = live[max(start - place, 0) : stop - place]
        is_kept = spots[count : count + len(theirs)]
        for t in range(len(theirs)):
            is_kept[t] = keeps(blueprint, entry, theirs[t])
        first = count
        for t in range(len(theirs)):
            blocks[u32(count)], count = theirs[t], count + is_kept[t]
        for t in range(first, count):
            spots[t] = spot
    return count
