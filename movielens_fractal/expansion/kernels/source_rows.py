"""The rows of one split of the source, and the way from an entry to its row."""

from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32
from numpy import uint64 as u64

from movielens_fractal.expansion.method.algorithm2_shuffle import look_up
from movielens_fractal.foundations.arrays import Int32s, Int64s, Integer, read_only
from movielens_fractal.foundations.compiler import inline, kernel
from movielens_fractal.foundations.intrinsics import count_ones


class SourceRows(NamedTuple):
    """A CSR matrix without values. An entry is a position in `indices`."""

    indptr: Int32s
    indices: np.ndarray  # from `narrowed`

    @classmethod
    def of(cls, indptr: Int32s, indices: np.ndarray) -> "SourceRows":
        """Takes the arrays as read-only, so that mapped ones need no kernels of another type."""
        return cls(read_only(indptr.view()), read_only(indices.view()))


def narrowed(indices: Int32s, width: int) -> np.ndarray:
    """Returns columns as uint16 where that fits, as every path waits for their cache misses."""
    return indices.astype(np.uint16 if width <= 2**16 else np.int32)


class RowIndex(NamedTuple):
    """Leads from an entry to its row.

    A plain table of each entry's row would never be in the cache. These two are: `cell_words` marks
    the cells of 32 entries in which a row starts, and `row_words` the starts in each such cell.
    """

    cell_words: Int64s
    row_words: Int64s
    filled: Int32s  # the names of the rows that have entries; empty if these are 0, 1, 2, ...

    @classmethod
    def of(cls, indptr: np.ndarray, names: Int32s) -> "RowIndex":
        """`names` has what `rows_of` is to give for each row."""
        filled = np.flatnonzero(np.diff(indptr))
        starts = indptr[filled]
        cells, row_words = np.unique(starts >> 5), _marked(starts, int(indptr[-1]))
        names = names[filled]
        if np.array_equal(names, np.arange(len(names))):
            names = names[:0]
        return cls(_marked(cells, len(row_words)), row_words[cells], names)


def _marked(marks: np.ndarray, size: int) -> Int64s:
    """Returns a word for every 32 places: how many marks come before << 32 | a bit for each."""
    counts = np.bincount(marks >> 5, minlength=size // 32 + 1)
    words = (np.cumsum(counts) - counts) << 32
    np.bitwise_or.at(words, marks >> 5, np.int64(1) << (marks & 31))
    return words


@kernel
def rows_of(index: RowIndex, entries: Int32s, rows: Int32s, words: Int64s) -> None:
    """Writes each entry's row. `words` is work space.

    Cache misses overlap best in a loop that does nothing else.
    """
    cell_words, row_words = index.cell_words, index.row_words
    for t in range(len(entries)):
        words[t] = cell_words[u32(entries[t]) >> u32(10)]
    for t in range(len(entries)):
        cell, marks = _last_mark(words[t], u32(~entries[t]) >> u32(5))
        words[t] = cell  # and where no row starts in the entry's cell, all marks count
        rows[t] = ~entries[t] if np.int32(marks) < 0 else 0
    for t in range(len(entries)):
        words[t] = row_words[u64(words[t])]
    for t in range(len(entries)):
        rows[t], _ = _last_mark(words[t], rows[t])
    look_up(index.filled, rows)


@inline
def row_of(index: RowIndex, entry: Integer) -> u32:
    """Returns the row of one entry, in an index of rows that are all filled."""
    cell, marks = _last_mark(index.cell_words[u32(entry) >> u32(10)], u32(~entry) >> u32(5))
    return _last_mark(index.row_words[cell], ~entry if np.int32(marks) < 0 else 0)[0]


@inline
def _last_mark(word: Integer, later: Integer) -> tuple[u32, u32]:
    """Returns the number of a word's last mark, without its `later` top bits; and the others."""
    marks = u32(u32(word) << u32(later & 31))
    return u32(u32(word >> 32) + count_ones(marks) - 1), marks
