"""A split at one time for everyone: `test_from`, `validation_from` and `gap`."""

import datetime
import math
from fractions import Fraction
from typing import Any

import numpy as np

from movielens_fractal.config import Config
from movielens_fractal.errors import Error
from movielens_fractal.source import time_units
from movielens_fractal.source.holdout import GAP, TEST, TRAIN, VALIDATION

_EPOCH = datetime.datetime(1970, 1, 1)


class Clock:
    """A source's times, in the unit in which its cuts are given."""

    def __init__(self, times: np.ndarray, date_unit: str | None, given: str | None) -> None:
        self.times: np.ndarray
        self._words: str | None
        self.times, self._words = (
            time_units.as_integers(times, date_unit) if date_unit else (times, None)
        )
        self._unit = time_units.Unit.of(self.times, self._words, given)
        self._per_second: Any = time_units.per_second(self.times, self._words)  # if they are dates
        self._per_second = self._unit.per_second if given else self._per_second

    def assumptions(self, config: Config) -> list[str]:
        """Returns a note if a cut rests on a guess at the unit."""
        has_date = isinstance(config.test_from, str) or isinstance(config.validation_from, str)
        return [self._unit.assumption] if self._unit.assumption and (config.gap or has_date) else []

    def __str__(self) -> str:
        first, last = (self._spelt(x.item()) for x in (self.times.min(), self.times.max()))
        return f"times run from {first} to {last}"

    def _spelt(self, time: float) -> str:
        if self._per_second is None or not -6e10 < time / self._per_second < 2e11:
            return str(time)
        return f"{time} ({_EPOCH + datetime.timedelta(seconds=int(time // self._per_second))} UTC)"

    def _time_of(self, name: str, cut: Any) -> float:
        if isinstance(cut, str):
            if self._per_second is None:
                raise Error(
                    f"{name} is a date, but the source's {self}; pass such a number, or time_unit="
                )
            since = datetime.datetime.fromisoformat(cut) - _EPOCH
            return -(-(since // datetime.timedelta(microseconds=1)) * self._per_second // 10**6)
        if isinstance(cut, float) and 0 < cut < 1:
            return _nth(self.times, int(cut * len(self.times)))
        return math.ceil(cut) if self.times.dtype.kind != "f" else float(cut)

    def splits(self, config: Config) -> np.ndarray:
        """Returns the split of each event, or `GAP`."""
        times, gap = self.times, float(Fraction(str(config.gap)) * self._unit.per_second)
        gap = gap if times.dtype.kind == "f" else math.floor(gap)
        cuts = {TEST: self._time_of("test_from", config.test_from)}
        if config.validation_from is not None:
            cuts[VALIDATION] = self._time_of("validation_from", config.validation_from)
        elif config.with_validation:
            earlier = np.count_nonzero(times < cuts[TEST] - gap)
            cuts[VALIDATION] = _nth(times, max(earlier - np.count_nonzero(times >= cuts[TEST]), 0))
        splits = np.full(len(times), TRAIN, np.int8)
        for split, cut in sorted(cuts.items()):
            splits[times >= cut - gap] = GAP
            splits[times >= cut] = split
        return splits


def _nth(times: np.ndarray, n: Any) -> Any:
    n = min(n, len(times) - 1)
    return np.partition(times, n)[n].item()
