"""Several splits as one: when a user is tested, their validation events are known too."""

import functools
from collections.abc import Sequence

import numpy as np

from movielens_fractal.expansion.kernels import time_order
from movielens_fractal.expansion.split import ALL, Rows, Split
from movielens_fractal.foundations.arrays import Bools, Int64s


class Context:
    """Answers as a `Split` does, for train and any later splits together."""

    def __init__(self, splits: Sequence[Split]) -> None:
        self.splits, self.train = splits, splits[0]
        self.size = sum(split.size for split in splits)
        self.row_sizes = np.sum([split.row_sizes for split in splits], axis=0)

    def occupied(self, i: int) -> Bools:
        return np.logical_or.reduce([split.occupied(i) for split in self.splits])

    def rows(self, start: int, stop: int) -> Rows:
        return self.rows_of(np.arange(start, stop))

    def rows_of(self, users: Int64s) -> Rows:
        return functools.reduce(Rows.followed_by, (split.rows_of(users) for split in self.splits))

    def histories(self, users: Int64s, limit: int = ALL, before: Int64s | None = None) -> Rows:
        parts = (split.histories(users, limit, before) for split in self.splits)
        return functools.reduce(functools.partial(_interleaved, limit), parts)

    def records(self, start: int, stop: int) -> Rows:
        if self.train.timeline is None:
            return self.rows(start, stop)
        return self.histories(np.arange(start, stop))


def _interleaved(limit: int, early: Rows, late: Rows) -> Rows:
    """Merges by time. One history's validation events may precede another's train events."""
    both = early.followed_by(late)
    indptr = np.append(0, np.cumsum(np.minimum(both.sizes, limit)))
    picks = np.empty(indptr[-1], np.int64)
    time_order.merge_two(both.carried["timestamp"], both.indptr, early.sizes, indptr, picks)
    return both.take(indptr, picks)
