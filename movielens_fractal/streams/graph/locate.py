"""What is interaction number t? `Split.interactions` as TensorFlow ops."""

import functools

import tensorflow as tf
from tensorflow.bitwise import left_shift, right_shift

from movielens_fractal.streams.graph import arithmetic
from movielens_fractal.streams.graph.arithmetic import table, take, u32
from movielens_fractal.streams.graph.compile_mode import CompileMode
from movielens_fractal.streams.graph.coordinates import Coordinates


class Locator:
    """Finds interactions by number: their block and rank, their entry, its row and column."""

    def __init__(self, coordinates: Coordinates) -> None:
        self._coordinates, split = coordinates, coordinates.split
        self._index = index = split.index
        self._live = None if len(index.live) == split.shape.m * split.shape.n else table(index.live)
        self._offsets, self._guide = table(index.offsets), table(index.guide)
        self._cell_words, self._row_words = (
            table(index.rows.cell_words),
            table(index.rows.row_words),
        )
        self._filled = table(index.rows.filled) if len(index.rows.filled) else None

    def ranks(self, mode: CompileMode, numbers: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns the block of int64 interaction numbers, and their rank in it."""
        index, offset = self._index, functools.partial(mode.look_up, self._offsets)

        def search(numbers: tf.Tensor) -> tf.Tensor:
            first = mode.look_up(self._guide, right_shift(numbers, index.shift))
            return arithmetic.last_at_most(offset, numbers, first, len(index.live) - 1, index.span)

        at = mode.stage(search, numbers)
        ranks = mode.stage(lambda numbers, at: u32(numbers - offset(at)), numbers, at)
        return tf.bitcast(at if self._live is None else mode.take(self._live, at), tf.uint32), ranks

    def entries(self, blocks: tf.Tensor, ranks: tf.Tensor) -> tf.Tensor:
        blueprint, begins = self._coordinates.split.blueprint, self._coordinates.begins
        if not blueprint.whole_histories:
            return arithmetic.entries_of_ranks(blueprint.drop, ranks, blocks)
        entries = ranks + u32(take(begins, blocks))
        return tf.minimum(entries, entries - blueprint.drop.size)

    def rows(self, mode: CompileMode, entries: tf.Tensor) -> tf.Tensor:
        """Returns the place of each entry's row."""

        def cell(word: tf.Tensor, entries: tf.Tensor) -> tf.Tensor:
            """Twice its number, and one more if it is the entry's own."""
            number, marks = _last_mark(word, right_shift(~entries, 5) & 31)
            return number + number + right_shift(marks, 31)

        def row(word: tf.Tensor, cells: tf.Tensor, entries: tf.Tensor) -> tf.Tensor:
            return _last_mark(word, (~entries & 31) * (cells & 1))[0]

        cells = mode.stage(cell, mode.take(self._cell_words, entries, 10), entries)
        rows = mode.stage(row, mode.take(self._row_words, cells, 1), cells, entries)
        return (
            rows if self._filled is None else tf.bitcast(mode.take(self._filled, rows), tf.uint32)
        )

    def columns(self, entries: tf.Tensor) -> tf.Tensor:
        """Returns the place of each entry's column."""
        coordinates = self._coordinates
        return coordinates.columns.places(u32(take(coordinates.indices, entries)))


def _last_mark(word: tf.Tensor, later: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Returns the number of a word's last mark, without its `later` top bits; and the others."""
    bits = left_shift(u32(word), later)
    return u32(right_shift(word, 32)) + u32(tf.raw_ops.PopulationCount(x=bits)) - 1, bits
