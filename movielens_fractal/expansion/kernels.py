"""Compiled loops that put dropout and shuffle together, for one split.

Each works in stages over whole arrays. Arithmetic stages are then vectorized, and the cache
misses of a gathering stage overlap.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32
from numpy.typing import NDArray

from movielens_fractal.expansion.algorithm2_dropout import RUN, Dropout, kept_masks, rank
from movielens_fractal.expansion.algorithm2_shuffle import Axis, shuffle, unshuffle
from movielens_fractal.foundations.compiler import kernel
from movielens_fractal.foundations.intrinsics import count_ones, prefetch, put_eight

Int32s = NDArray[np.int32]

_PREFETCHED = 256  # runs whose columns are on their way from memory before any is read
# For each byte, where its ones are. Listing a mask a byte at a time then takes no branch.
_ONES = np.array(
    [([bit for bit in range(8) if byte >> bit & 1] + [0] * 8)[:8] for byte in range(256)], np.int32
)


class Layout(NamedTuple):
    """All that defines one split of an expansion. Block (i, j) has the number i * n + j."""

    indptr: Int32s  # of the source
    indices: np.ndarray  # uint16 where that fits, as every path waits for this table's cache misses
    counts: Int32s  # how many entries each block keeps
    drop: Dropout
    rows: Axis
    columns: Axis


@kernel
def _runs(layout: Layout, live: Int32s, start: int, stop: int) -> tuple[Int32s, ...]:
    """Cuts the source rows behind rows [start, stop) of the blocks `live` into runs.

    Returns where each row's runs start, and each run's first entry, length and block.
    """
    indptr, bits = layout.indptr, layout.drop.bits
    origins = np.empty((stop - start) * len(live), np.int32)
    owners = np.empty_like(origins)
    for row in range(stop - start):
        for b in range(len(live)):
            origins[u32(row * len(live) + b)], owners[u32(row * len(live) + b)] = (
                start + row,
                live[b],
            )
    unshuffle(layout.rows, origins, owners)
    begins, ends, entries = np.empty_like(origins), np.empty_like(origins), 0
    for t in range(len(origins)):
        begins[t], ends[t] = indptr[u32(origins[t])], indptr[u32(origins[t] + 1)]
        entries += ends[t] - begins[t]

    room = 2 * len(origins) + entries // RUN + (entries >> bits)
    firsts, lengths = np.empty(room, np.int32), np.empty(room, np.int32)
    blocks, row_starts = np.empty(room, np.int32), np.zeros(stop - start + 1, np.int32)
    at = 0
    for row in range(stop - start):
        for t in range(row * len(live), (row + 1) * len(live)):
            first, end, block = np.int64(begins[u32(t)]), ends[u32(t)], owners[u32(t)]
            while first < end:
                last = min(end, first + RUN, ((first >> bits) + 1) << bits)
                firsts[u32(at)], lengths[u32(at)], blocks[u32(at)] = first, last - first, block
                first, at = last, at + 1
        row_starts[row + 1] = at
    return row_starts, firsts[:at], lengths[:at], blocks[:at]


@kernel
def kept_rows(
    layout: Layout, live: Int32s, start: int, stop: int
) -> tuple[NDArray[np.int64], Int32s, Int32s, Int32s]:
    """Lists what rows [start, stop) of the blocks `live` keep, row by row.

    Returns where each row starts, and for each interaction its entry of the source, its block,
    and its column in that block.
    """
    row_starts, firsts, lengths, owners = _runs(layout, live, start, stop)
    masks = kept_masks(layout.drop, firsts, lengths, owners, layout.counts)
    indptr, size = np.zeros(len(row_starts), np.int64), 0
    for row in range(stop - start):
        for w in range(row_starts[row], row_starts[row + 1]):
            size += count_ones(masks[u32(w)])
        indptr[row + 1] = size

    entries, blocks = np.empty(size + 8, np.int32), np.empty(size + 8, np.int32)
    indices, columns, at = layout.indices, np.empty(size, np.int32), 0
    for base in range(0, len(masks), _PREFETCHED):
        done = at
        for w in range(base, min(base + _PREFETCHED, len(masks))):
            mask, first, block = masks[u32(w)], firsts[u32(w)], owners[u32(w)]
            prefetch(indices, first)
            prefetch(indices, first + RUN - 1)
            for shift in range(0, RUN, 8):
                byte = (mask >> shift) & 255
                put_eight(entries, at, _ONES, byte, first + shift)
                put_eight(blocks, at, _ONES, 0, block)
                at += count_ones(byte)
        for t in range(done, at):
            columns[u32(t)] = indices[u32(entries[u32(t)])]
    shuffle(layout.columns, columns, blocks[:size])
    return indptr, entries[:size], blocks[:size], columns


@kernel
def item_ids(
    blocks: Int32s, columns: Int32s, first_block: int, width: int, out: np.ndarray
) -> None:
    """Writes the item of each column to `out`, counting from the first item of `first_block`."""
    for t in range(len(out)):
        out[t] = (blocks[t] - first_block) * width + columns[t]


@kernel
def has_entries(layout: Layout, live: Int32s, start: int, stop: int) -> NDArray[np.bool_]:
    """Tells which of the rows [start, stop) keep anything in one of the blocks `live`."""
    found = np.zeros(stop - start, np.bool_)
    waiting = np.arange(start, stop).astype(np.int32)
    for block in live:
        origins = waiting.copy()
        unshuffle(layout.rows, origins, np.full(len(waiting), block, np.int32))
        for t, origin in enumerate(origins):
            for entry in range(layout.indptr[origin], layout.indptr[origin + 1]):
                if rank(layout.drop, entry, block) < layout.counts[block]:
                    found[waiting[t] - start] = True
                    break
        waiting = waiting[~found[waiting - start]]
        if not len(waiting):
            break
    return found


@kernel
def contains(layout: Layout, rows: Int32s, columns: Int32s, blocks: Int32s) -> NDArray[np.bool_]:
    """Tells which cells of blocks hold an interaction. `rows` and `columns` are overwritten."""
    unshuffle(layout.rows, rows, blocks)
    unshuffle(layout.columns, columns, blocks)
    found = np.zeros(len(rows), np.bool_)
    for t in range(len(rows)):
        start, stop = layout.indptr[rows[t]], layout.indptr[rows[t] + 1]
        entry = start + np.searchsorted(layout.indices[start:stop], columns[t])
        if entry < stop and layout.indices[entry] == columns[t]:
            found[t] = rank(layout.drop, entry, blocks[t]) < layout.counts[blocks[t]]
    return found
