"""Compiled loops for random access: what is interaction t, and has user u item v?"""

import numpy as np
from numpy import uint32 as u32
from numpy import uint64 as u64
from numpy.typing import NDArray

from movielens_fractal.expansion.algorithm2_dropout import entries_of_ranks
from movielens_fractal.expansion.algorithm2_shuffle import Int32s, forward, look_up, shuffle
from movielens_fractal.expansion.layout import Layout, keeps
from movielens_fractal.expansion.lookups import Index
from movielens_fractal.foundations.compiler import inline, inner, kernel
from movielens_fractal.foundations.intrinsics import count_ones
from movielens_fractal.foundations.randomness import Integer


@kernel
def locate(
    layout: Layout, index: Index, numbers: NDArray[np.int64], blocks: Int32s, entries: Int32s
) -> None:
    """Writes the block and the entry of interactions, which are numbered by block, then rank."""
    guide, offsets = index.guide, index.offsets
    for t in range(len(numbers)):
        number = numbers[t]
        at = u64(u32(guide[u64(number >> (index.shift & 63))]))
        while offsets[at + u64(1)] <= number:
            at += u64(1)
        blocks[t], entries[t] = at, number - offsets[at]
    if len(index.live) < len(layout.counts):
        look_up(index.live, blocks)
    begins, size = layout.begins, layout.drop.size
    if len(begins):
        for t in range(len(entries)):
            entry = u32(entries[t] + begins[u32(blocks[t])])
            entries[t] = min(entry, u32(entry - size))
    else:
        entries_of_ranks(layout.drop, entries, blocks)


@kernel
def rows_of(
    layout: Layout,
    index: Index,
    entries: Int32s,
    blocks: Int32s,
    rows: Int32s,
    words: NDArray[np.int64],
) -> None:
    """Writes the place in its block of each entry's row. `words` is work space.

    Cache misses overlap best in a loop that does nothing else.
    """
    cell_words, row_words = index.cell_words, index.row_words
    for t in range(len(entries)):
        words[t] = cell_words[u32(entries[t]) >> u32(10)]
    for t in range(len(entries)):
        cell, marks = _last_mark(words[t], u32(~entries[t]) >> u32(5))
        words[t] = cell  # and where no row starts in an entry's own cell, all marks count
        rows[t] = ~entries[t] if np.int32(marks) < 0 else 0
    for t in range(len(entries)):
        words[t] = row_words[u64(words[t])]
    for t in range(len(entries)):
        rows[t], _ = _last_mark(words[t], rows[t])
    look_up(index.filled, rows)
    forward(layout.rows, rows, blocks)


@inline
def _last_mark(word: Integer, later: Integer) -> tuple[u32, u32]:
    """Returns the number of a word's last mark, without its `later` top bits; and the others."""
    marks = u32(u32(word) << u32(later & 31))
    return u32(u32(word >> 32) + count_ones(marks) - 1), marks


@inner
def columns_of(layout: Layout, entries: Int32s, blocks: Int32s) -> None:
    """Replaces each entry with its column in its block."""
    look_up(layout.indices, entries)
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
