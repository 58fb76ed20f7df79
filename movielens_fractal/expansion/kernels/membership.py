"""Has user u item v? A Bloom filter rules most cells out, and bisecting a row tells exactly.

A place is where a row or column of the source stands in a grid's line, or with copies, its number.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32

from movielens_fractal.expansion.kernels.list_users import tally
from movielens_fractal.expansion.kernels.source_rows import SourceRows
from movielens_fractal.foundations import parallel
from movielens_fractal.foundations.arrays import Int32s, Int64s, Integer, Words, read_only
from movielens_fractal.foundations.compiler import inline, kernel
from movielens_fractal.foundations.randomness import GOLDEN, MIX_1

_BISECTED = 1 << 10  # cells at once; the lines that they touch stay in the cache


class BloomFilter(NamedTuple):
    """Holds the source's cells, and so spares 99 in 100 random ones the exact test.

    Each column has a part to itself: most items are rare, so most random cells fall in a small part
    that stays in the cache. The small parts lie together, on a few pages.
    """

    parts: Int64s  # for each place of a column: its first word << 32 | its words
    words: Words

    @classmethod
    def of(cls, matrix: SourceRows, rows: Int32s, columns: Int32s) -> "BloomFilter":
        """`rows` and `columns` have the place by which each of the matrix's will be asked for."""
        degrees = np.zeros(len(columns), np.int64)
        tally(matrix.indices, degrees)
        sizes = np.minimum(1 + degrees // 3 + (4 * np.sqrt(degrees)).astype(np.int64), 2**16)
        order, parts = np.argsort(sizes, kind="stable"), sizes.copy()
        parts[order] |= (np.cumsum(sizes[order]) - sizes[order]) << 32
        words, by_place = np.zeros(sizes.sum(), np.uint32), np.empty_like(parts)
        _fill(matrix.indptr, matrix.indices, rows, parts, words)
        by_place[columns] = parts
        return cls(read_only(by_place), read_only(words))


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


def entries_at(matrix: SourceRows, rows: Int32s, columns: Int32s) -> Int32s:
    """Returns an entry of a matrix for each of any number of cells, or -1 where it has none."""
    entries, sizes = np.empty(len(rows), np.int32), np.empty(_BISECTED, np.int32)
    for span in parallel.spans(0, len(rows), _BISECTED):
        cells = slice(*span)
        find_entries(matrix, rows[cells], columns[cells], entries[cells], sizes)
    return entries


@kernel
def find_entries(
    matrix: SourceRows, rows: Int32s, columns: Int32s, entries: Int32s, sizes: Int32s
) -> None:
    """Writes an entry of a matrix for each cell, or -1 where it has none. `sizes` is work space.

    The rows are bisected in step with one another, so that their cache misses overlap.
    """
    indptr, indices = matrix
    longest = 0
    for t in range(len(rows)):
        begin = indptr[u32(rows[t])]
        sizes[t] = indptr[u32(rows[t] + 1)] - begin
        entries[t] = begin if sizes[t] else 0  # an empty row may start past the last entry
        longest = max(longest, sizes[t])
    while longest > 1:
        for t in range(len(rows)):
            half = sizes[t] >> 1
            middle = entries[t] + half
            entries[t] = middle if indices[u32(middle)] <= columns[t] else entries[t]
            sizes[t] -= half
        longest -= longest >> 1
    for t in range(len(rows)):
        if not sizes[t] or indices[u32(entries[t])] != columns[t]:
            entries[t] = -1
