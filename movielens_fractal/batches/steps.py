"""`Steps`: the rows of the few steps that one task makes, and which of them are padding."""

from collections.abc import Callable

import numpy as np

from movielens_fractal.epochs.schedule import Schedule, padding_ids
from movielens_fractal.foundations import parallel
from movielens_fractal.foundations.arrays import Bools, Int64s


class Steps:
    """Values come for the real rows alone, step after step, and `each_row` adds the padding."""

    def __init__(self, schedule: Schedule, elements: range) -> None:
        self._schedule, self.shape = schedule, (len(elements), schedule.size)
        self.epochs, self.firsts = zip(*map(schedule.locate, elements), strict=True)
        self.is_full = max(self.firsts) + schedule.size <= schedule.rows
        # How many rows of each step are real.
        self.counts = [schedule.size] * len(elements)
        if not self.is_full:
            self.counts = [schedule.real(first) for first in self.firsts]

    @parallel.lazy
    def positions(self) -> Int64s:
        """Each row's position in its epoch, [steps, rows]."""
        return np.add.outer(self.firsts, np.arange(self.shape[1]))

    @parallel.lazy
    def real(self) -> Bools:
        return self.positions < self._schedule.rows

    def mapped(self, function: Callable[[int, Int64s], Int64s]) -> Int64s:
        """Returns a value for each real row, from a function of an epoch and a run of positions."""
        runs: list[list[int]] = []
        for epoch, first, count in zip(self.epochs, self.firsts, self.counts, strict=True):
            if runs and (runs[-1][0], runs[-1][2]) == (epoch, first):
                runs[-1][2] += count
            else:
                runs.append([epoch, first, first + count])
        parts = [function(epoch, np.arange(start, stop)) for epoch, start, stop in runs]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def each_row(self, values: np.ndarray, bound: int | None = None) -> np.ndarray:
        """Returns [steps, rows]. The padding is 0, or for ids under a bound, spread over them."""
        shape = self.shape + values.shape[1:]
        if self.is_full:
            return values.reshape(shape)
        padded = np.empty(shape, values.dtype)
        padded[self.real] = values
        self.pad(padded, bound)
        return padded

    def pad(self, rows: np.ndarray, bound: int | None = None) -> None:
        """Writes the padding of an array [steps, rows], as `each_row` has it."""
        if self.is_full:
            return
        for step, first, count in zip(rows, self.firsts, self.counts, strict=True):
            if count < len(step):
                step[count:] = 0 if bound is None else padding_ids(self._schedule, first, bound)
