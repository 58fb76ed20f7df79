"""Tables that make random access quick, for both back ends. None of them decides any output.

A place is where a row or column of the source stands in its axis's line.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32
from numpy.typing import NDArray

from movielens_fractal.expansion.algorithm2_shuffle import Int32s
from movielens_fractal.expansion.layout import Layout
from movielens_fractal.expansion.listing import tally
from movielens_fractal.foundations.compiler import inline, kernel
from movielens_fractal.foundations.randomness import GOLDEN, MIX_1, Integer

_GUIDE_SIZE = 1 << 14  # at least, so that few of its cells have an edge of a block in them


class Index(NamedTuple):
    """Leads from an interaction's number to its block, and from an entry to its row."""

    live: Int32s  # the blocks that keep something
    offsets: NDArray[np.int64]  # the number of each one's first interaction, and then the size
    guide: Int32s  # the index in `live` of every 2**shift-th interaction
    shift: int
    span: int  # how far the guide can fall short: a step or two, however many blocks there are
    # A plain table of each entry's row would never be in the cache. These two are: `cell_words`
    # marks the cells of 32 entries in which a row starts, and `row_words` the starts in each.
    cell_words: NDArray[np.int64]
    row_words: NDArray[np.int64]
    filled: Int32s  # the places of the rows that have entries; empty if these are 0, 1, 2, ...

    @classmethod
    def of(cls, layout: Layout, live: Int32s, offsets: NDArray[np.int64]) -> "Index":
        size = int(offsets[-1])
        shift = (size // max(4 * len(live), _GUIDE_SIZE)).bit_length()
        marks = np.arange((size >> shift) + 2) << shift
        guide = (np.searchsorted(offsets[:-1], marks, side="right") - 1).astype(np.int32)
        filled = np.flatnonzero(np.diff(layout.indptr))
        starts = layout.indptr[filled]
        cells, row_words = np.unique(starts >> 5), _marked(starts, len(layout.indices))
        words = _marked(cells, len(row_words)), row_words[cells]
        places = layout.rows.place_of(filled)
        places = places[:0] if np.array_equal(places, np.arange(len(places))) else places
        return cls(live, offsets, guide, shift, int(np.diff(guide).max()), *words, places)


def _marked(marks: np.ndarray, size: int) -> NDArray[np.int64]:
    """Returns a word for every 32 places: how many marks come before << 32 | a bit for each."""
    counts = np.bincount(marks >> 5, minlength=size // 32 + 1)
    words = (np.cumsum(counts) - counts) << 32
    np.bitwise_or.at(words, marks >> 5, np.int64(1) << (marks & 31))
    return words


class Sieve(NamedTuple):
    """A Bloom filter of the source's cells, which spares 99 in 100 random ones the exact test.

    Each column has its own part: most items are rare, so most random cells fall in a small part
    that stays in the cache. The small parts lie together, on a few pages.
    """

    parts: NDArray[np.int64]  # for each place of a column: its first word << 32 | its words
    words: NDArray[np.uint32]

    @classmethod
    def of(cls, layout: Layout) -> "Sieve":
        rows = layout.rows.place_of(np.arange(layout.rows.size))
        columns = layout.columns.place_of(np.arange(layout.columns.size))
        degrees = np.zeros(len(columns), np.int64)
        tally(layout.indices, degrees)
        sizes = np.minimum(1 + degrees // 3 + (4 * np.sqrt(degrees)).astype(np.int64), 2**16)
        order, parts = np.argsort(sizes, kind="stable"), sizes.copy()
        parts[order] |= (np.cumsum(sizes[order]) - sizes[order]) << 32
        words, by_place = np.zeros(sizes.sum(), np.uint32), np.empty_like(parts)
        _fill(layout.indptr, layout.indices, rows, parts, words)
        by_place[columns] = parts
        return cls(by_place, words)


@inline
def probe(row: Integer, first: Integer, size: Integer) -> tuple[u32, u32]:
    """Returns which word stands for a row's place in a column's part, and which bits of it."""
    h = u32(u32(row) * u32(GOLDEN))
    at = u32(u32(first) + u32(u32(u32(h >> u32(16)) * u32(size)) >> u32(16)))
    h = u32(u32(h ^ (h >> u32(16))) * u32(MIX_1))
    return at, u32(_bit(h >> u32(27)) | _bit(h >> u32(22)) | _bit(h >> u32(17)))


@inline
def _bit(field: Integer) -> u32:
    return u32(u32(1) << u32(u32(field) & u32(31)))


@kernel
def _fill(
    indptr: Int32s, indices: np.ndarray, rows: Int32s, parts: np.ndarray, words: np.ndarray
) -> None:
    for row in range(len(rows)):
        for entry in range(indptr[row], indptr[row + 1]):
            part = parts[u32(indices[u32(entry)])]
            at, bits = probe(rows[row], part >> 32, part)
            words[at] |= bits
