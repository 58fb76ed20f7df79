"""What the compiled kernels know of one split of a grid."""

from typing import NamedTuple

from numpy import uint32 as u32

from movielens_fractal.expansion.kernels.source_rows import SourceRows
from movielens_fractal.expansion.method.algorithm2_dropout import Dropout, entries_of_ranks, rank
from movielens_fractal.expansion.method.algorithm2_shuffle import Axis
from movielens_fractal.foundations.arrays import Int32s, Integer
from movielens_fractal.foundations.compiler import inline, inner, kernel


class Blueprint(NamedTuple):
    """All that defines one split of a grid. Block (i, j) has the number i * n + j.

    A block ranks the entries of the split's matrix, and keeps those of rank under its count.
    """

    matrix: SourceRows  # with whole histories, the rows are in their keyed order
    counts: Int32s  # how many entries each block keeps
    whole_histories: bool  # whether a block keeps a circular range of entries, in place of dropout
    begins: Int32s  # with whole histories, each block's entry of rank 0
    drop: Dropout
    rows: Axis
    columns: Axis
    n: int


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
    """Tells whether a block keeps an entry."""
    if blueprint.whole_histories:
        return may_keep(blueprint, entry, block)
    return bool(rank(blueprint.drop, entry, block) < blueprint.counts[u32(block)])


@kernel
def mark_kept(blueprint: Blueprint, entries: Int32s, blocks: Int32s, is_kept: Int32s) -> None:
    """Marks the entries that their blocks keep, and leaves other marks as they are. -1 is none."""
    for t in range(len(entries)):
        is_kept[t] |= entries[t] >= 0 and keeps(blueprint, entries[t], blocks[t])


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
