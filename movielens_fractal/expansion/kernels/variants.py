"""The long tail's chooser of items: a hash of the user and the source item picks a variant."""

from typing import NamedTuple

import numpy as np
from numpy import int32 as i32
from numpy import uint32 as u32

from movielens_fractal.expansion.kernels import copies
from movielens_fractal.expansion.kernels.negatives import Tile
from movielens_fractal.foundations.arrays import Int32s, Int64s, Integer
from movielens_fractal.foundations.compiler import implements, inline
from movielens_fractal.foundations.intrinsics import interleave
from movielens_fractal.foundations.randomness import absorb, below, hashed


class Variants(NamedTuple):
    """An entry's mark is its source item."""

    spans: Int64s  # as in `copies.Catalogue`
    height: int  # the source's users
    key: int


@inline
def _variant(chooser: Variants, copy: Integer, row: Integer, column: Integer, span: Integer) -> i32:
    """A user has the same variant in every split, and each time that they come back to it."""
    user_key = hashed(chooser.key, np.int64(u32(copy)) * np.int64(u32(chooser.height)) + u32(row))
    return i32(u32(span >> 32) + u32(below(absorb(user_key, column), u32(span))))


@implements(copies.item_of, Variants)
def _item_of(chooser: Variants, copy: Integer, row: Integer, mark: Integer) -> i32:
    return _variant(chooser, copy, row, mark, chooser.spans[u32(mark)])


@implements(copies.items_of, Variants)
def _items_of(
    chooser: Variants, their_copies: Int32s, rows: Int32s, marks: Int32s, work: Int64s
) -> None:
    spans = work[0]
    for t in range(len(marks)):
        spans[t] = chooser.spans[u32(marks[t])]
    for t in range(len(marks)):
        marks[t] = _variant(chooser, their_copies[t], rows[t], marks[t], spans[t])


@implements(copies.mark_possible, Variants)
def _mark_possible(chooser: Variants, tile: Tile, size: int) -> None:
    """Most items are not the user's variant."""
    spans, owners, rows, columns = tile.numbers, tile.owners, tile.rows, tile.columns
    items, is_possible = tile.items, tile.suspect
    for t in range(size):
        spans[t] = chooser.spans[u32(columns[t])]
    for t in range(size):
        is_possible[t] = _variant(chooser, owners[t], rows[t], columns[t], spans[t]) == i32(
            items[t]
        )
        interleave()
