"""The order in which periods of time follow one another, and each is shuffled."""

import bisect
import functools
from collections.abc import Callable

import numpy as np

from movielens_fractal.errors import Error
from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.arrays import Int32s, Int64s
from movielens_fractal.foundations.compiler import kernel
from movielens_fractal.foundations.randomness import hashed, low_bits, permute_all

_TABLES_KEPT = 16  # periods whose table of blocks is remembered
_STARTS_KEPT = 4096


def of_windows(
    times: Int64s, ticks: int, begins: Int32s, counts: Int32s
) -> Callable[[int, Int64s], Int64s]:
    """Returns the order of blocks that each keep a circular range of the spots.

    The spots are sorted by period, and ascend within one. So a block also keeps a circular range
    of each period's, which two searches find.
    """
    wraps, ends = np.divmod(begins.astype(np.int64) + counts, len(times))
    ends, offsets = ends.astype(np.int32), np.cumsum(counts, dtype=np.int64) - counts
    all_spots, bounds = _by_period(times, ticks)
    copies = np.zeros(len(times), np.int32)  # first their changes from each spot to the next
    np.add.at(copies, begins, 1)
    np.add.at(copies, ends, -1)
    copies[0] += wraps.sum()
    starts = np.zeros(len(bounds), np.int64)  # in the epoch
    _add_up(np.cumsum(copies, out=copies), all_spots, bounds, starts)

    @functools.lru_cache(_TABLES_KEPT)
    def table(period: int) -> tuple[Int32s, Int64s, Int64s]:
        """Returns a period's spots; each block's first among them; and the events before it."""
        spots = all_spots[bounds[period] : bounds[period + 1]]
        firsts = np.searchsorted(spots, begins)
        sizes = np.searchsorted(spots, ends) + wraps * len(spots) - firsts
        return spots, firsts, np.cumsum(sizes) - sizes

    def order(key: int, positions: Int64s) -> Int64s:
        (at, found), done = np.empty((2, len(positions)), np.int64), 0
        while done < len(positions):
            period = int(np.searchsorted(starts, positions[done], side="right")) - 1
            start, stop = starts[period : period + 2].tolist()
            own = slice(done, done := done + stop - int(positions[done]))
            own_key = randomness.hashes(key, np.array([period]))[0]
            numbers = randomness.permuted(own_key, stop - start, positions[own] - start)
            spots, firsts, before = table(period)
            at[own] = k = np.searchsorted(before, numbers, side="right") - 1
            found[own] = spots.take(firsts[k] + numbers - before[k], mode="wrap")
        return offsets[at] + (found - begins[at]) % len(times)

    return order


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


def of_copies(
    times: Int64s, ticks: int, spots: Int32s, delays: Int64s
) -> Callable[[int, Int64s], Int64s]:
    """Returns the order of copies of the source that are each later by a delay, which ascend.

    `spots` is in time order, so a copy has one range of it in a period. There may be millions of
    periods and of copies, so nothing is worked out for any period but those that are asked for.
    """
    periods = range(times[spots[0]] // ticks, (times[spots[-1]] + delays[-1]) // ticks + 1)

    @functools.lru_cache(_STARTS_KEPT)
    def start(period: int) -> int:
        return _count_before(times, spots, delays, period * ticks, np.empty_like(delays))

    def order(key: int, positions: Int64s) -> Int64s:
        if len(found := positions.copy()):
            period = periods[bisect.bisect_right(periods, found[0], key=start) - 1]
            spare = np.empty((3, len(delays)), np.int64)
            _walk(times, spots, delays, ticks, key, period, found, spare)
        return found

    return order


@kernel
def _count_before(times: Int64s, spots: Int32s, delays: Int64s, moment: int, counts: Int64s) -> int:
    """Counts each copy's events before a moment, and all. A copy's count is near the last one's."""
    total, high = 0, len(spots)
    for copy in range(len(delays)):
        limit, step = moment - delays[copy], 1
        while high >= step and times[spots[high - step]] >= limit:
            high, step = high - step, 2 * step
        low = max(high - step + 1, 0)
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if times[spots[middle]] < limit else (low, middle)
        counts[copy], total = high, total + high
    return total


@kernel
def _walk(
    times: Int64s,
    spots: Int32s,
    delays: Int64s,
    ticks: int,
    key: int,
    period: int,
    positions: Int64s,
    spare: Int64s,
) -> None:
    """Replaces consecutive positions, the first of which is in `period`, with their events."""
    begins, ends, through, done = spare[0], spare[1], spare[2], 0
    start = _count_before(times, spots, delays, period * ticks, begins)
    while done < len(positions):
        stop = _count_before(times, spots, delays, (period + 1) * ticks, ends)
        size, following = 0, 2**63 - 1
        for copy in range(len(delays)):
            through[copy] = size = size + ends[copy] - begins[copy]
            if ends[copy] < len(spots):
                following = min(following, times[spots[ends[copy]]] + delays[copy])
        own = positions[done : done + stop - positions[done]]
        for t in range(len(own)):
            own[t] -= start
        permute_all(own, size, low_bits(size), np.int64(hashed(key, period)))
        for t in range(len(own)):
            copy, left = 0, len(delays)
            while left > 1:  # with no branch to mispredict
                half = left >> 1
                copy, left = copy + half * (through[copy + half - 1] <= own[t]), left - half
            own[t] = copy * len(spots) + spots[ends[copy] - (through[copy] - own[t])]
        begins, ends, start, period, done = ends, begins, stop, following // ticks, done + len(own)
