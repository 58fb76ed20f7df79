"""The first half of the paper's Algorithm 2: which entries of the source a block keeps.

A split's entries are numbered in CSR order. A block ranks them by a keyed permutation and keeps
those of rank under its count, so its t-th interaction is the entry of rank t.

Listing a user's items ranks eight entries for each one that stays, so this permutation is shaped
to be cheap along a run. On the grid of `randomness.permute` it shuffles whole rows and flips
within each, both of which are worked out once for a run, and then rotates each column: one hash
for each entry.
"""

from typing import NamedTuple

import numpy as np
from numpy import int32 as i32
from numpy import uint32 as u32
from numpy.typing import NDArray

from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.compiler import inline, inner, kernel
from movielens_fractal.foundations.intrinsics import interleave
from movielens_fractal.foundations.randomness import (
    Integer,
    absorb,
    flip,
    halves,
    permute,
    rotate,
    unpermute,
    whole,
)

RUN = 32  # consecutive entries whose fates fit in one word
_STEP = 4  # entries of a run that are tested while its state is in registers
_TILE = 512  # runs tested together; their state fits the first-level cache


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
def _moved_row(drop: Dropout, high: Integer, key: Integer) -> u32:
    """Returns where a row of the grid goes. The last row, which is short, stays."""
    rows = u32(drop.size >> drop.bits)
    moved = permute(high, rows, drop.row_bits, key)
    return moved if i32(high) < i32(rows) else u32(high)


@inline
def rank(drop: Dropout, entry: Integer, block: Integer) -> u32:
    """Returns the rank of an entry in a block."""
    key = absorb(drop.key, block)
    high, low = halves(entry, drop.bits)
    high = _moved_row(drop, high, key)
    low = flip(high, low, drop.size, drop.bits, key, 4)
    return whole(rotate(high, low, drop.size, drop.bits, key, 5, False), low, drop.bits)


@inner
def entries_of_ranks(drop: Dropout, ranks: NDArray[np.int32], blocks: NDArray[np.int32]) -> None:
    """The inverse of `rank`, in place."""
    rows = u32(drop.size >> drop.bits)
    for t in range(len(ranks)):
        key = absorb(drop.key, blocks[t])
        high, low = halves(ranks[t], drop.bits)
        high = rotate(high, low, drop.size, drop.bits, key, 5, True)
        low = flip(high, low, drop.size, drop.bits, key, 4)
        origin = unpermute(high, rows, drop.row_bits, key)
        ranks[t] = whole(origin if i32(high) < i32(rows) else high, low, drop.bits)
        interleave()


def kept_masks(
    drop: Dropout,
    firsts: NDArray[np.int32],
    lengths: NDArray[np.int32],
    blocks: NDArray[np.int32],
    counts: NDArray[np.int32],
) -> NDArray[np.uint32]:
    """Returns a word for each run: bit t is set if entry first + t ranks under its block's count.

    A run has 1 to RUN entries, all in one row of the grid. The inner loop goes across runs and
    not along one, so that short runs fill the vector registers too.
    """
    masks = np.zeros(len(firsts), u32)
    _test_tiles(drop, firsts, lengths, blocks, counts, masks, np.empty((6, _TILE + 16), u32))
    return masks


@kernel
def _test_tiles(
    drop: Dropout,
    firsts: NDArray[np.int32],
    lengths: NDArray[np.int32],
    blocks: NDArray[np.int32],
    counts: NDArray[np.int32],
    masks: NDArray[np.uint32],
    spare: NDArray[np.uint32],
) -> None:
    """`rank`, with all that is the same along a run taken out of the loop."""
    keys, rows, lows, flips = spare[0], spare[1], spare[2], spare[3]
    count_highs, count_lows = spare[4], spare[5]
    for base in range(0, len(masks), _TILE):
        tile, longest = slice(base, base + _TILE), 0
        starts, sizes, owners, found = firsts[tile], lengths[tile], blocks[tile], masks[tile]
        for w in range(len(found)):
            count_highs[w], count_lows[w] = halves(u32(counts[u32(owners[w])]), drop.bits)
            longest = sizes[w] if sizes[w] > longest else longest
        for w in range(len(found)):
            key = absorb(drop.key, owners[w])
            high, low = halves(u32(starts[w]), drop.bits)
            row = _moved_row(drop, high, key)
            keys[w], rows[w], lows[w] = key, row, low
            flips[w] = flip(row, u32(0), drop.size, drop.bits, key, 4)
            interleave()
        for first in range(0, longest, _STEP):
            for w in range(len(found)):
                bits, limit = u32(0), count_lows[w]
                for t in range(_STEP):
                    low = u32(u32(lows[w] + u32(first + t)) ^ flips[w])
                    high = rotate(rows[w], low, drop.size, drop.bits, keys[w], 5, False)
                    bound = count_highs[w] + u32(i32(low) < i32(limit))
                    bits |= u32(1 << t) if i32(high) < i32(bound) else u32(0)
                found[w] |= u32(bits << u32(first & 31))
        for w in range(len(found)):
            found[w] &= (1 << sizes[w]) - 1
