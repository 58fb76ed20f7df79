"""What is interaction number t? Its block, its entry of the source, and its row and column.

A place is where a row or column of the source stands in its axis's line.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32
from numpy import uint64 as u64

from movielens_fractal.expansion.kernels.blueprint import Blueprint, entries_of
from movielens_fractal.expansion.method.algorithm2_shuffle import forward, look_up, shuffle
from movielens_fractal.foundations.arrays import Int32s, Int64s, Integer
from movielens_fractal.foundations.compiler import inline, inner, kernel
from movielens_fractal.foundations.intrinsics import count_ones

_GUIDE_SIZE = 1 << 14  # at least, so that few of its cells have an edge of a block in them


class Index(NamedTuple):
    """Leads from an interaction's number to its block, and from an entry to its row."""

    live: Int32s  # the blocks that keep something
    offsets: Int64s  # the number of each one's first interaction, and then the size
    guide: Int32s  # the index in `live` of every 2**shift-th interaction
    shift: int
    span: int  # how far the guide can fall short: a step or two, however many blocks there are
    # A plain table of each entry's row would never be in the cache. These two are: `cell_words`
    # marks the cells of 32 entries in which a row starts, and `row_words` the starts in each.
    cell_words: Int64s
    row_words: Int64s
    filled: Int32s  # the places of the rows that have entries; empty if these are 0, 1, 2, ...

    @classmethod
    def of(cls, blueprint: Blueprint, live: Int32s, offsets: Int64s) -> "Index":
        size = int(offsets[-1])
        shift = (size // max(4 * len(live), _GUIDE_SIZE)).bit_length()
        marks = np.arange((size >> shift) + 2) << shift
        guide = (np.searchsorted(offsets[:-1], marks, side="right") - 1).astype(np.int32)
        filled = np.flatnonzero(np.diff(blueprint.indptr))
        starts = blueprint.indptr[filled]
        cells, row_words = np.unique(starts >> 5), _marked(starts, len(blueprint.indices))
        words = _marked(cells, len(row_words)), row_words[cells]
        places = blueprint.rows.place_of(filled)
        places = places[:0] if np.array_equal(places, np.arange(len(places))) else places
        return cls(live, offsets, guide, shift, int(np.diff(guide).max()), *words, places)


def _marked(marks: np.ndarray, size: int) -> Int64s:
    """Returns a word for every 32 places: how many marks come before << 32 | a bit for each."""
    counts = np.bincount(marks >> 5, minlength=size // 32 + 1)
    words = (np.cumsum(counts) - counts) << 32
    np.bitwise_or.at(words, marks >> 5, np.int64(1) << (marks & 31))
    return words


@kernel
def locate(
    blueprint: Blueprint, index: Index, numbers: Int64s, blocks: Int32s, entries: Int32s
) -> None:
    """Writes the block and the entry of interactions, which are numbered by block, then rank."""
    guide, offsets = index.guide, index.offsets
    for t in range(len(numbers)):
        number = numbers[t]
        at = u64(u32(guide[u64(number >> (index.shift & 63))]))
        while offsets[at + u64(1)] <= number:
            at += u64(1)
        blocks[t], entries[t] = at, number - offsets[at]
    if len(index.live) < len(blueprint.counts):
        look_up(index.live, blocks)
    entries_of(blueprint, entries, blocks)


@kernel
def rows_of(
    blueprint: Blueprint,
    index: Index,
    entries: Int32s,
    blocks: Int32s,
    rows: Int32s,
    words: Int64s,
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
    forward(blueprint.rows, rows, blocks)


@inline
def _last_mark(word: Integer, later: Integer) -> tuple[u32, u32]:
    """Returns the number of a word's last mark, without its `later` top bits; and the others."""
    marks = u32(u32(word) << u32(later & 31))
    return u32(u32(word >> 32) + count_ones(marks) - 1), marks


@inner
def columns_of(blueprint: Blueprint, entries: Int32s, blocks: Int32s) -> None:
    """Replaces each entry with its column in its block."""
    look_up(blueprint.indices, entries)
    shuffle(blueprint.columns, entries, blocks)
