"""The rows of `epochs.ncf.Training` as TensorFlow ops."""

from typing import Any

import tensorflow as tf
from tensorflow.bitwise import right_shift

from movielens_fractal.epochs.ncf import Training
from movielens_fractal.streams.graph.arithmetic import Grid, absorb, hashes, select, u32
from movielens_fractal.streams.graph.compile_mode import CompileMode
from movielens_fractal.streams.graph.coordinates import Coordinates
from movielens_fractal.streams.graph.locate import Locator
from movielens_fractal.streams.graph.membership import Membership
from movielens_fractal.streams.graph.negatives import PURPOSES, Draws, Negatives, has_bits
from movielens_fractal.streams.graph.schedule import elements, padded, positions


def dataset(
    epoch: Training, mode: CompileMode, epochs: int | None, start_step: int
) -> tf.data.Dataset:
    """See `ncf.train_dataset`."""
    train, schedule, stage = epoch.split, epoch.schedule, mode.stage
    coordinates = Coordinates(train)
    locator = Locator(coordinates)
    membership = Membership(coordinates)
    negatives = Negatives(mode, coordinates, [membership], locator if epoch.popular else None)

    def keys_of(number: tf.Tensor, first: tf.Tensor) -> tuple[tf.Tensor, list[Any]]:
        """The first half of `Draws.of`: an element's positions have one high word, or two."""
        key, high = hashes(epoch.key, number), right_shift(first, 32)
        return key, [[absorb(absorb(key, x), high + k) for k in (1, 0)] for x in PURPOSES]

    def order(first: tf.Tensor, key: tf.Tensor, draw_keys: list[Any]) -> tuple[tf.Tensor, Draws]:
        position = positions(schedule, first)
        rows = Grid.of(schedule.rows).permute(tf.minimum(position, schedule.rows - 1), key)
        low = u32(position)
        carry = u32(low < u32(first))
        draws = (absorb(select(carry, *pair), low) for pair in draw_keys)
        return tf.reshape(rows, [-1]), Draws(*(tf.reshape(word, [-1]) for word in draws))

    def is_positive(rows: tf.Tensor, numbers: tf.Tensor) -> tf.Tensor:
        return u32(tf.equal(u32(numbers) * (epoch.copies % 2**32), u32(rows)))

    def choose(blocks: tf.Tensor, positive: tf.Tensor, draws: Draws) -> tuple[tf.Tensor, tf.Tensor]:
        drawn_blocks, columns = negatives.draw(coordinates.block_rows(blocks), draws)
        return select(positive, blocks, drawn_blocks), columns

    def probe(rows: tf.Tensor, parts: tf.Tensor, positive: tf.Tensor, entries: tf.Tensor) -> tuple:
        at, bits = membership.probe(rows, parts)
        return at * (1 - positive), entries * positive, bits

    def fetch(at: tf.Tensor, entries: tf.Tensor, positive: tf.Tensor) -> tf.Tensor:
        """A positive's column, or a negative's word of the filter: one loop waits for both."""
        return select(positive, locator.columns(entries), membership.word(at))

    def shuffled(
        positive: tf.Tensor, fetched: tf.Tensor, drawn: tf.Tensor, blocks: tf.Tensor
    ) -> tf.Tensor:
        return coordinates.columns.forward(select(positive, fetched, drawn), blocks)

    def finish(cells: Any, positive: tf.Tensor, fetched: tf.Tensor, bits: tf.Tensor) -> tuple:
        blocks, rows, columns = cells
        users, items = coordinates.users(blocks, rows), coordinates.items(blocks, columns)
        label = tf.cast(tf.bitcast(positive, tf.int32), tf.float32)
        return users, items, label, has_bits(fetched, bits) & tf.equal(positive, 0)

    def compute(number: tf.Tensor, first: tf.Tensor) -> Any:
        places, draws = stage(order, first, *keys_of(number, first))
        numbers = stage(lambda x: tf.truncatediv(x, epoch.copies), places)
        positive, (own, ranks) = stage(is_positive, places, numbers), locator.ranks(mode, numbers)
        entries = stage(locator.entries, own, ranks)
        rows = stage(coordinates.rows.forward, locator.rows(mode, entries), own)
        blocks, drawn = stage(choose, own, positive, draws)
        origins = stage(coordinates.rows.backward, rows, blocks)
        at, entries, bits = stage(probe, origins, membership.parts(mode, drawn), positive, entries)
        fetched = stage(fetch, at, entries, positive)
        cells = blocks, rows, stage(shuffled, positive, fetched, drawn, blocks)
        users, items, labels, suspects = stage(finish, cells, positive, fetched, bits)
        items = negatives.settle(users, items, draws, suspects)
        bounds = {"user_id": train.shape.num_users, "item_id": train.shape.num_items}
        batch = {"user_id": users, "item_id": items, "label": labels}
        batch = padded(schedule, first, bounds, batch)
        return {name: batch[name] for name in bounds}, batch["label"], batch["weight"]

    return elements(schedule, mode, compute, epochs, start_step)
