"""Has user u item v? `Split.contains` as TensorFlow ops, with a quick test in front of it.

Rows and columns here are places in the source, before any block's shuffle.
"""

import numpy as np
import tensorflow as tf
from numpy.typing import NDArray
from tensorflow.bitwise import left_shift, right_shift

from movielens_fractal import randomness
from movielens_fractal.compiler import kernel
from movielens_fractal.streams import arithmetic
from movielens_fractal.streams.arithmetic import absorb, below, stage, table, take, u32
from movielens_fractal.streams.coordinates import Coordinates

_BIT_FIELDS = (0, 5, 10, 15)  # four 5-bit fields of a hash, each naming a bit of a word


class Membership:
    """Tests cells against one split.

    The exact test bisects a row of the source. A Bloom filter spares 99 in 100 random cells that
    work. Each column has its own part of the filter: most items are rare, so most random cells
    fall in a small part that stays in the cache, and where bits are cheap.
    """

    def __init__(self, coordinates: Coordinates) -> None:
        self._coordinates, self._layout = coordinates, coordinates.split.layout
        layout = self._layout
        self._indptr, self._counts = table(layout.indptr), table(layout.counts)
        self._longest = int(np.diff(layout.indptr).max())
        rows = layout.rows.place_of(np.arange(layout.rows.size))
        columns = layout.columns.place_of(np.arange(layout.columns.size))
        starts, words = _bloom_filter(layout.indptr, layout.indices, rows, columns)
        self._starts, self._filter = table(starts), table(words)

    def may_contain(self, rows: tf.Tensor, columns: tf.Tensor) -> tf.Tensor:
        """Is true for every entry of the source, and for few other cells."""
        at, bits = self._probe(rows, columns)
        return self._test(at, bits)

    @stage
    def _probe(self, rows: tf.Tensor, columns: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        h, bits = absorb(columns, rows), u32(0)
        for field in _BIT_FIELDS:
            bits |= left_shift(u32(1), right_shift(h, field) & 31)
        start, stop = u32(take(self._starts, columns)), u32(take(self._starts, columns + 1))
        return start + below(h, stop - start), bits

    @stage
    def _test(self, at: tf.Tensor, bits: tf.Tensor) -> tf.Tensor:
        return tf.equal(u32(take(self._filter, at)) & bits, bits)

    def contains(self, blocks: tf.Tensor, rows: tf.Tensor, columns: tf.Tensor) -> tf.Tensor:
        """Tells exactly which cells are entries that their block keeps."""
        rows, indices = self._coordinates.rows.ids(rows), self._coordinates.indices
        columns = tf.cast(self._coordinates.columns.ids(columns), indices.dtype)
        start, stop = take(self._indptr, rows), take(self._indptr, rows + 1)
        last = tf.maximum(stop - 1, 0)  # a row of test may be empty
        first = tf.minimum(start, last)
        entry = arithmetic.last_at_most(indices, columns, first, last, self._longest - 1)
        in_source = (start < stop) & tf.equal(take(indices, entry), columns)
        return in_source & self.keeps(blocks, entry)

    def keeps(self, blocks: tf.Tensor, entries: tf.Tensor) -> tf.Tensor:
        ranks = arithmetic.rank(self._layout.drop, u32(entries), blocks)
        return ranks < u32(take(self._counts, blocks))


@kernel
def _bloom_filter(
    indptr: np.ndarray, indices: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """Returns where each column's words start, and the words."""
    degrees, starts = np.zeros(len(columns), np.int64), np.zeros(len(columns) + 1, np.int32)
    for index in indices:
        degrees[columns[index]] += 1
    for column, degree in enumerate(degrees):
        starts[column + 1] = starts[column] + 1 + degree // 3 + int(4 * np.sqrt(degree))
    words = np.zeros(starts[-1], np.int32)
    for row in range(len(rows)):
        for index in indices[indptr[row] : indptr[row + 1]]:
            column = columns[index]
            h, bits = randomness.absorb(column, rows[row]), 0
            for field in _BIT_FIELDS:
                bits |= 1 << ((int(h) >> field) & 31)
            words[starts[column] + randomness.below(h, starts[column + 1] - starts[column])] |= bits
    return starts, words
