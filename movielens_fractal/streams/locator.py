"""What is interaction number t? `Split.interactions` as TensorFlow ops."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from movielens_fractal.expansion.splits import Split
from movielens_fractal.streams import arithmetic
from movielens_fractal.streams.arithmetic import Shuffle, table, take, u32


class Cells(NamedTuple):
    """Cells of the expansion: the block's row and column, and the places in that block."""

    i: tf.Tensor
    j: tf.Tensor
    row: tf.Tensor
    column: tf.Tensor


class Coordinates:
    """Converts between cells and ids."""

    def __init__(self, split: Split) -> None:
        self.split = split
        self.dtype = tf.as_dtype(split.dtype)
        self.rows, self.columns = Shuffle(split.layout.rows), Shuffle(split.layout.columns)

    def users(self, i: tf.Tensor, row: tf.Tensor) -> tf.Tensor:
        return tf.cast(i, self.dtype) * self.split.height + tf.cast(self.rows.ids(row), self.dtype)

    def items(self, j: tf.Tensor, column: tf.Tensor) -> tf.Tensor:
        within = tf.cast(self.columns.ids(column), self.dtype)
        return tf.cast(j, self.dtype) * self.split.width + within

    def of_users(self, users: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The inverse of `users`."""
        return u32(users // self.split.height), self.rows.places(u32(users % self.split.height))


def source_places(split: Split) -> tuple[np.ndarray, np.ndarray]:
    """Returns the row and column of each source entry, as places: that saves the graph a gather."""
    layout = split.layout
    rows = layout.rows.places if len(layout.rows.places) else np.arange(split.height, dtype="i4")
    columns = (
        layout.columns.places[layout.indices] if len(layout.columns.places) else layout.indices
    )
    return np.repeat(rows, np.diff(layout.indptr)), columns


class Locator:
    """Finds interactions by number."""

    def __init__(self, coordinates: Coordinates) -> None:
        self._coordinates, split = coordinates, coordinates.split
        # A row and its column lie side by side, so an entry costs one cache miss.
        self._entries = table(np.stack(source_places(split), axis=1))
        self._live, self._offsets = table(split.live), table(split.offsets)
        # The guide gives the block at regular intervals. That leaves a step or two of bisection,
        # however many blocks there are.
        self._shift = (split.size // (4 * len(split.live))).bit_length()
        marks = np.arange((split.size >> self._shift) + 2) << self._shift
        guide = np.searchsorted(split.offsets[:-1], marks, side="right") - 1
        self._guide, self._span = table(guide.astype(np.int32)), int(np.diff(guide).max())

    def entries(self, numbers: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns the block and the source entry of int64 interaction numbers."""
        split = self._coordinates.split
        first = take(self._guide, tf.bitwise.right_shift(numbers, self._shift))
        at = arithmetic.last_at_most(self._offsets, numbers, first, len(split.live) - 1, self._span)
        blocks, ranks = u32(take(self._live, at)), u32(numbers - take(self._offsets, at))
        return blocks, arithmetic.entries_of_ranks(split.layout.drop, ranks, blocks)

    def cells(self, blocks: tf.Tensor, entries: tf.Tensor) -> Cells:
        """Returns where source entries land in blocks."""
        coordinates, n = self._coordinates, self._coordinates.split.n
        row, column = tf.unstack(u32(take(self._entries, entries)), axis=-1)
        i = blocks // n
        row, column = (
            coordinates.rows.forward(row, blocks),
            coordinates.columns.forward(column, blocks),
        )
        return Cells(i, blocks - i * n, row, column)
