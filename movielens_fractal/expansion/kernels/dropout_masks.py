"""Dropout for runs of consecutive entries: `rank(entry) < count`, with a bit for each.

An entry stays if its row of the grid, once its column is rotated, is near the top. Those rows are
an arc of the column. Where a block has many runs to test, its arcs go in a table, and a whole run
takes one comparison of vectors. Where it has few, each entry takes a hash.
"""

import numpy as np
from numpy import int32 as i32
from numpy import uint32 as u32

from movielens_fractal.expansion.method.algorithm2_dropout import Dropout, moved_row
from movielens_fractal.foundations.arrays import Int32s, Words
from movielens_fractal.foundations.compiler import kernel
from movielens_fractal.foundations.intrinsics import interleave, on_arcs
from movielens_fractal.foundations.randomness import absorb, flip, halves, rotate

RUN = 32  # entries whose fates fit in one word
_ARCS_PER_RUN = 8  # at most, or the table takes longer to make than it saves
_STEP = 4  # entries of a run that are hashed while its state is in registers
_TILE = 512  # runs hashed together; their state fits the first-level cache
_LOWER_HALVES = 0x55555555, 0x33333333, 0x0F0F0F0F, 0x00FF00FF, 0x0000FFFF  # of 2, 4, ... bits


def kept(drop: Dropout, counts: Int32s, firsts: Int32s, lengths: Int32s, blocks: Int32s) -> Words:
    """Returns a word for each run, whose bit t tells whether its block keeps entry first + t.

    A run crosses no multiple of RUN, and no end of a row of the grid. The bits past its length
    mean nothing.
    """
    masks, (rows, flips) = np.zeros(len(firsts), u32), np.empty((2, len(firsts)), u32)
    if not len(masks):
        return masks
    _move_rows(drop, firsts, blocks, rows, flips)
    least, width = int(blocks.min()), 1 << drop.bits
    span = int(blocks.max()) + 1 - least
    if width >= RUN and span * width <= _ARCS_PER_RUN * len(masks):
        starts, sizes = np.empty((2, span * width), np.uint16)
        _list_arcs(drop, counts, least, np.arange(width, dtype=u32), starts, sizes)
        _by_arcs(drop.bits, least, starts, sizes, firsts, blocks, rows, flips, masks)
    else:
        spare = np.empty((4, _TILE + 16), u32)
        _by_hashes(drop, counts, firsts, lengths, blocks, rows, flips, masks, spare)
    return masks


@kernel
def _move_rows(drop: Dropout, firsts: Int32s, blocks: Int32s, rows: Words, flips: Words) -> None:
    """The part of `rank` that is the same along a run."""
    for w in range(len(firsts)):
        key = absorb(drop.key, blocks[w])
        rows[w] = row = moved_row(drop, halves(u32(firsts[w]), drop.bits)[0], key)
        flips[w] = flip(row, u32(0), drop.size, drop.bits, key, 4)
        interleave()


@kernel
def _list_arcs(
    drop: Dropout, counts: Int32s, least: int, columns: Words, starts: np.ndarray, sizes: np.ndarray
) -> None:
    """An arc that wraps around its column is stretched to wrap around 16 bits instead."""
    full_rows, taller = halves(drop.size, drop.bits)
    for k in range(len(starts) >> drop.bits):
        key, (kept_rows, longer) = absorb(drop.key, least + k), halves(counts[least + k], drop.bits)
        block_starts, block_sizes = starts[k << drop.bits :], sizes[k << drop.bits :]
        for t in range(len(columns)):
            height = i32(full_rows + (i32(columns[t]) < i32(taller)))
            size = i32(kept_rows + (i32(columns[t]) < i32(longer)))
            start = i32(rotate(u32(0), columns[t], drop.size, drop.bits, key, 5, True))
            block_starts[t] = start = start if size < height else i32(0)
            block_sizes[t] = i32(size - height) if i32(start + size) > height else size


@kernel
def _by_arcs(
    bits: int,
    least: int,
    starts: np.ndarray,
    sizes: np.ndarray,
    firsts: Int32s,
    blocks: Int32s,
    rows: Words,
    flips: Words,
    masks: Words,
) -> None:
    """A flip takes RUN aligned columns to RUN others, and its low bits then reorder the mask."""
    for w in range(len(masks)):
        column = (firsts[w] ^ flips[w]) & ((1 << bits) - RUN)
        masks[w] = on_arcs(rows[w], starts, sizes, (blocks[w] - least) << (bits & 31) | column)
    for w in range(len(masks)):
        mask = masks[w]
        for k, lower in enumerate(_LOWER_HALVES):
            by = u32(flips[w] & u32(1 << k))
            mask = u32(u32(u32(mask & u32(lower)) << by) | u32(u32(mask & u32(~lower)) >> by))
        masks[w] = mask >> u32(firsts[w] & (RUN - 1))


@kernel
def _by_hashes(
    drop: Dropout,
    counts: Int32s,
    firsts: Int32s,
    lengths: Int32s,
    blocks: Int32s,
    all_rows: Words,
    all_flips: Words,
    masks: Words,
    spare: Words,
) -> None:
    """The inner loop goes across runs and not along one, so that short runs fill vectors too."""
    keys, lows, count_highs, count_lows = spare[0], spare[1], spare[2], spare[3]
    for base in range(0, len(masks), _TILE):
        tile, longest = slice(base, base + _TILE), 0
        rows, flips, tile_masks = all_rows[tile], all_flips[tile], masks[tile]
        for w in range(len(tile_masks)):
            block, length = u32(blocks[base + w]), lengths[base + w]
            keys[w], lows[w] = absorb(drop.key, block), halves(firsts[base + w], drop.bits)[1]
            count_highs[w], count_lows[w] = halves(u32(counts[block]), drop.bits)
            longest = length if length > longest else longest
        for first in range(0, longest, _STEP):
            for w in range(len(tile_masks)):
                bits, limit = u32(0), count_lows[w]
                for t in range(_STEP):
                    low = u32(u32(lows[w] + u32(first + t)) ^ flips[w])
                    high = rotate(rows[w], low, drop.size, drop.bits, keys[w], 5, False)
                    bound = count_highs[w] + u32(i32(low) < i32(limit))
                    bits |= u32(1 << t) if i32(high) < i32(bound) else u32(0)
                tile_masks[w] |= u32(bits << u32(first & 31))
