"""What the compiled kernels know of one split."""

from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32

from movielens_fractal.expansion.method.algorithm2_dropout import Dropout, rank
from movielens_fractal.expansion.method.algorithm2_shuffle import Axis
from movielens_fractal.foundations.arrays import Int32s, Integer
from movielens_fractal.foundations.compiler import inline


class Layout(NamedTuple):
    """All that defines one split of an expansion. Block (i, j) has the number i * n + j.

    A block ranks the entries of the split's matrix, and keeps those of rank under its count.
    """

    indptr: Int32s  # of the source, or with whole histories, of its rows in their keyed order
    indices: np.ndarray  # uint16 where that fits, as every path waits for this table's cache misses
    counts: Int32s  # how many entries each block keeps
    whole_histories: bool  # whether a block keeps a circular range of entries, in place of dropout
    begins: Int32s  # with whole histories, each block's entry of rank 0
    drop: Dropout
    rows: Axis
    columns: Axis
    n: int


@inline
def in_window(entry: Integer, begin: Integer, count: Integer, size: Integer) -> bool:
    """Tells whether an entry is in a circular range."""
    ahead = u32(u32(entry) - u32(begin))
    return bool(min(ahead, u32(ahead + u32(size))) < u32(count))


@inline
def keeps(layout: Layout, entry: Integer, block: Integer) -> bool:
    count = layout.counts[u32(block)]
    if layout.whole_histories:
        return in_window(entry, layout.begins[u32(block)], count, layout.drop.size)
    return bool(rank(layout.drop, entry, block) < count)
