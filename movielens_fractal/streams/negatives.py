"""Uniform draws from the items that a user does not have, by rejection.

Every row makes a first draw and passes it through the Bloom filter. The few that the filter
suspects are gathered, tested exactly, and drawn again until they are free. A draw depends only
on the row's key and counter, so the batch that it falls in has no effect on it.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import tensorflow as tf

from movielens_fractal.randomness import Purpose
from movielens_fractal.streams.arithmetic import absorb, below, hashes
from movielens_fractal.streams.locator import Cells, Coordinates
from movielens_fractal.streams.membership import Membership

_SUSPECTS_AT_ONCE = 1024  # XLA needs a static shape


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
        self._redraw = tf.function(self._until_free, jit_compile=True, autograph=False)

    def draw(self, i: tf.Tensor, row: tf.Tensor, draws: Draws) -> Cells:
        """Returns a uniformly random cell in each of these rows."""
        split = self._coordinates.split
        return Cells(i, below(draws.block, split.n), row, below(draws.column, split.width))

    def suspect(self, cells: Cells) -> tf.Tensor:
        """Is true wherever the user may have the item."""
        _, row, column = self._excluded[0].origins(cells)
        return _any([split.may_contain(row, column) for split in self._excluded])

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
            free = self._redraw(tf.gather(users, at), Draws(*(tf.gather(x, at) for x in draws)))
            return start + _SUSPECTS_AT_ONCE, tf.tensor_scatter_nd_update(items, at[:, None], free)

        return tf.while_loop(lambda start, _: start < count, some, (0, items))[1]

    def _until_free(self, users: tf.Tensor, draws: Draws) -> tf.Tensor:
        i, row = self._coordinates.of_users(users)

        def attempt(number: tf.Tensor, draws: Draws, _: tf.Tensor) -> tuple:
            origins = self._excluded[0].origins(self.draw(i, row, draws))
            taken = _any([split.contains(*origins) for split in self._excluded])
            draws = Draws(*(tf.where(taken, absorb(x, number), x) for x in draws))
            return number + 1, draws, tf.reduce_any(taken)

        draws = tf.while_loop(lambda *state: state[2], attempt, (1, draws, True))[1]
        cells = self.draw(i, row, draws)
        return self._coordinates.items(cells.j, cells.column)


def _any(masks: Sequence[tf.Tensor]) -> tf.Tensor:
    return functools.reduce(operator.or_, masks)
