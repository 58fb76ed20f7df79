"""The rows of `epochs.ncf.Training` as TensorFlow ops."""

from typing import Any

import tensorflow as tf
from tensorflow.bitwise import right_shift

from movielens_fractal.epochs.ncf import Training
from movielens_fractal.streams import elements
from movielens_fractal.streams.arithmetic import Grid, absorb, hashes, select, u32
from movielens_fractal.streams.coordinates import Coordinates
from movielens_fractal.streams.forms import Form
from movielens_fractal.streams.locator import Locator
from movielens_fractal.streams.membership import Membership
from movielens_fractal.streams.negatives import PURPOSES, Draws, Negatives


def dataset(epoch: Training, form: Form, epochs: int | None, start_step: int) -> tf.data.Dataset:
    """See `ncf.train_dataset`."""
    train, schedule, stage = epoch.split, epoch.schedule, form.stage
    coordinates = Coordinates(train)
    locator = Locator(coordinates)
    negatives = Negatives(
        form, coordinates, [Membership(coordinates)], locator if epoch.popular else None
    )

    def keys_of(number: tf.Tensor, first: tf.Tensor) -> tuple[tf.Tensor, list[Any]]:
        """The first half of `Draws.of`: an element's positions have one high word, or two."""
        key, high = hashes(epoch.key, number), right_shift(first, 32)
        return key, [[absorb(absorb(key, x), high + k) for k in (1, 0)] for x in PURPOSES]

    def order(first: tf.Tensor, key: tf.Tensor, draw_keys: list[Any]) -> tuple[tf.Tensor, Draws]:
        position = elements.positions(schedule, first)
        rows = Grid.of(schedule.rows).permute(tf.minimum(position, schedule.rows - 1), key)
        low = u32(position)
        carry = u32(low < u32(first))
        draws = (absorb(select(carry, *pair), low) for pair in draw_keys)
        return tf.reshape(rows, [-1]), Draws(*(tf.reshape(word, [-1]) for word in draws))

    def locate(rows: tf.Tensor) -> tuple[tf.Tensor, ...]:
        numbers = tf.truncatediv(rows, epoch.copies)
        return *locator.ranks(numbers), tf.equal(u32(numbers) * (epoch.copies % 2**32), u32(rows))

    def own_columns(entries: tf.Tensor, positive: tf.Tensor) -> tf.Tensor:
        return locator.columns(entries * u32(positive))  # spares the others a cache miss

    def choose(
        blocks: tf.Tensor, rows: tf.Tensor, columns: tf.Tensor, positive: tf.Tensor, draws: Draws
    ) -> tuple[tf.Tensor, ...]:
        drawn_blocks, drawn_columns = negatives.draw(coordinates.block_rows(blocks), draws)
        rows, flag = coordinates.rows.forward(rows, blocks), u32(positive)
        blocks, columns = select(flag, blocks, drawn_blocks), select(flag, columns, drawn_columns)
        # Shuffled here, since the look-ups of "similar" in `finish` would keep it from vectorizing.
        return blocks, rows, columns, coordinates.columns.forward(columns, blocks)

    def finish(cells: Any, positive: tf.Tensor, suspects: tf.Tensor) -> tuple[tf.Tensor, ...]:
        blocks, rows, _, shuffled = cells
        users, items = coordinates.users(blocks, rows), coordinates.items(blocks, shuffled)
        return users, items, tf.cast(positive, tf.float32), suspects & ~positive

    def compute(number: tf.Tensor, first: tf.Tensor) -> Any:
        rows, draws = stage(order, first, *keys_of(number, first))
        blocks, ranks, positive = stage(locate, rows)
        entries = stage(locator.entries, blocks, ranks)
        rows, columns = stage(locator.rows, entries), stage(own_columns, entries, positive)
        cells = stage(choose, blocks, rows, columns, positive, draws)
        suspects = negatives.suspect(*cells[:3])
        users, items, labels, suspects = stage(finish, cells, positive, suspects)
        items = negatives.settle(users, items, draws, suspects)
        bounds = {"user_id": train.num_users, "item_id": train.num_items}
        batch = {"user_id": users, "item_id": items, "label": labels}
        batch = elements.padded(schedule, first, bounds, batch)
        return {name: batch[name] for name in bounds}, batch["label"], batch["weight"]

    return elements.dataset(schedule, form, compute, epochs, start_step)
