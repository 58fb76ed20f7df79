"""`Steps`: the rows of the few steps that one task makes, and which of them are padding."""

from collections.abc import Callable, Sequence

import numpy as np

from movielens_fractal.epochs.schedule import Schedule, padding_ids
from movielens_fractal.foundations import parallel
from movielens_fractal.foundations.arrays import Bools, Int64s


class OverfullError(Exception):
    """Some steps would take more memory than their task may hold."""

    def __init__(self, row_bytes: int) -> None:
        self.row_bytes = row_bytes  # of their mean row


class Steps:
    """Values come for the real rows alone, step after step, and `each_row` adds the padding."""

    def __init__(self, schedule: Schedule, elements: range, most_bytes: float) -> None:
        self._most_bytes = most_bytes
        self._schedule, self.shape = schedule, (len(elements), schedule.size)
        self.epochs, self.firsts = _located(schedule, elements)
        self.is_full = max(self.firsts) + schedule.size <= schedule.rows
        self.counts = [schedule.size] * len(elements)  # of each step's real rows
        if not self.is_full:
            self.counts = [schedule.real(first) for first in self.firsts]

    @parallel.lazy
    def positions(self) -> Int64s:
        """Each row's position in its epoch, [steps, rows]."""
        return np.add.outer(self.firsts, np.arange(self.shape[1]))

    @parallel.lazy
    def real(self) -> Bools:
        return self.positions < self._schedule.rows

    def check_room(self, row_bytes: int) -> None:
        """Raises if rows of this mean size are more than the task may hold."""
        if row_bytes * self.shape[0] * self.shape[1] > self._most_bytes:
            raise OverfullError(row_bytes)

    def mapped(self, function: Callable[[int, int, int], Int64s]) -> Int64s:
        """Returns a value for each real row, from a function of an epoch, a start and a stop."""
        firsts = self.firsts
        if isinstance(firsts, range) and firsts.step == self.shape[1]:
            return function(self.epochs[0], firsts[0], firsts[-1] + self.counts[-1])
        runs: list[list[int]] = []
        for epoch, first, count in zip(self.epochs, self.firsts, self.counts, strict=True):
            if runs and (runs[-1][0], runs[-1][2]) == (epoch, first):
                runs[-1][2] += count
            else:
                runs.append([epoch, first, first + count])
        parts = [function(*run) for run in runs]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def real_positions(self) -> Int64s:
        """Returns each real row's position in its epoch."""
        return self.mapped(lambda _, start, stop: np.arange(start, stop))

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


def _located(schedule: Schedule, elements: range) -> tuple[Sequence[int], Sequence[int]]:
    """Returns each element's epoch and first row. Within one epoch, those rows are a range."""
    (epoch, first), (last_epoch, last) = schedule.locate(elements[0]), schedule.locate(elements[-1])
    if epoch == last_epoch and elements.step > 0 and schedule.parts_per_host == 1:
        return [epoch] * len(elements), range(first, last + 1, elements.step * schedule.batch_size)
    epochs, firsts = zip(*map(schedule.locate, elements), strict=True)
    return epochs, firsts
