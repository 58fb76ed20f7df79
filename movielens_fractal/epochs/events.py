"""The order of a split's events in an epoch: one global shuffle, or period by period."""

import functools
from typing import Protocol

import numpy as np

from movielens_fractal.errors import Error
from movielens_fractal.expansion.kernels import locate
from movielens_fractal.expansion.split import Split
from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.arrays import Int32s, Int64s
from movielens_fractal.foundations.compiler import kernel

_TABLES_KEPT = 16  # periods whose table of blocks is remembered


class Order(Protocol):
    def find(self, key: int, positions: Int64s) -> tuple[Int32s, Int32s]:
        """Returns the block and the entry at consecutive positions of the epoch with this key.

        With whole histories, a row's entries and its spots are the same range, and these are spots.
        """


class Shuffled:
    def __init__(self, split: Split) -> None:
        self._split = split

    def find(self, key: int, positions: Int64s) -> tuple[Int32s, Int32s]:
        split, (blocks, entries) = self._split, np.empty((2, len(positions)), np.int32)
        numbers = randomness.permuted(key, split.size, positions)
        locate.locate(split.layout, split.index, numbers, blocks, entries)
        return blocks, entries


class ByPeriod:
    """Periods come in time order, and each is shuffled.

    The source's spots are sorted by period, and ascend within one. A block keeps a circular range
    of all spots, and so also of each period's, which two searches find.
    """

    def __init__(self, split: Split, ticks: int) -> None:
        assert split.timeline is not None
        layout, size = split.layout, split.layout.drop.size
        self._live, self._begins = split.live, layout.begins[split.live]
        ends = self._begins.astype(np.int64) + layout.counts[split.live]
        self._wraps, self._ends = ends // size, (ends % size).astype(np.int32)
        self._spots, self._bounds = _by_period(split.timeline.times, ticks)
        copies = np.zeros(size, np.int32)  # first their changes from each spot to the next
        np.add.at(copies, self._begins, 1)
        np.add.at(copies, self._ends, -1)
        copies[0] += self._wraps.sum()
        self._starts = np.zeros(len(self._bounds), np.int64)  # in the epoch
        _add_up(np.cumsum(copies, out=copies), self._spots, self._bounds, self._starts)
        self._table = functools.lru_cache(_TABLES_KEPT)(self._blocks_of)

    def _blocks_of(self, period: int) -> tuple[Int32s, Int64s, Int64s]:
        """Returns a period's spots; each block's first among them; and its first event's number."""
        spots = self._spots[self._bounds[period] : self._bounds[period + 1]]
        firsts, ends = np.searchsorted(spots, self._begins), np.searchsorted(spots, self._ends)
        counts = ends + self._wraps * len(spots) - firsts
        return spots, firsts, np.cumsum(counts) - counts

    def find(self, key: int, positions: Int64s) -> tuple[Int32s, Int32s]:
        (blocks, found), done = np.empty((2, len(positions)), np.int32), 0
        while done < len(positions):
            period = int(np.searchsorted(self._starts, positions[done], side="right")) - 1
            start, stop = self._starts[period : period + 2].tolist()
            own = slice(done, done := done + stop - int(positions[done]))
            own_key = randomness.hashes(key, np.array([period]))[0]
            numbers = randomness.permuted(own_key, stop - start, positions[own] - start)
            spots, firsts, offsets = self._table(period)
            at = np.searchsorted(offsets, numbers, side="right") - 1
            blocks[own] = self._live[at]
            found[own] = spots.take(firsts[at] + numbers - offsets[at], mode="wrap")
        return blocks, found


def _by_period(times: Int64s, ticks: int) -> tuple[Int32s, Int64s]:
    """Returns the spots in the order of their periods, and where each of those starts."""
    keys = times // ticks
    first, last = int(keys.min()), int(keys.max())
    if last - first >= 2**31:
        raise Error(f"period cuts the source's time into {last - first:,} parts; make it longer")
    _pack(keys, first)
    keys.sort()
    spots = keys.astype(np.int32)
    keys >>= 32
    return spots, np.concatenate([[0], np.flatnonzero(keys[1:] != keys[:-1]) + 1, [len(keys)]])


@kernel
def _pack(periods: Int64s, first: int) -> None:
    """Makes one number of each period and its spot, as numbers sort far faster than indices."""
    for spot in range(len(periods)):
        periods[spot] = (periods[spot] - first) << 32 | spot


@kernel
def _add_up(copies: Int32s, spots: Int32s, bounds: Int64s, starts: Int64s) -> None:
    total = 0
    for period in range(1, len(bounds)):
        for spot in spots[bounds[period - 1] : bounds[period]]:
            total += copies[np.uint32(spot)]
        starts[period] = total
