"""The first half of the paper's Algorithm 2: which entries of the source a block keeps.

A split's entries are numbered in CSR order. A block ranks them by a keyed permutation and keeps
those of rank under its count, so its t-th interaction is the entry of rank t.

Listing a user's items ranks eight entries for each one that stays, so this permutation is shaped
to be cheap along a run. On the grid of `randomness.permute` it shuffles whole rows and flips
within each, both of which are worked out once for a run, and then rotates each column by a step
that depends on the column alone. `kernels/dropout_masks.py` makes use of that.
"""

from typing import NamedTuple

from numpy import int32 as i32
from numpy import uint32 as u32

from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.arrays import Int32s, Integer
from movielens_fractal.foundations.compiler import inline, inner
from movielens_fractal.foundations.intrinsics import interleave
from movielens_fractal.foundations.randomness import (
    absorb,
    flip,
    from_halves,
    halves,
    permute,
    rotate,
    unpermute,
)


class Dropout(NamedTuple):
    """The shape and key of the permutations of one split's entries."""

    size: int
    bits: int
    row_bits: int
    key: int

    @classmethod
    def of(cls, size: int, key: int) -> "Dropout":
        bits = randomness.low_bits(size)
        return cls(size, bits, randomness.low_bits(size >> bits), key)


@inline
def moved_row(drop: Dropout, high: Integer, key: Integer) -> u32:
    """Returns where a row of the grid goes. The last row, which is short, stays."""
    rows = u32(drop.size >> drop.bits)
    moved = permute(high, rows, drop.row_bits, key)
    return moved if i32(high) < i32(rows) else u32(high)


@inline
def rank(drop: Dropout, entry: Integer, block: Integer) -> u32:
    """Returns the rank of an entry in a block."""
    key = absorb(drop.key, block)
    high, low = halves(entry, drop.bits)
    high = moved_row(drop, high, key)
    low = flip(high, low, drop.size, drop.bits, key, 4)
    return from_halves(rotate(high, low, drop.size, drop.bits, key, 5, False), low, drop.bits)


@inner
def entries_of_ranks(drop: Dropout, ranks: Int32s, blocks: Int32s) -> None:
    """Replaces each rank with the entry that has it in its block."""
    rows = u32(drop.size >> drop.bits)
    for t in range(len(ranks)):
        key = absorb(drop.key, blocks[t])
        high, low = halves(ranks[t], drop.bits)
        high = rotate(high, low, drop.size, drop.bits, key, 5, True)
        low = flip(high, low, drop.size, drop.bits, key, 4)
        origin = unpermute(high, rows, drop.row_bits, key)
        ranks[t] = from_halves(origin if i32(high) < i32(rows) else high, low, drop.bits)
        interleave()
