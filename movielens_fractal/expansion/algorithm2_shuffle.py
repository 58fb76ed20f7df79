"""The second half of the paper's Algorithm 2: each block's permutation of rows and of columns.

The users, or items, stand in a line that is cut into groups of 2**group_bits, and each block
permutes each group. "uniform" has a single group, "none" has groups of one, and "similar" has
small groups in a line where neighbours are alike.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32
from numpy.typing import NDArray

from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.compiler import inline, kernel
from movielens_fractal.foundations.randomness import GOLDEN, Integer, absorb, permute, unpermute

SIMILAR_GROUP_BITS = 3


class Axis(NamedTuple):
    """The shuffles of the source's rows, or of its columns."""

    size: int
    group_bits: int
    bits: int
    key: int
    line: NDArray[np.int32]  # who stands at each place; empty if all stand in id order
    places: NDArray[np.int32]  # its inverse

    @classmethod
    def of(cls, size: int, shuffle: str, key: int, line: NDArray[np.int32] | None) -> "Axis":
        group_bits = {"uniform": 30, "similar": SIMILAR_GROUP_BITS, "none": 0}[shuffle]
        line = np.empty(0, np.int32) if line is None else line
        bits = randomness.low_bits(min(size, 1 << group_bits))
        return cls(size, group_bits, bits, key, line, np.argsort(line).astype(np.int32))

    def place_of(self, ids: np.ndarray) -> NDArray[np.int32]:
        return self.places[ids] if len(self.places) else ids.astype(np.int32)


@inline
def _look_up(table: NDArray[np.int32], ids: NDArray[np.int32]) -> None:
    if len(table):
        for t in range(len(ids)):
            ids[t] = table[u32(ids[t])]


@inline
def _group(axis: Axis, place: Integer, block: Integer) -> tuple[u32, u32, u32]:
    """Returns the first place of a group, its size, and its key in a block."""
    full = u32(1 << axis.group_bits)
    first = u32(u32(place) & u32(~(full - 1)))
    key = u32(absorb(axis.key, block) + u32(first * u32(GOLDEN)))
    return first, min(u32(u32(axis.size) - first), full), key


@kernel
def shuffle(axis: Axis, ids: NDArray[np.int32], blocks: NDArray[np.int32]) -> None:
    """Replaces each row, or column, of the source with its place in a block."""
    _look_up(axis.places, ids)  # in loops of their own, so that the arithmetic is vectorized
    for t in range(len(ids)):
        first, size, key = _group(axis, ids[t], blocks[t])
        ids[t] = first + permute(u32(u32(ids[t]) - first), size, axis.bits, key)
    _look_up(axis.line, ids)


@kernel
def unshuffle(axis: Axis, ids: NDArray[np.int32], blocks: NDArray[np.int32]) -> None:
    """The inverse of `shuffle`."""
    _look_up(axis.places, ids)
    for t in range(len(ids)):
        first, size, key = _group(axis, ids[t], blocks[t])
        ids[t] = first + unpermute(u32(u32(ids[t]) - first), size, axis.bits, key)
    _look_up(axis.line, ids)
