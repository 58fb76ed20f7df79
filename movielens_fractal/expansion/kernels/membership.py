"""Has user u item v? A Bloom filter rules most cells out, and bisecting a row tells exactly.

A place is where a row or column of the source stands in its axis's line.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32

from movielens_fractal.expansion.kernels.blueprint import Blueprint, keeps
from movielens_fractal.expansion.kernels.list_users import tally
from movielens_fractal.foundations import parallel
from movielens_fractal.foundations.arrays import Bools, Int32s, Int64s, Integer, Words
from movielens_fractal.foundations.compiler import inline, kernel
from movielens_fractal.foundations.randomness import GOLDEN, MIX_1

_BISECTED = 1 << 10  # cells at once; the lines that they touch stay in the cache


class BloomFilter(NamedTuple):
    """Holds the source's cells, and so spares 99 in 100 random ones the exact test.

    Each column has its own part: most items are rare, so most random cells fall in a small part
    that stays in the cache. The small parts lie together, on a few pages.
    """

    parts: Int64s  # for each place of a column: its first word << 32 | its words
    words: Words

    @classmethod
    def of(cls, blueprint: Blueprint) -> "BloomFilter":
        rows = blueprint.rows.place_of(np.arange(blueprint.rows.size))
        columns = blueprint.columns.place_of(np.arange(blueprint.columns.size))
        degrees = np.zeros(len(columns), np.int64)
        tally(blueprint.indices, degrees)
        sizes = np.minimum(1 + degrees // 3 + (4 * np.sqrt(degrees)).astype(np.int64), 2**16)
        order, parts = np.argsort(sizes, kind="stable"), sizes.copy()
        parts[order] |= (np.cumsum(sizes[order]) - sizes[order]) << 32
        words, by_place = np.zeros(sizes.sum(), np.uint32), np.empty_like(parts)
        _fill(blueprint.indptr, blueprint.indices, rows, parts, words)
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


def find(blueprint: Blueprint, rows: Int32s, columns: Int32s, blocks: Int32s) -> Bools:
    """`contains`, for any number of cells."""
    found, spare = np.zeros(len(rows), np.int32), np.empty((2, _BISECTED), np.int32)
    for at in (slice(*span) for span in parallel.spans(0, len(rows), _BISECTED)):
        contains(blueprint, rows[at], columns[at], blocks[at], spare[0], spare[1], found[at])
    return found > 0


@kernel
def contains(
    blueprint: Blueprint,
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
    indptr, indices = blueprint.indptr, blueprint.indices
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
        found[t] |= in_source and keeps(blueprint, firsts[t], blocks[t])
