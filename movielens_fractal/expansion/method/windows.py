"""Whole histories: in place of dropout, a block keeps some of the source's users whole.

The source's rows stand on a circle in one keyed order, and a block keeps a window of them. What it
keeps of a split is then a circular range of entries, so every count is exact, and interaction t is
a sum away.
"""

from typing import NamedTuple

import numpy as np

from movielens_fractal.config import Config
from movielens_fractal.expansion.method.keep_rates import DENOMINATOR
from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.arrays import Float64s, Int32s, Int64s
from movielens_fractal.foundations.randomness import Purpose, derive_key


class Windows(NamedTuple):
    order: Int64s  # the source's rows
    firsts: Int64s  # each block's first position in it
    ends: Int64s  # and its end, which counts on past the last row

    @classmethod
    def of(cls, train_indptr: np.ndarray, numerators: Int64s, config: Config) -> "Windows":
        height = len(train_indptr) - 1
        order = randomness.sample(derive_key(config.seed, Purpose.HISTORY_ORDER), height, height)
        if config.keep == "balanced":
            return cls(order, *_end_to_end(height, numerators, config.seed))
        rates = numerators.ravel() / DENOMINATOR
        return cls(order, *_independent(np.diff(train_indptr)[order], rates, config.seed))

    def copies(self) -> Int64s:
        """Returns how many blocks keep each position of the order."""
        size = 2 * len(self.order) + 1
        changes = np.bincount(self.firsts, minlength=size) - np.bincount(self.ends, minlength=size)
        return np.cumsum(changes)[:-1].reshape(2, -1).sum(axis=0)

    def ranges(self, indptr: np.ndarray) -> tuple[Int32s, Int32s]:
        """Returns each block's first entry and count, in a split whose rows are in `order`."""
        before = _twice_around(np.diff(indptr))
        begins, counts = before[self.firsts] % indptr[-1], before[self.ends] - before[self.firsts]
        return begins.astype(np.int32), counts.astype(np.int32)


def _independent(sizes: np.ndarray, rates: Float64s, seed: int) -> tuple[Int64s, Int64s]:
    """For `keep="histories"`: each window starts at a keyed place, whatever the others do.

    It ends where its train entries come nearest to the rate; at a tie, earlier.
    """
    firsts = randomness.choices(derive_key(seed, Purpose.WINDOW), np.arange(len(rates)), len(sizes))
    before = _twice_around(sizes)
    wanted = before[firsts] + rates * before[len(sizes)]
    ends = np.maximum(np.searchsorted(before, wanted), firsts + 1)
    return firsts, ends - (wanted - before[ends - 1] <= before[ends] - wanted)


def _end_to_end(height: int, numerators: Int64s, seed: int) -> tuple[Int64s, Int64s]:
    """For `keep="balanced"`: the windows of a block column follow one another round the circle.

    A column then holds every source user equally often, to within one copy, and not a sample with
    gaps and repeats. Its blocks take their turns in a keyed order, and each its rate of the users.
    """
    blocks, columns = np.arange(numerators.size), np.arange(numerators.shape[1])
    lots = randomness.hashes(derive_key(seed, Purpose.DEALING), blocks).reshape(numerators.shape)
    turns = np.argsort(lots, axis=0, kind="stable"), columns
    reached = np.empty_like(numerators)
    reached[turns] = np.cumsum(numerators[turns], axis=0)
    start = randomness.choices(derive_key(seed, Purpose.WINDOW), columns, height)
    firsts, ends = (start + x * height // DENOMINATOR for x in (reached - numerators, reached))
    return (firsts % height).ravel(), (firsts % height + ends - firsts).ravel()


def _twice_around(sizes: np.ndarray) -> Int64s:
    return np.append(0, np.cumsum(np.tile(sizes, 2), dtype=np.int64))
