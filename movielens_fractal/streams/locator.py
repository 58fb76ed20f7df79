"""What is interaction number t? `Split.interactions` as TensorFlow ops."""

import numpy as np
import tensorflow as tf
from tensorflow.bitwise import left_shift, right_shift

from movielens_fractal.streams import arithmetic
from movielens_fractal.streams.arithmetic import stage, table, take, u32
from movielens_fractal.streams.coordinates import Coordinates

_GUIDE_SIZE = 1 << 13  # at least; it stays in the first-level cache


class Locator:
    """Finds interactions by number: their block and rank, their entry, its row and column."""

    def __init__(self, coordinates: Coordinates) -> None:
        self._coordinates, split = coordinates, coordinates.split
        self._live, self._offsets = table(split.live), table(split.offsets)
        # The guide gives the block at regular intervals. That leaves a step or two of bisection,
        # however many blocks there are.
        self._shift = (split.size // max(4 * len(split.live), _GUIDE_SIZE)).bit_length()
        marks = np.arange((split.size >> self._shift) + 2) << self._shift
        guide = np.searchsorted(split.offsets[:-1], marks, side="right") - 1
        self._guide, self._span = table(guide.astype(np.int32)), int(np.diff(guide).max())
        filled = np.flatnonzero(np.diff(split.layout.indptr))
        self._starts = table(_row_starts(split.layout.indptr[filled], len(split.layout.indices)))
        self._filled = table(split.layout.rows.place_of(filled))

    def ranks(self, numbers: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns the block of int64 interaction numbers, and their rank in it."""
        first = take(self._guide, right_shift(numbers, self._shift))
        last = len(self._coordinates.split.live) - 1
        at = arithmetic.last_at_most(self._offsets, numbers, first, last, self._span)
        return u32(take(self._live, at)), u32(numbers - take(self._offsets, at))

    @stage
    def entries(self, blocks: tf.Tensor, ranks: tf.Tensor) -> tf.Tensor:
        return arithmetic.entries_of_ranks(self._coordinates.split.layout.drop, ranks, blocks)

    @stage
    def rows(self, entries: tf.Tensor) -> tf.Tensor:
        """Returns the place of each entry's row."""
        word = take(self._starts, right_shift(entries, 5))
        up_to_entry = left_shift(u32(word), 31 - (entries & 31))
        started = u32(tf.raw_ops.PopulationCount(x=up_to_entry))
        return u32(take(self._filled, u32(right_shift(word, 32)) + started - 1))

    @stage
    def columns(self, entries: tf.Tensor) -> tf.Tensor:
        """Returns the place of each entry's column."""
        coordinates = self._coordinates
        return coordinates.columns.places(u32(take(coordinates.indices, entries)))


def _row_starts(starts: np.ndarray, entries: int) -> np.ndarray:
    """Returns a word for every 32 entries: the rows before them, and a bit where one starts.

    This is a sixteenth of the size of a plain table of rows, so it stays in the cache.
    """
    words = np.searchsorted(starts, np.arange(0, entries, 32)).astype(np.int64) << 32
    np.bitwise_or.at(words, starts >> 5, np.int64(1) << (starts & 31))
    return words
