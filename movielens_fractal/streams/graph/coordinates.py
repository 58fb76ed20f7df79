"""Between ids and places: the block shuffles of one split, as TensorFlow ops.

A place is where a row or column of the source stands in its axis's line. It is the id itself,
unless the shuffle is "similar".
"""

import tensorflow as tf

from movielens_fractal.expansion.growth.grid.blocks import Blocks
from movielens_fractal.expansion.listing.split import Split
from movielens_fractal.streams.graph.arithmetic import Shuffle, divide, table, u32


class Coordinates:
    def __init__(self, split: Split) -> None:
        assert isinstance(split, Blocks)
        self.split = split
        self.dtype = tf.as_dtype(split.shape.dtype)
        self.indices = table(
            split.blueprint.matrix.indices
        )  # the column of each entry of the source
        self.begins = table(split.blueprint.begins)
        self.rows, self.columns = Shuffle(split.blueprint.rows), Shuffle(split.blueprint.columns)

    def block_rows(self, blocks: tf.Tensor) -> tf.Tensor:
        return divide(blocks, self.split.shape.n, self.split.shape.m * self.split.shape.n)

    def block_columns(self, blocks: tf.Tensor) -> tf.Tensor:
        return blocks - self.block_rows(blocks) * self.split.shape.n

    def users(self, blocks: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        """Returns the users at these places of blocks."""
        return self._ids(self.block_rows(blocks), self.split.shape.height, self.rows.ids(rows))

    def items(self, blocks: tf.Tensor, columns: tf.Tensor) -> tf.Tensor:
        """Returns the items at these places of blocks."""
        return self._ids(
            self.block_columns(blocks), self.split.shape.width, self.columns.ids(columns)
        )

    def _ids(self, tiles: tf.Tensor, size: int, within: tf.Tensor) -> tf.Tensor:
        if self.dtype == tf.int32:
            return tf.bitcast(tiles * size + within, tf.int32)
        return tf.cast(tiles, tf.int64) * size + tf.cast(within, tf.int64)

    def of_users(self, users: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns each user's block row and place."""
        return u32(users // self.split.shape.height), self.rows.places(
            u32(users % self.split.shape.height)
        )
