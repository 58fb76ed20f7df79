"""Which item a copy of a source event has, and which source item is behind an item.

Each entry of the source has a *code*. Most entries have the same item in every copy, and their code
is that item, so that it can just be copied. The code of any other is negative: `~mark`, where the
mark is whatever the chooser of items needs to know of the entry.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint32 as u32
from numpy import uint64 as u64

from movielens_fractal.expansion.kernels import source_rows
from movielens_fractal.expansion.kernels.negatives import Tile
from movielens_fractal.expansion.kernels.source_rows import RowIndex, SourceRows
from movielens_fractal.expansion.kernels.stretches import copy_one
from movielens_fractal.expansion.kernels.training import quotient
from movielens_fractal.foundations.arrays import Int32s, Int64s, Integer
from movielens_fractal.foundations.compiler import allocating, inner, kernel
from movielens_fractal.foundations.intrinsics import count_ones, prefetch

WORK_ROWS = 5
_GUIDE_BITS = 22
_MARKS_AT_ONCE = 256
_STRETCHES_AHEAD = 4  # how long before their use a stretch's bits are asked for


class Catalogue(NamedTuple):
    """The items that come of one source item have consecutive ids, in the source's order."""

    spans: Int64s  # for each source item: its first id << 32 | how many ids it has
    guide: Int32s  # the source item behind every 2**shift-th id
    shift: int
    num_items: int

    @classmethod
    def of(cls, counts: Int64s) -> "Catalogue":
        """`counts` has how many items come of each source item."""
        ends = np.cumsum(counts)
        shift = max(int(ends[-1]).bit_length() - _GUIDE_BITS, 0)
        cells = np.diff(-(-ends >> shift), prepend=0)
        guide = np.repeat(np.arange(len(counts), dtype=np.int32), cells)
        return cls((ends - counts) << 32 | counts, guide, shift, int(ends[-1]))


@kernel
def origins(catalogue: Catalogue, items: np.ndarray, columns: Int32s) -> None:
    """Writes the source item behind each item."""
    guide, spans = catalogue.guide, catalogue.spans
    for t in range(len(items)):
        columns[t] = guide[u32(items[t]) >> u32(catalogue.shift & 31)]
    if catalogue.shift == 0:
        return
    for t in range(len(items)):
        column = u32(columns[t])
        while (spans[column] >> 32) + u32(spans[column]) <= items[t]:
            column = u32(column + 1)
        columns[t] = column


def item_of(chooser: Any, copy: Integer, row: Integer, mark: Integer) -> Any:
    """Returns the item that a copy of a row has for a marked entry. Each chooser implements it."""


def items_of(chooser: Any, copies: Int32s, rows: Int32s, marks: Int32s, work: Int64s) -> None:
    """Replaces marks with what `item_of` gives for them. Each chooser implements it.

    `work` has `WORK_ROWS` rows of work space, for short loops whose cache misses overlap.
    """


def mark_possible(chooser: Any, tile: Tile, size: int) -> None:
    """Writes 0 in `tile.suspect` where a user cannot have a proposed item, whatever their history.

    It writes 1 for the other rows, which alone need a look at the source. Each chooser implements
    it, and may use `tile.numbers` as work space.
    """


@kernel
def decode(chooser: Any, copies: Int32s, rows: Int32s, codes: Int32s) -> None:
    """Replaces each code with the item that a copy of a row has there."""
    for t in range(len(codes)):
        if codes[t] < 0:
            codes[t] = item_of(chooser, copies[t], rows[t], ~codes[t])


def marked_bits(codes: Int32s) -> np.ndarray:
    """Returns 64-bit words, with a bit for each code that tells whether it is a mark."""
    bits = np.packbits(codes < 0, bitorder="little")
    return np.pad(bits, (0, 8 - len(bits) % 8)).view("<u8")


@allocating
def write_items(
    chooser: Any,
    codes: Int32s,
    is_marked: np.ndarray,
    stretches: Int32s,
    rows: Int32s,
    out: np.ndarray,
) -> None:
    """Copies stretches of codes, and replaces their marks with items while they are in the cache.

    A stretch is where it goes, its first entry, its length and its copy. `is_marked` is from
    `marked_bits`, and spares a look at the other codes. Marks are gathered, and decoded together.
    """
    gathered, count = np.empty((4, _MARKS_AT_ONCE + 64), np.int32), 0
    work = np.empty((WORK_ROWS, gathered.shape[1]), np.int64)
    places, their_copies, their_rows = gathered[0], gathered[1], gathered[2]
    for k in range(len(stretches)):
        prefetch(is_marked, stretches[min(k + _STRETCHES_AHEAD, len(stretches) - 1), 1] >> 6)
        copy_one(stretches, k, 1, codes, out, None, False)
        at, first, length, copy = stretches[k]
        for word in range(first >> 6, (first + length + 63) >> 6):
            bits = is_marked[u32(word)]
            while bits:
                entry = 64 * word + np.int64(count_ones(~bits & (bits - u64(1))))
                bits &= bits - u64(1)
                places[u32(count)] = at + entry - first
                their_copies[u32(count)], their_rows[u32(count)] = copy, rows[k]
                count += (first <= entry) & (entry < first + length)
            if count >= _MARKS_AT_ONCE:
                _decode_gathered(chooser, gathered, work, count, out)
                count = 0
    _decode_gathered(chooser, gathered, work, count, out)


@inner
def _decode_gathered(
    chooser: Any, gathered: Int32s, work: Int64s, count: int, codes: np.ndarray
) -> None:
    """`gathered` has a row of places in `codes`, one of copies, one of rows, and a spare one."""
    places, their_copies, their_rows, marks = gathered[0], gathered[1], gathered[2], gathered[3]
    for t in range(count):
        marks[t] = ~codes[u32(places[t])]
    items_of(chooser, their_copies, their_rows, marks[:count], work)
    for t in range(count):
        codes[u32(places[t])] = marks[t]


@kernel
def locate(
    matrix: SourceRows,
    index: RowIndex,
    numbers: Int64s,
    entries: Int32s,
    rows: Int32s,
    copies: Int32s,
) -> None:
    """Writes the entry, the row and the copy of interactions, and spoils their numbers."""
    size = len(matrix.indices)
    inverse = 1 / size
    for t in range(len(numbers)):  # in floats, as vector units have no division of integers
        copies[t] = np.int32(quotient(numbers[t], inverse))
        entries[t] = u32(u32(numbers[t]) - u32(u32(copies[t]) * u32(size)))
    source_rows.rows_of(index, entries, rows, numbers)
