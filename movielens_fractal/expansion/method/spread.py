"""Natural growth: how the copies are spread in time, so that day and night stay as they are."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.arrays import Int64s

HOUR, DAY, WEEK = 3600, 86_400, 7 * 86_400
_LEAST_FOR_WEEKS = 100_000  # events; with fewer, copies a week apart would repeat items in a day


class Spread(NamedTuple):
    """All three are in the timestamps' unit."""

    width: int  # the copies' delays are evenly spaced over this
    step: int  # and rounded down to a multiple of this: a week, a day, or 1
    jitter: int  # and each is then moved at random within a window of this length

    @classmethod
    def of(cls, times: Int64s, per_second: Fraction | None) -> "Spread":
        """Reads train's times. `per_second` is how many of their unit make a second, if known.

        The earliest and the latest hundredth count for nothing, nor ever does a single time.
        """
        count = len(times)
        margin = min(max((count + 49) // 100, 1), (count - 1) // 2)
        places = [margin, count // 2, count - 1 - margin]
        first, middle, last = np.partition(times, places)[places].tolist()
        width = (last - first) // 3
        if per_second is None:
            return cls(width, 1, 0)
        hour, day, week = (int(seconds * per_second) for seconds in (HOUR, DAY, WEEK))
        midnights = [(middle + summer_time) % day for summer_time in (-hour, 0, hour)]
        are_dates = count - np.count_nonzero(np.isin(times % day, midnights)) <= margin
        step = week if width >= 8 * week and count >= _LEAST_FOR_WEEKS else day
        return cls(width, step, 0 if are_dates else hour)

    def delays(self, copies: int, key: int) -> Int64s:
        """Returns how much later each copy is, in ascending order and centred on zero."""
        numbers = np.arange(copies)
        if copies == 1:
            return numbers
        apart, remainder = divmod(self.width, copies)  # as copies * width may overflow
        steps = (numbers * apart + numbers * remainder // copies) // self.step
        shares = randomness.hashes(key, numbers) >> 16  # an hour may have 42 bits
        jitters = (shares * self.jitter >> 16) - self.jitter // 2
        return np.sort((steps - steps[copies // 2]) * self.step + jitters)
