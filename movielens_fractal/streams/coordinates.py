"""Between ids and places: the block shuffles of one split, as TensorFlow ops.

A place is where a row or column of the source stands in its axis's line. It is the id itself,
unless the shuffle is "similar".
"""

import tensorflow as tf

from movielens_fractal.expansion.splits import Split
from movielens_fractal.streams.arithmetic import Shuffle, table, u32


class Coordinates:
    def __init__(self, split: Split) -> None:
        self.split = split
        self.dtype = tf.as_dtype(split.dtype)
        self.indices = table(split.layout.indices)  # the column of each entry of the source
        self.rows, self.columns = Shuffle(split.layout.rows), Shuffle(split.layout.columns)

    def users(self, blocks: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        """Returns the users at these places of blocks."""
        first = tf.cast(blocks // self.split.n, self.dtype) * self.split.height
        return first + tf.cast(self.rows.ids(rows), self.dtype)

    def items(self, blocks: tf.Tensor, columns: tf.Tensor) -> tf.Tensor:
        """Returns the items at these places of blocks."""
        first = tf.cast(blocks % self.split.n, self.dtype) * self.split.width
        return first + tf.cast(self.columns.ids(columns), self.dtype)

    def of_users(self, users: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns each user's block row and place."""
        return u32(users // self.split.height), self.rows.places(u32(users % self.split.height))
