"""Has user u item v? `Split.contains` as TensorFlow ops, with a quick test in front of it."""

import numpy as np
import tensorflow as tf
from numpy.typing import NDArray
from tensorflow.bitwise import left_shift, right_shift

from movielens_fractal import randomness
from movielens_fractal.streams import arithmetic
from movielens_fractal.streams.arithmetic import absorb, table, take, u32
from movielens_fractal.streams.locator import Cells, Coordinates, source_places

_ENTRIES_PER_WORD = 3
_BIT_FIELDS = (27, 22, 17, 12)  # four 5-bit fields of a hash, each naming a bit of the word


class Membership:
    """Tests cells against one split.

    The exact test bisects a row of the source. A Bloom filter of the source's entries, with one
    cache miss, spares about 98 in 100 random cells that work.
    """

    def __init__(self, coordinates: Coordinates) -> None:
        self._coordinates, self._layout = coordinates, coordinates.split.layout
        self._indptr, self._indices = table(self._layout.indptr), table(self._layout.indices)
        self._counts = table(self._layout.counts)
        self._longest = int(np.diff(self._layout.indptr).max())
        self._words = 1 << (len(self._layout.indices) // _ENTRIES_PER_WORD).bit_length()
        self._filter = table(_bloom_filter(*source_places(coordinates.split), self._words))

    def origins(self, cells: Cells) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Returns the block of each cell, and its row and column before that block's shuffle."""
        coordinates = self._coordinates
        blocks = cells.i * coordinates.split.n + cells.j
        row = coordinates.rows.backward(cells.row, blocks)
        return blocks, row, coordinates.columns.backward(cells.column, blocks)

    def may_contain(self, row: tf.Tensor, column: tf.Tensor) -> tf.Tensor:
        """Is true for every origin that is an entry of the source, and for few others."""
        h = absorb(row * randomness.MIX_1, column)
        word, fields = take(self._filter, h & (self._words - 1)), h * randomness.GOLDEN
        bits = u32(0)
        for field in _BIT_FIELDS:
            bits |= left_shift(u32(1), right_shift(fields, field) & 31)
        return tf.equal(u32(word) & bits, bits)

    def contains(self, blocks: tf.Tensor, row: tf.Tensor, column: tf.Tensor) -> tf.Tensor:
        """Tells exactly which origins are entries that their block keeps."""
        row = self._coordinates.rows.ids(row)
        column = tf.cast(self._coordinates.columns.ids(column), tf.int32)
        start, stop = take(self._indptr, row), take(self._indptr, row + 1)
        last = tf.maximum(stop - 1, 0)  # a row of test may be empty
        first = tf.minimum(start, last)
        entry = arithmetic.last_at_most(self._indices, column, first, last, self._longest - 1)
        in_source = (start < stop) & tf.equal(take(self._indices, entry), column)
        return in_source & self.keeps(blocks, entry)

    def keeps(self, blocks: tf.Tensor, entries: tf.Tensor) -> tf.Tensor:
        ranks = arithmetic.rank(self._layout.drop, u32(entries), blocks)
        return ranks < u32(take(self._counts, blocks))


@randomness.kernel
def _bloom_filter(rows: np.ndarray, columns: np.ndarray, words: int) -> NDArray[np.int32]:
    bloom = np.zeros(words, np.int32)
    for t in range(len(rows)):
        h = randomness.absorb(rows[t] * randomness.MIX_1, columns[t])
        for field in _BIT_FIELDS:
            bloom[h & (words - 1)] |= 1 << (((h * randomness.GOLDEN) >> field) & 31)
    return bloom
