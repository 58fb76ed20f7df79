"""`keep="histories"`: in place of dropout, a block keeps some of the source's users whole.

The source's rows are put in one keyed order, and a block keeps a circular window of them at a
keyed offset. What it keeps of a split is then a circular range of entries, so every count is
exact, and interaction t is a sum away.
"""

from typing import NamedTuple

import numpy as np

from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.arrays import Float64s, Int32s, Int64s
from movielens_fractal.foundations.randomness import Purpose, derive_key


class Windows(NamedTuple):
    order: Int64s  # the source's rows
    firsts: Int64s  # each block's first position in it
    ends: Int64s  # and its end, which counts on past the last row

    @classmethod
    def of(cls, train_indptr: np.ndarray, rates: Float64s, seed: int) -> "Windows":
        """Each window ends where its train entries come nearest to the rate; at a tie, earlier."""
        height = len(train_indptr) - 1
        order = randomness.sample(derive_key(seed, Purpose.HISTORY_ORDER), height, height)
        firsts = randomness.choices(derive_key(seed, Purpose.WINDOW), np.arange(len(rates)), height)
        before = _twice_around(np.diff(train_indptr)[order])
        wanted = before[firsts] + rates * train_indptr[-1]
        ends = np.maximum(np.searchsorted(before, wanted), firsts + 1)
        return cls(order, firsts, ends - (wanted - before[ends - 1] <= before[ends] - wanted))

    def ranges(self, indptr: np.ndarray) -> tuple[Int32s, Int32s]:
        """Returns each block's first entry and count, in a split whose rows are in `order`."""
        before = _twice_around(np.diff(indptr))
        begins, counts = before[self.firsts] % indptr[-1], before[self.ends] - before[self.firsts]
        return begins.astype(np.int32), counts.astype(np.int32)


def _twice_around(sizes: np.ndarray) -> Int64s:
    return np.append(0, np.cumsum(np.tile(sizes, 2), dtype=np.int64))
