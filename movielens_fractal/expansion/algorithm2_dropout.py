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
from numpy import uint32 as u32
from numpy.typing import NDArray

from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.compiler import inline, kernel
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
    return moved if u32(high) < rows else u32(high)


@inline
def rank(drop: Dropout, entry: Integer, block: Integer) -> u32:
    """Returns the rank of an entry in a block."""
    key = absorb(drop.key, block)
    high, low = halves(entry, drop.bits)
    high = _moved_row(drop, high, key)
    low = flip(high, low, drop.size, drop.bits, key, 4)
    return whole(rotate(high, low, drop.size, drop.bits, key, 5, False), low, drop.bits)


@kernel
def entries_of_ranks(drop: Dropout, ranks: NDArray[np.int32], blocks: NDArray[np.int32]) -> None:
    """The inverse of `rank`, in place."""
    rows = u32(drop.size >> drop.bits)
    for t in range(len(ranks)):
        key = absorb(drop.key, blocks[t])
        high, low = halves(ranks[t], drop.bits)
        high = rotate(high, low, drop.size, drop.bits, key, 5, True)
        low = flip(high, low, drop.size, drop.bits, key, 4)
        origin = unpermute(high, rows, drop.row_bits, key)
        ranks[t] = whole(origin if high < rows else high, low, drop.bits)


@kernel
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
    masks = np.zeros(len(firsts), np.uint32)
    for base in range(0, len(firsts), _TILE):
        tile = slice(base, base + _TILE)
        _test_tile(drop, firsts[tile], lengths[tile], blocks[tile], counts, masks[tile])
    return masks


@kernel
def _test_tile(
    drop: Dropout,
    firsts: NDArray[np.int32],
    lengths: NDArray[np.int32],
    blocks: NDArray[np.int32],
    counts: NDArray[np.int32],
    masks: NDArray[np.uint32],
) -> None:
    """`rank`, with all that is the same along a run taken out of the loop."""
    keys, rows, lows = np.empty_like(masks), np.empty_like(masks), np.empty_like(masks)
    flips, count_highs, count_lows = (
        np.empty_like(masks),
        np.empty_like(masks),
        np.empty_like(masks),
    )
    for w in range(len(masks)):
        count_highs[w], count_lows[w] = halves(counts[u32(blocks[w])], drop.bits)
    for w in range(len(masks)):
        key = absorb(drop.key, blocks[w])
        high, low = halves(firsts[w], drop.bits)
        row = _moved_row(drop, high, key)
        keys[w], rows[w], lows[w] = key, row, low
        flips[w] = flip(row, 0, drop.size, drop.bits, key, 4)
    for first in range(0, lengths.max(), _STEP):
        for w in range(len(masks)):
            found, limit = u32(0), count_lows[w]
            for t in range(_STEP):
                low = u32(u32(lows[w] + u32(first + t)) ^ flips[w])
                high = rotate(rows[w], low, drop.size, drop.bits, keys[w], 5, False)
                found |= u32(1 << t) if high < u32(count_highs[w] + u32(low < limit)) else u32(0)
            masks[w] |= u32(found << u32(first & 31))
    for w in range(len(masks)):
        masks[w] &= (1 << lengths[w]) - 1
