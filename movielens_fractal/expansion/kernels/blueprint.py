"""What the compiled kernels know of one split."""

from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32

from movielens_fractal.expansion.method.algorithm2_dropout import Dropout, entries_of_ranks, rank
from movielens_fractal.expansion.method.algorithm2_shuffle import Axis
from movielens_fractal.foundations.arrays import Int32s, Integer
from movielens_fractal.foundations.compiler import inline, inner


class Blueprint(NamedTuple):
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


def narrowed(indices: Int32s, width: int) -> np.ndarray:
    return indices.astype(np.uint16 if width <= 2**16 else np.int32)


@inline
def may_keep(blueprint: Blueprint, entry: Integer, block: Integer) -> bool:
    """Tells whether an entry is in a block's circular range. With dropout, that has them all."""
    if not blueprint.whole_histories:
        return True
    ahead = u32(u32(entry) - u32(blueprint.begins[u32(block)]))
    ahead = min(ahead, u32(ahead + u32(blueprint.drop.size)))
    return bool(ahead < u32(blueprint.counts[u32(block)]))


@inline
def keeps(blueprint: Blueprint, entry: Integer, block: Integer) -> bool:
    if blueprint.whole_histories:
        return may_keep(blueprint, entry, block)
    return bool(rank(blueprint.drop, entry, block) < blueprint.counts[u32(block)])


@inner
def entries_of(blueprint: Blueprint, ranks: Int32s, blocks: Int32s) -> None:
    """Replaces each rank with the entry that has it in its block."""
    if not blueprint.whole_histories:
        entries_of_ranks(blueprint.drop, ranks, blocks)
        return
    begins, size = blueprint.begins, blueprint.drop.size
    for t in range(len(ranks)):
        entry = u32(ranks[t] + begins[u32(blocks[t])])
        ranks[t] = min(entry, u32(entry - size))
