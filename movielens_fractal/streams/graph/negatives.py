"""Draws from the items that a user does not have, by rejection.

A draw is a block of the user's block row and a column of the source; that block's shuffle makes
it an item. Every row makes a first draw and passes it through the Bloom filter. The few that it
suspects are gathered, tested exactly, and drawn again until they are free. A draw depends only
on the row's key and counter, so the batch that it falls in has no effect on it.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import tensorflow as tf
from tensorflow.bitwise import left_shift, right_shift

from movielens_fractal.expansion.kernels.negatives import POPULAR_ATTEMPTS
from movielens_fractal.foundations.randomness import Purpose
from movielens_fractal.streams.graph.arithmetic import absorb, below, hashes, i64, take
from movielens_fractal.streams.graph.compile_mode import CompileMode
from movielens_fractal.streams.graph.coordinates import Coordinates
from movielens_fractal.streams.graph.locate import Locator
from movielens_fractal.streams.graph.membership import Membership

PURPOSES = int(Purpose.NEGATIVE_BLOCK), int(Purpose.NEGATIVE_COLUMN)

_LOT, _POPULAR_LOT = 256, 4096  # suspects that XLA, which needs a static shape, takes at once


class Draws(NamedTuple):
    """The random state of rows. It has two words, as 32 bits cannot pick evenly among 2**31."""

    block: tf.Tensor
    column: tf.Tensor

    @classmethod
    def of(cls, key: tf.Tensor | int, counters: tf.Tensor) -> "Draws":
        return cls(*(hashes(absorb(key, purpose), counters) for purpose in PURPOSES))


class Negatives:
    """Draws items that are in none of some splits: uniformly, or from what `popular` locates."""

    def __init__(
        self,
        mode: CompileMode,
        coordinates: Coordinates,
        excluded: Sequence[Membership],
        popular: Locator | None = None,
    ) -> None:
        self._mode, self._coordinates = mode, coordinates
        self._excluded, self._popular = excluded, popular

    def draw(self, i: tf.Tensor, draws: Draws) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns a random block of each block row, and a random place among the columns."""
        if (locator := self._popular) is None:
            return self._uniform(i, draws)
        coordinates, split = self._coordinates, self._coordinates.split
        numbers = left_shift(i64(right_shift(draws.block, 1)), 32) | i64(draws.column)
        theirs, ranks = locator.ranks(self._mode._replace(nested=True), numbers % split.size)
        shuffled = coordinates.columns.forward(
            locator.columns(locator.entries(theirs, ranks)), theirs
        )
        blocks = i * split.shape.n + coordinates.block_columns(theirs)
        return blocks, coordinates.columns.backward(shuffled, blocks)

    def _uniform(self, i: tf.Tensor, draws: Draws) -> tuple[tf.Tensor, tf.Tensor]:
        split = self._coordinates.split
        return i * split.shape.n + below(draws.block, split.shape.n), below(
            draws.column, split.shape.width
        )

    def suspect(self, blocks: tf.Tensor, rows: tf.Tensor, columns: tf.Tensor) -> tf.Tensor:
        """Is true wherever the user at a place of a block may have the drawn column."""
        stage = self._mode.stage
        origins = stage(self._coordinates.rows.backward, rows, blocks)
        masks = []
        for split in self._excluded:
            at, bits = stage(split.probe, origins, split.parts(self._mode, columns))
            masks.append(stage(has_bits, stage(split.word, at), bits))
        return _any(masks)

    def settle(
        self, users: tf.Tensor, items: tf.Tensor, draws: Draws, suspects: tf.Tensor
    ) -> tf.Tensor:
        """Returns `items` with each suspect that the user has replaced. All are vectors."""

        def attempt(number: tf.Tensor, at: tf.Tensor, draws: Draws, items: tf.Tensor) -> tuple:
            drawn, taken = self._in_lots(number, take(users, at), draws)
            items = tf.tensor_scatter_nd_update(items, tf.expand_dims(at, 1), drawn)
            again = tf.reshape(tf.where(taken), [-1])
            draws = Draws(*(absorb(take(word, again), number) for word in draws))
            return number + 1, take(at, again), draws, items

        at = tf.reshape(tf.where(suspects), [-1])
        state = 1, at, Draws(*(take(word, at) for word in draws)), items
        return tf.while_loop(lambda _, at, *rest: tf.size(at) > 0, attempt, state)[-1]

    def _in_lots(self, number: tf.Tensor, users: tf.Tensor, draws: Draws) -> Sequence[tf.Tensor]:
        if not self._mode.xla:
            return self._try(number, users, draws)
        size, count = _LOT if self._popular is None else _POPULAR_LOT, tf.size(users)

        def lots(x: tf.Tensor) -> tf.Tensor:
            return tf.reshape(tf.pad(x, [[0, -count % size]]), [-1, size])

        found = tf.map_fn(
            lambda lot: self._mode.stage(self._try, number, *lot),
            tf.nest.map_structure(lots, (users, draws)),
            fn_output_signature=(users.dtype, tf.bool),
        )
        return [tf.reshape(x, [-1])[:count] for x in found]

    def _try(self, number: tf.Tensor, users: tf.Tensor, draws: Draws) -> tuple[tf.Tensor, ...]:
        """Returns the items of the attempt with this number, and whether the users have them."""
        coordinates = self._coordinates
        i, rows = coordinates.of_users(users)
        blocks, columns = drawn = self.draw(i, draws)
        if self._popular is not None:
            choices = zip(drawn, self._uniform(i, draws), strict=True)
            blocks, columns = (tf.where(number <= POPULAR_ATTEMPTS, *x) for x in choices)
        origins = coordinates.rows.backward(rows, blocks)
        taken = _any([split.contains(blocks, origins, columns) for split in self._excluded])
        return coordinates.items(blocks, coordinates.columns.forward(columns, blocks)), taken


def has_bits(words: tf.Tensor, bits: tf.Tensor) -> tf.Tensor:
    return tf.equal(words & bits, bits)


def _any(masks: Sequence[tf.Tensor]) -> tf.Tensor:
    return functools.reduce(operator.or_, masks)
