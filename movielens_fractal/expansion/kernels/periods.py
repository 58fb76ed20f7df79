"""The order in which periods of time follow one another, and each is shuffled."""

import functools
from collections.abc import Callable

import numpy as np

from movielens_fractal.errors import Error
from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.arrays import Int32s, Int64s
from movielens_fractal.foundations.compiler import allocating, kernel
from movielens_fractal.foundations.randomness import hashed, low_bits, permute_all, permuted_range

_TABLES_KEPT = 16  # periods whose table of blocks is remembered
_ENDS_KEPT = 4096
_LATEST = 2**63 - 1


def of_windows(
    times: Int64s, ticks: int, begins: Int32s, counts: Int32s
) -> Callable[[int, int, int], Int64s]:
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

    def order(key: int, first: int, last: int) -> Int64s:
        blocks, chosen_spots = np.empty((2, last - first), np.int64)
        position = first
        while position < last:
            period = int(np.searchsorted(starts, position, side="right")) - 1
            start, stop = starts[period : period + 2].tolist()
            end, period_key = min(stop, last), randomness.hash_of(key, period)
            numbers = permuted_range(period_key, stop - start, position - start, end - start)
            (spots, firsts, before), at = table(period), slice(position - first, end - first)
            blocks[at] = k = np.searchsorted(before, numbers, side="right") - 1
            chosen_spots[at] = spots.take(firsts[k] + numbers - before[k], mode="wrap")
            position = end
        return offsets[blocks] + (chosen_spots - begins[blocks]) % len(times)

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
) -> Callable[[int, int, int], Int64s]:
    """Returns the order of copies of the source that are each later by a delay, which ascend.

    `spots` is in time order, so a copy has one range of it in a period. There may be millions of
    periods and of copies, so nothing is worked out for any period but those that are asked for.
    """
    first_period = (int(times[spots[0]]) + int(delays[0])) // ticks
    last_period = (int(times[spots[-1]]) + int(delays[-1])) // ticks

    @functools.lru_cache(_ENDS_KEPT)
    def end(period: int) -> int:
        """Returns the position in the epoch that follows a period's last event."""
        return count_through(times, spots, delays, ticks, period, np.empty_like(delays))

    def period_of(position: int) -> int:
        """Bisects by hand, as `bisect` takes no more than 2**63 periods."""
        low, high = first_period, last_period
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if position < end(middle) else (middle + 1, high)
        return low

    def order(key: int, start: int, stop: int) -> Int64s:
        if start == stop:
            return np.empty(0, np.int64)
        period = period_of(start)
        return _walk(times, spots, delays, ticks, key, period, period == first_period, start, stop)

    return order


@kernel
def count_through(
    times: Int64s, spots: Int32s, delays: Int64s, ticks: int, period: int, counts: Int64s
) -> int:
    """Counts each copy's events up to the end of a period, and returns their sum.

    A copy's count is near that of the copy before it, so the search gallops back from there.
    """
    last_instant = _LATEST if period >= _LATEST // ticks else (period + 1) * ticks - 1
    total, high = 0, len(spots)
    for copy in range(len(delays)):
        limit, step = min(last_instant, _LATEST + min(delays[copy], 0)) - delays[copy], 1
        while high >= step and times[spots[high - step]] > limit:
            high, step = high - step, 2 * step
        low = max(high - step + 1, 0)
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if times[spots[middle]] <= limit else (low, middle)
        counts[copy], total = high, total + high
    return total


@kernel
def list_ranges(
    times: Int64s,
    spots: Int32s,
    delays: Int64s,
    begins: Int64s,
    ends: Int64s,
    numbers: Int64s,
    their_times: Int64s,
) -> None:
    """Writes the number and the time of the events in each copy's range of `spots`."""
    at = 0
    for copy in range(len(delays)):
        for spot in spots[begins[copy] : ends[copy]]:
            numbers[at], their_times[at] = copy * len(spots) + spot, times[spot] + delays[copy]
            at += 1


@allocating
def _walk(
    times: Int64s,
    spots: Int32s,
    delays: Int64s,
    ticks: int,
    key: int,
    period: int,
    is_first_period: bool,
    first: int,
    last: int,
) -> Int64s:
    """Returns the events at the positions from `first`, which is in `period`, up to `last`."""
    positions, spare = np.empty(last - first, np.int64), np.zeros((3, len(delays)), np.int64)
    for t in range(len(positions)):
        positions[t] = first + t
    begins, ends, through = spare[0], spare[1], spare[2]
    start = 0 if is_first_period else count_through(times, spots, delays, ticks, period - 1, begins)
    done = 0
    while done < len(positions):
        stop = count_through(times, spots, delays, ticks, period, ends)
        size, next_time = 0, _LATEST
        for copy in range(len(delays)):
            size += ends[copy] - begins[copy]
            through[copy] = size
            if ends[copy] < len(spots):
                next_time = min(next_time, times[spots[ends[copy]]] + delays[copy])
        in_period = positions[done : done + stop - positions[done]]
        for t in range(len(in_period)):
            in_period[t] -= start
        permute_all(in_period, size, low_bits(size), np.int64(hashed(key, period)))
        for t in range(len(in_period)):
            copy, left = 0, len(delays)
            while left > 1:
                half = left >> 1
                copy = copy + half if through[copy + half - 1] <= in_period[t] else copy
                left -= half
            in_period[t] = copy * len(spots) + spots[ends[copy] - (through[copy] - in_period[t])]
        begins, ends = ends, begins
        start, period = stop, next_time // ticks
        done += len(in_period)
    return positions
