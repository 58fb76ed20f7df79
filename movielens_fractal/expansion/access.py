"""Compiled loops for random access: what is interaction t, and has user u item v?"""

import numpy as np
from numpy import uint32 as u32
from numpy.typing import NDArray

from movielens_fractal.expansion.algorithm2_dropout import entries_of_ranks
from movielens_fractal.expansion.algorithm2_shuffle import Int32s, forward, look_up, shuffle
from movielens_fractal.expansion.layout import Layout, keeps
from movielens_fractal.expansion.lookups import Index
from movielens_fractal.foundations.compiler import kernel
from movielens_fractal.foundations.intrinsics import count_ones, prefetch

AHEAD = 24  # how many steps before its use a word is asked for


@kernel
def locate(
    layout: Layout, index: Index, numbers: NDArray[np.int64], blocks: Int32s, entries: Int32s
) -> None:
    """Writes the block and the entry of interactions, which are numbered by block, then rank."""
    guide, offsets, live = index.guide, index.offsets, index.live
    for t in range(len(numbers)):
        at = u32(guide[u32(numbers[t] >> (index.shift & 63))])
        while offsets[u32(at + 1)] <= numbers[t]:
            at = u32(at + 1)
        blocks[t], entries[t] = live[at], numbers[t] - offsets[at]
    begins, size = layout.begins, layout.drop.size
    if len(begins):
        for t in range(len(entries)):
            entry = u32(entries[t] + begins[u32(blocks[t])])
            entries[t] = min(entry, u32(entry - size))
    else:
        entries_of_ranks(layout.drop, entries, blocks)


@kernel
def rows_of(layout: Layout, index: Index, entries: Int32s, blocks: Int32s, rows: Int32s) -> None:
    """Writes the place in its block of each entry's row."""
    words, last = index.row_words, len(entries) - 1
    for t in range(len(entries)):
        prefetch(words, entries[u32(min(t + AHEAD, last))] >> 5)
        word = words[u32(entries[t] >> 5)]
        rows[t] = (word >> 32) + count_ones(u32(u32(word) << u32(~entries[t] & 31))) - 1
    look_up(index.filled, rows)
    forward(layout.rows, rows, blocks)


@kernel
def columns_of(layout: Layout, entries: Int32s, blocks: Int32s) -> None:
    """Replaces each entry with its column in its block."""
    indices, last = layout.indices, len(entries) - 1
    for t in range(len(entries)):
        prefetch(indices, entries[u32(min(t + AHEAD, last))])
        entries[t] = indices[u32(entries[t])]
    shuffle(layout.columns, entries, blocks)


@kernel
def contains(
    layout: Layout,
    rows: Int32s,
    columns: Int32s,
    blocks: Int32s,
    firsts: Int32s,
    sizes: Int32s,
    found: Int32s,
) -> None:
    """Marks the cells of a split's matrix that are entries, and that their block keeps.

    The rows are bisected in step with one another, so that their cache misses overlap. `firsts`
    and `sizes` are work space.
    """
    indptr, indices = layout.indptr, layout.indices
    longest = 0
    for t in range(len(rows)):
        firsts[t] = indptr[u32(rows[t])]
        sizes[t] = indptr[u32(rows[t] + 1)] - firsts[t]
        firsts[t] *= sizes[t] > 0  # an empty row may start past the last entry
        longest = max(longest, sizes[t])
    while longest > 1:
        for t in range(len(rows)):
            half = sizes[t] >> 1
            firsts[t] += half * (indices[u32(firsts[t] + half)] <= columns[t])
            sizes[t] -= half
        longest -= longest >> 1
    for t in range(len(rows)):
        in_source = sizes[t] > 0 and indices[u32(firsts[t])] == columns[t]
        found[t] |= in_source and keeps(layout, firsts[t], blocks[t])
