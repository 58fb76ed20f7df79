"""Uniform draws from the items that a user does not have, by rejection.

A draw is a block of the user's block row and a column of the source; that block's shuffle makes
it an item. Every row makes a first draw and passes it through the Bloom filter. The few that the
filter suspects are gathered, tested exactly, and drawn again until they are free. A draw depends
only on the row's key and counter, so the batch that it falls in has no effect on it.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import tensorflow as tf

from movielens_fractal.randomness import Purpose
from movielens_fractal.streams.arithmetic import absorb, below, hashes, stage
from movielens_fractal.streams.coordinates import Coordinates
from movielens_fractal.streams.membership import Membership

_SUSPECTS_AT_ONCE = 768  # XLA needs a static shape; 65,536 rows seldom have more


class Draws(NamedTuple):
    """The random state of rows. It has two words, as 32 bits cannot pick evenly among 2**31."""

    block: tf.Tensor
    column: tf.Tensor

    @classmethod
    def of(cls, key: tf.Tensor | int, counters: tf.Tensor) -> "Draws":
        purposes = Purpose.NEGATIVE_BLOCK, Purpose.NEGATIVE_COLUMN
        return cls(*(hashes(absorb(key, int(purpose)), counters) for purpose in purposes))


class Negatives:
    """Draws items that are in none of some splits."""

    def __init__(self, coordinates: Coordinates, excluded: Sequence[Membership]) -> None:
        self._coordinates, self._excluded = coordinates, excluded

    def draw(self, i: tf.Tensor, draws: Draws) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns a random block of each block row, and a random place among the columns."""
        split = self._coordinates.split
        return i * split.n + below(draws.block, split.n), below(draws.column, split.width)

    def suspect(self, blocks: tf.Tensor, rows: tf.Tensor, columns: tf.Tensor) -> tf.Tensor:
        """Is true wherever the user at a place of a block may have the drawn column."""
        origins = self._origins(blocks, rows)
        return _any([split.may_contain(origins, columns) for split in self._excluded])

    @stage
    def _origins(self, blocks: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        return self._coordinates.rows.backward(rows, blocks)

    def settle(
        self, users: tf.Tensor, items: tf.Tensor, draws: Draws, suspects: tf.Tensor
    ) -> tf.Tensor:
        """Returns `items` with each suspect that the user has replaced. All are vectors."""
        where = tf.cast(tf.where(suspects)[:, 0], tf.int32)
        count = tf.size(where)

        def some(start: tf.Tensor, items: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            # The last lot is filled up with copies of its last suspect, which get one answer.
            at = tf.gather(where, tf.minimum(start + tf.range(_SUSPECTS_AT_ONCE), count - 1))
            at = tf.ensure_shape(at, [_SUSPECTS_AT_ONCE])
            free = self._until_free(at, users, draws)
            return start + _SUSPECTS_AT_ONCE, tf.tensor_scatter_nd_update(items, at[:, None], free)

        return tf.while_loop(lambda start, _: start < count, some, (0, items))[1]

    @stage
    def _until_free(self, at: tf.Tensor, users: tf.Tensor, draws: Draws) -> tf.Tensor:
        coordinates = self._coordinates
        i, rows = coordinates.of_users(tf.gather(users, at))

        def attempt(number: tf.Tensor, draws: Draws, _: tf.Tensor) -> tuple:
            blocks, columns = self.draw(i, draws)
            origins = coordinates.rows.backward(rows, blocks)
            taken = _any([split.contains(blocks, origins, columns) for split in self._excluded])
            draws = Draws(*(tf.where(taken, absorb(x, number), x) for x in draws))
            return number + 1, draws, tf.reduce_any(taken)

        first = Draws(*(tf.gather(x, at) for x in draws))
        blocks, columns = self.draw(i, tf.while_loop(lambda *s: s[2], attempt, (1, first, True))[1])
        return coordinates.items(blocks, coordinates.columns.forward(columns, blocks))


def _any(masks: Sequence[tf.Tensor]) -> tf.Tensor:
    return functools.reduce(operator.or_, masks)
