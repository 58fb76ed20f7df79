"""The second half of the paper's Algorithm 2: each block's permutation of rows and of columns.

The users, or items, stand in a line that is cut into groups of 2**group_bits, and each block
permutes the places of each group. "uniform" has a single group, "none" has groups of one, and
"similar" has small groups in a line where neighbours are alike.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32

from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.arrays import Int32s, Integer
from movielens_fractal.foundations.compiler import inline, inner, kernel
from movielens_fractal.foundations.intrinsics import interleave
from movielens_fractal.foundations.randomness import GOLDEN, absorb, permute, unpermute

SIMILAR_GROUP_BITS = 3


class Axis(NamedTuple):
    """The shuffles of the source's rows, or of its columns. An empty table is the identity."""

    size: int
    group_bits: int
    bits: int
    key: int
    line: Int32s  # the id in a block that each place stands for
    places: Int32s  # its inverse
    # The line and the places of a split's matrix, which differ if its rows are reordered.
    source_line: Int32s
    source_places: Int32s

    @classmethod
    def of(
        cls, size: int, shuffle: str, key: int, line: Int32s | None, order: np.ndarray | None = None
    ) -> "Axis":
        """`order` gives the source's row behind each row of a split's matrix."""
        group_bits = {"uniform": 30, "similar": SIMILAR_GROUP_BITS, "none": 0}[shuffle]
        bits = randomness.low_bits(min(size, 1 << group_bits))
        line = np.empty(0, np.int32) if line is None else line
        source_places = places = _inverse(line)
        if order is not None and shuffle != "uniform":  # for which any line is as good as another
            source_places = looked_up(places, order)
        return cls(
            size, group_bits, bits, key, line, places, _inverse(source_places), source_places
        )

    def all_places(self) -> Int32s:
        """Returns the place of each row, or column, of a split's matrix."""
        return looked_up(self.source_places, np.arange(self.size))


def looked_up(table: Int32s, values: np.ndarray) -> Int32s:
    return table[values] if len(table) else values.astype(np.int32)


def _inverse(table: Int32s) -> Int32s:
    return np.argsort(table).astype(np.int32)


@inner
def look_up(table: Int32s, values: Int32s) -> None:
    """Replaces each value with that row of a table, unless the table is empty.

    The loop stands apart, so that the arithmetic around it is vectorized.
    """
    if len(table):
        _gather(table, values)


@kernel
def _gather(table: Int32s, values: Int32s) -> None:
    for t in range(len(values)):
        values[t] = table[u32(values[t])]


@inline
def _group(axis: Axis, place: Integer, block: Integer) -> tuple[u32, u32, u32]:
    """Returns the first place of a group, its size, and its key in a block."""
    full = u32(1 << axis.group_bits)
    first = u32(u32(place) & u32(~(full - 1)))
    key = u32(absorb(axis.key, block) + u32(first * u32(GOLDEN)))
    return first, min(u32(u32(axis.size) - first), full), key


@kernel
def forward(axis: Axis, places: Int32s, blocks: Int32s) -> None:
    """Moves places as their blocks do. With one group, a third of the arithmetic is constant."""
    if axis.size <= 1 << axis.group_bits:
        for t in range(len(places)):
            places[t] = permute(
                u32(places[t]), u32(axis.size), axis.bits, absorb(axis.key, blocks[t])
            )
            interleave()
    elif axis.group_bits:
        for t in range(len(places)):
            first, size, key = _group(axis, places[t], blocks[t])
            places[t] = first + permute(u32(places[t] - first), size, axis.bits, key)
            interleave()


@kernel
def backward(axis: Axis, places: Int32s, blocks: Int32s) -> None:
    """Moves places back to where they were before their blocks shuffled them."""
    if axis.size <= 1 << axis.group_bits:
        for t in range(len(places)):
            places[t] = unpermute(
                u32(places[t]), u32(axis.size), axis.bits, absorb(axis.key, blocks[t])
            )
            interleave()
    elif axis.group_bits:
        for t in range(len(places)):
            first, size, key = _group(axis, places[t], blocks[t])
            places[t] = first + unpermute(u32(places[t] - first), size, axis.bits, key)
            interleave()


@inner
def shuffle(axis: Axis, ids: Int32s, blocks: Int32s) -> None:
    """Replaces each row, or column, of a split's matrix with its id in a block."""
    look_up(axis.source_places, ids)
    forward(axis, ids, blocks)
    look_up(axis.line, ids)


@inner
def unshuffle(axis: Axis, ids: Int32s, blocks: Int32s) -> None:
    """Replaces each id in a block with the row, or column, of a split's matrix behind it."""
    look_up(axis.places, ids)
    backward(axis, ids, blocks)
    look_up(axis.source_line, ids)
