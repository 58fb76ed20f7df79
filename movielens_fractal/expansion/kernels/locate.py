"""What is interaction t of a grid? Its block, its entry of the source, and its row and column.

A place is where a row or column of the source stands in its axis's line.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32
from numpy import uint64 as u64

from movielens_fractal.expansion.kernels import source_rows
from movielens_fractal.expansion.kernels.blueprint import Blueprint, entries_of
from movielens_fractal.expansion.kernels.source_rows import RowIndex
from movielens_fractal.expansion.method.algorithm2_shuffle import forward, look_up, shuffle
from movielens_fractal.foundations.arrays import Int32s, Int64s
from movielens_fractal.foundations.compiler import allocating, inner, kernel

_GUIDE_SIZE = 1 << 14  # at least, so that few of its cells have an edge of a block in them


class Index(NamedTuple):
    """Leads from an interaction's number to its block, and from an entry to its row."""

    live: Int32s  # the blocks that keep something
    offsets: Int64s  # the number of each one's first interaction, and then the size
    guide: Int32s  # the index in `live` of every 2**shift-th interaction
    shift: int
    span: int  # how far the guide can fall short: a step or two, however many blocks there are
    rows: RowIndex  # which gives places

    @classmethod
    def of(cls, blueprint: Blueprint, live: Int32s, offsets: Int64s) -> "Index":
        size = int(offsets[-1])
        shift = (size // max(4 * len(live), _GUIDE_SIZE)).bit_length()
        marks = np.arange((size >> shift) + 2) << shift
        guide = (np.searchsorted(offsets[:-1], marks, side="right") - 1).astype(np.int32)
        rows = RowIndex.of(blueprint.matrix.indptr, blueprint.rows.all_places())
        return cls(live, offsets, guide, shift, int(np.diff(guide).max()), rows)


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


@inner
def rows_of(
    blueprint: Blueprint, index: Index, entries: Int32s, blocks: Int32s, rows: Int32s, words: Int64s
) -> None:
    """Writes the place in its block of each entry's row. `words` is work space."""
    source_rows.rows_of(index.rows, entries, rows, words)
    forward(blueprint.rows, rows, blocks)


@inner
def columns_of(blueprint: Blueprint, entries: Int32s, blocks: Int32s) -> None:
    """Replaces each entry with its column in its block."""
    look_up(blueprint.matrix.indices, entries)
    shuffle(blueprint.columns, entries, blocks)


@allocating
def ids_of(
    blueprint: Blueprint, index: Index, indices: np.ndarray, entries: Int32s, blocks: Int32s
) -> tuple[Int64s, Int64s]:
    """Returns the user and the item of blocks' copies of entries, whose columns `indices` has."""
    ids, cells = np.empty((2, len(entries)), np.int64), np.empty((2, len(entries)), np.int32)
    users, items, rows, columns = ids[0], ids[1], cells[0], cells[1]
    rows_of(blueprint, index, entries, blocks, rows, users)
    look_up(blueprint.rows.line, rows)
    for t in range(len(entries)):
        columns[t] = indices[u32(entries[t])]
    shuffle(blueprint.columns, columns, blocks)
    for t in range(len(entries)):
        i, j = divmod(u32(blocks[t]), u32(blueprint.n))
        users[t] = np.int64(i) * blueprint.rows.size + rows[t]
        items[t] = np.int64(j) * blueprint.columns.size + columns[t]
    return users, items
