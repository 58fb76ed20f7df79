"""The hash, dropout and shuffle of the compiled kernels again, bit for bit, as TensorFlow ops.

The reasons for their shape are in `randomness.py` and `method/algorithm2_*.py`. Values are
uint32 tensors unless a docstring says otherwise.

Without XLA each op is a pass over memory, and some cost more: a `where` as much as four
additions, a division eight, and a gather fifteen. So choices are made by arithmetic here.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from tensorflow.bitwise import left_shift, right_shift

from movielens_fractal.expansion.method.algorithm2_dropout import Dropout
from movielens_fractal.expansion.method.algorithm2_shuffle import Axis
from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.arrays import aligned
from movielens_fractal.foundations.randomness import GOLDEN, MIX_1, MIX_2, ROUND_MULTIPLIERS

Halves = tuple[tf.Tensor, tf.Tensor]


def u32(x: tf.Tensor | int) -> tf.Tensor:
    """Returns the low 32 bits."""
    return tf.constant(x, tf.uint32) if isinstance(x, int) else tf.cast(x, tf.uint32)


def i64(x: tf.Tensor) -> tf.Tensor:
    return tf.cast(x, tf.int64)


def table(array: np.ndarray) -> tf.Tensor:
    """Returns an array as a tensor on the host, which functions capture without copying it.

    TensorFlow adopts an aligned NumPy buffer as it is. NumPy asks for huge pages and TensorFlow
    does not, and they make a random gather from a large table much faster.
    """
    copy = aligned(array.shape, array.dtype)
    copy[:] = array
    with tf.init_scope(), tf.device("CPU"):
        return tf.constant(copy)


def take(values: tf.Tensor, indices: tf.Tensor) -> tf.Tensor:
    """Returns `values[indices]`. For single numbers `tf.gather` takes half as long again."""
    if indices.dtype == tf.uint32:
        indices = tf.bitcast(indices, tf.int32)
    return tf.gather_nd(values, tf.expand_dims(indices, -1))


def select(flag: tf.Tensor, one: tf.Tensor, zero: tf.Tensor) -> tf.Tensor:
    """Returns `one` where a flag is 1, and `zero` where it is 0."""
    return zero + flag * (one - zero)


def divide(x: tf.Tensor, divisor: int, bound: int) -> tf.Tensor:
    """Returns x // divisor for x < bound, by a multiplication where that is exact."""
    shift = ((bound - 1) * (divisor - 1)).bit_length()
    factor = -(-(2**shift) // divisor)
    if (bound - 1) * factor > x.dtype.max or factor > x.dtype.max or shift >= 8 * x.dtype.size - 1:
        return tf.truncatediv(x, divisor)
    return right_shift(x * factor, shift)


def absorb(key: tf.Tensor | int, word: tf.Tensor | int) -> tf.Tensor:
    x = u32(key) + u32(word) * GOLDEN
    x = (x ^ right_shift(x, 16)) * MIX_1
    x = (x ^ right_shift(x, 13)) * MIX_2
    return x ^ right_shift(x, 16)


def hashes(key: tf.Tensor | int, counters: tf.Tensor) -> tf.Tensor:
    """Returns a hash for each int64 counter."""
    return absorb(absorb(key, right_shift(counters, 32)), counters)


def below(word: tf.Tensor, bound: tf.Tensor | int) -> tf.Tensor:
    return u32(right_shift(i64(word) * i64(bound), 32))


class Grid(NamedTuple):
    """A range laid out in `rows` rows of 2**bits cells and a last row of `rest`."""

    rows: tf.Tensor
    rest: tf.Tensor
    bits: int

    @classmethod
    def of(cls, size: int) -> "Grid":
        bits = randomness.low_bits(size)
        return cls(u32(size >> bits), u32(size % 2**bits), bits)

    def halves(self, x: tf.Tensor) -> Halves:
        """Splits uint32 or int64 numbers."""
        return u32(right_shift(x, self.bits)), u32(x) & (2**self.bits - 1)

    def from_halves(
        self, high: tf.Tensor, low: tf.Tensor, dtype: tf.DType = tf.uint32
    ) -> tf.Tensor:
        return left_shift(tf.cast(high, dtype), self.bits) | tf.cast(low, dtype)

    def flip(self, high: tf.Tensor, low: tf.Tensor, key: tf.Tensor, index: int) -> tf.Tensor:
        if not self.bits:
            return low
        h = _round_hash(high, key, index)
        # Above the last row the difference is negative, and so starts with at least 17 ones.
        if self.bits <= 17:
            mask = right_shift(high - self.rows, 32 - self.bits)
        else:
            mask = u32(high < self.rows) * (2**self.bits - 1)
        return low ^ ((h ^ right_shift(h, 16)) & mask)

    def rotate(
        self, high: tf.Tensor, low: tf.Tensor, key: tf.Tensor, index: int, undo: bool = False
    ) -> tf.Tensor:
        height = self.rows + right_shift(low - self.rest, 31)
        step = right_shift(right_shift(_round_hash(low, key, index), 16) * height, 16)
        moved = high + (height - step if undo else step)
        return tf.minimum(moved, moved - height)

    def unless_last(self, high: tf.Tensor, moved: tf.Tensor) -> tf.Tensor:
        """Returns `moved`, except that the last row stays where it is."""
        return select(u32(high < self.rows), moved, high)

    def permute(self, x: tf.Tensor, key: tf.Tensor) -> tf.Tensor:
        """Permutes uint32 numbers, or int64 ones in a range of up to `MAX_RANGE`."""
        high, low = self.halves(x)
        for index in (0, 2):
            low = self.flip(high, low, key, index)
            high = self.rotate(high, low, key, index + 1)
        return self.from_halves(high, low, x.dtype)

    def unpermute(self, x: tf.Tensor, key: tf.Tensor) -> tf.Tensor:
        high, low = self.halves(x)
        for index in (2, 0):
            high = self.rotate(high, low, key, index + 1, undo=True)
            low = self.flip(high, low, key, index)
        return self.from_halves(high, low)


def _round_hash(half: tf.Tensor, key: tf.Tensor, index: int) -> tf.Tensor:
    x = (half ^ (key * ROUND_MULTIPLIERS[index])) * MIX_1
    return (x ^ right_shift(x, 15)) * MIX_2


def rank(drop: Dropout, entries: tf.Tensor, blocks: tf.Tensor) -> tf.Tensor:
    grid, key = Grid.of(drop.size), absorb(drop.key, blocks)
    high, low = grid.halves(entries)
    high = grid.unless_last(high, Grid.of(drop.size >> drop.bits).permute(high, key))
    low = grid.flip(high, low, key, 4)
    return grid.from_halves(grid.rotate(high, low, key, 5), low)


def entries_of_ranks(drop: Dropout, ranks: tf.Tensor, blocks: tf.Tensor) -> tf.Tensor:
    grid, key = Grid.of(drop.size), absorb(drop.key, blocks)
    high, low = grid.halves(ranks)
    high = grid.rotate(high, low, key, 5, undo=True)
    low = grid.flip(high, low, key, 4)
    high = grid.unless_last(high, Grid.of(drop.size >> drop.bits).unpermute(high, key))
    return grid.from_halves(high, low)


class Shuffle:
    """The shuffles of one axis. They act on places in the line, which `ids` turns into ids."""

    def __init__(self, axis: Axis) -> None:
        self._axis = axis
        self._line, self._places = _optional(axis.line), _optional(axis.places)
        self._source_line = _optional(axis.source_line)

    def ids(self, places: tf.Tensor) -> tf.Tensor:
        return _look_up(self._line, places)

    def places(self, ids: tf.Tensor) -> tf.Tensor:
        return _look_up(self._places, ids)

    def sources(self, places: tf.Tensor) -> tf.Tensor:
        """Returns the rows, or columns, of the split's matrix."""
        return _look_up(self._source_line, places)

    def forward(self, places: tf.Tensor, blocks: tf.Tensor) -> tf.Tensor:
        return self._moved(Grid.permute, places, blocks)

    def backward(self, places: tf.Tensor, blocks: tf.Tensor) -> tf.Tensor:
        return self._moved(Grid.unpermute, places, blocks)

    def _moved(
        self, move: Callable[..., tf.Tensor], places: tf.Tensor, blocks: tf.Tensor
    ) -> tf.Tensor:
        axis, full = self._axis, 2**self._axis.group_bits
        if not axis.group_bits:
            return places
        key = absorb(axis.key, blocks)
        if axis.size <= full:
            return move(Grid.of(axis.size), places, key)
        first = places & (2**32 - full)
        size = tf.minimum(axis.size - first, full)
        grid = Grid(right_shift(size, axis.bits), size & (2**axis.bits - 1), axis.bits)
        return first + move(grid, places - first, key + first * GOLDEN)


def _optional(array: np.ndarray) -> tf.Tensor | None:
    return table(array) if len(array) else None


def _look_up(values: tf.Tensor | None, indices: tf.Tensor) -> tf.Tensor:
    return indices if values is None else u32(take(values, indices))


def last_at_most(
    value: Callable[[tf.Tensor], tf.Tensor],
    target: tf.Tensor,
    first: tf.Tensor,
    last: tf.Tensor,
    span: int,
) -> tf.Tensor:
    """Bisects: the last int32 index in [first, last] whose value is at most `target`, or `first`.

    `span` bounds last - first, and so fixes the number of steps.
    """
    for step in reversed(range(span.bit_length())):
        probe = tf.minimum(first + 2**step, last)
        first = tf.where(value(probe) <= target, probe, first)
    return first
