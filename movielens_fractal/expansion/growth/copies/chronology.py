"""The events of copies in time order. At one instant they go by copy, and then by spot."""

import functools
from collections.abc import Callable

import numpy as np
from numpy import uint32 as u32

from movielens_fractal.expansion.kernels import periods
from movielens_fractal.expansion.listing.chronology import Chronology
from movielens_fractal.expansion.listing.rows import Interactions
from movielens_fractal.foundations.arrays import Int32s, Int64s
from movielens_fractal.foundations.compiler import kernel
from movielens_fractal.foundations.schema import Schema

_EVENTS_AT_ONCE, _LEAST_FOR_A_COPY = 1 << 18, 8
_LEAST_DIGIT_BITS = 10


class OfCopies(Chronology):
    """Each copy is in time order already, so a piece merges one range of each."""

    def __init__(
        self,
        times: Int64s,
        spots: Int32s,
        delays: Int64s,
        numbered: Callable[[Int64s, Schema], Interactions],
    ) -> None:
        """`spots` puts the source's `times` in order, and `numbered` is `Split.events`."""
        self._times, self._spots, self._delays, self._numbered = times, spots, delays, numbered
        self.size = len(spots) * len(delays)
        self.step = max(_EVENTS_AT_ONCE, _LEAST_FOR_A_COPY * len(delays))
        self._before = functools.lru_cache(8)(self._counts_before)  # a piece ends as one begins

    def _counts_through(self, time: int) -> Int64s:
        counts = np.empty_like(self._delays)
        periods.count_through(self._times, self._spots, self._delays, 1, time, counts)
        return counts

    def first_from(self, time: int) -> tuple[int, int | None]:
        counts = self._counts_through(time - 1)
        has_more = counts < len(self._spots)
        following = self._times[self._spots[counts[has_more]]] + self._delays[has_more]
        return int(counts.sum()), int(following.min()) if len(following) else None

    def _counts_before(self, place: int, first: int, last: int) -> Int64s:
        """Returns each copy's events before a place, whose time is from `first` to `last`."""
        earlier, through = self._counts_through(first - 1), self._counts_through(last)
        while first < last and earlier.sum() < place < through.sum():
            middle = (first + last) // 2
            counts = self._counts_through(middle)
            if counts.sum() <= place:
                first, earlier = middle + 1, counts
            else:
                last, through = middle, counts
        tied = through - earlier
        return earlier + np.clip(place - earlier.sum() - (np.cumsum(tied) - tied), 0, tied)

    def events(self, start: int, stop: int, span: tuple[int, int], wanted: Schema) -> Interactions:
        begins, ends = self._before(start, *span), self._before(stop, *span)
        numbers, times = np.empty((2, stop - start), np.int64)
        periods.list_ranges(self._times, self._spots, self._delays, begins, ends, numbers, times)
        return self._numbered(_sorted_by(times, numbers), wanted)


def _sorted_by(times: Int64s, numbers: Int64s) -> Int64s:
    """Returns the numbers in the stable order of their times, which it spoils.

    It is a radix sort with about as many buckets as events, so a day's seconds take one pass.
    """
    times -= times.min()
    bits = max(len(times).bit_length(), _LEAST_DIGIT_BITS)
    left = int(times.max()).bit_length()
    while left > 0:
        counts = np.zeros(1 << min(bits, left), np.int32)
        left -= bits
        moved = np.empty(len(times) if left > 0 else 0, np.int64), np.empty_like(numbers)
        _sort_by_last_digit(times, numbers, bits, counts, *moved)
        times, numbers = moved
    return numbers


@kernel
def _sort_by_last_digit(
    times: Int64s, numbers: Int64s, bits: int, counts: Int32s, rests: Int64s, moved: Int64s
) -> None:
    """Writes the numbers in their new order, and if there is room, the times' other digits."""
    mask, at = len(counts) - 1, 0
    for time in times:
        counts[u32(time & mask)] += 1
    for digit in range(len(counts)):
        counts[digit], at = at, at + counts[digit]
    for t in range(len(times)):
        bucket = u32(times[t] & mask)
        at, counts[bucket] = counts[bucket], counts[bucket] + 1
        moved[u32(at)] = numbers[t]
        if len(rests):
            rests[u32(at)] = times[t] >> bits
