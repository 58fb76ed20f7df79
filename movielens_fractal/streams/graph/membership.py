"""Has user u item v? `Split.contains` as TensorFlow ops, with a quick test in front of it.

Rows and columns here are places in the source, before any block's shuffle.
"""

import functools

import numpy as np
import tensorflow as tf
from tensorflow.bitwise import left_shift, right_shift

from movielens_fractal.foundations import parallel
from movielens_fractal.foundations.randomness import GOLDEN, MIX_1
from movielens_fractal.streams.graph import arithmetic
from movielens_fractal.streams.graph.arithmetic import table, take, u32
from movielens_fractal.streams.graph.compile_mode import CompileMode
from movielens_fractal.streams.graph.coordinates import Coordinates


class Membership:
    """Tests cells against one split: quickly by its Bloom filter, or exactly by bisection."""

    def __init__(self, coordinates: Coordinates) -> None:
        self._coordinates, split = coordinates, coordinates.split
        self._blueprint, self._longest = (
            split.blueprint,
            int(np.diff(split.blueprint.matrix.indptr).max()),
        )
        self._indptr, self._counts = (
            table(split.blueprint.matrix.indptr),
            table(split.blueprint.counts),
        )
        # It is filled while the earlier stages are traced.
        self._bloom_filter = parallel.Pending(lambda: split.bloom_filter)

    @functools.cached_property
    def _parts(self) -> tf.Tensor:
        return table(self._bloom_filter.result().parts)

    @functools.cached_property
    def _words(self) -> tf.Tensor:
        return table(self._bloom_filter.result().words.view(np.int32))

    def parts(self, mode: CompileMode, columns: tf.Tensor) -> tf.Tensor:
        return mode.take(self._parts, columns)

    def word(self, at: tf.Tensor) -> tf.Tensor:
        return tf.bitcast(take(self._words, at), tf.uint32)

    @staticmethod
    def probe(rows: tf.Tensor, part: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """As in the kernel. Its word has its bits for every entry, and for few other cells."""
        h = rows * GOLDEN
        high = right_shift(h, 16)
        at = u32(right_shift(part, 32)) + right_shift(high * u32(part), 16)
        h, one = (h ^ high) * MIX_1, u32(1)
        bits = left_shift(one, right_shift(h, 27))
        for field in (22, 17):
            bits |= left_shift(one, right_shift(h, field) & 31)
        return at, bits

    def contains(self, blocks: tf.Tensor, rows: tf.Tensor, columns: tf.Tensor) -> tf.Tensor:
        """Tells exactly which cells are entries that their block keeps."""
        rows, indices = self._coordinates.rows.sources(rows), self._coordinates.indices
        columns = tf.cast(self._coordinates.columns.ids(columns), indices.dtype)
        start, stop = take(self._indptr, rows), take(self._indptr, rows + 1)
        last = tf.maximum(stop - 1, 0)  # a row of test may be empty
        first = tf.minimum(start, last)
        column_of = functools.partial(take, indices)
        entry = arithmetic.last_at_most(column_of, columns, first, last, self._longest - 1)
        in_source = (start < stop) & tf.equal(column_of(entry), columns)
        return in_source & self.keeps(blocks, entry)

    def keeps(self, blocks: tf.Tensor, entries: tf.Tensor) -> tf.Tensor:
        if not self._blueprint.whole_histories:
            ranks = arithmetic.rank(self._blueprint.drop, u32(entries), blocks)
        else:
            ahead = u32(entries) - u32(take(self._coordinates.begins, blocks))
            ranks = tf.minimum(ahead, ahead + self._blueprint.drop.size)
        return ranks < u32(take(self._counts, blocks))
