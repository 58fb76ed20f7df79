"""The rows of `epochs.pairs` as TensorFlow ops."""

import tensorflow as tf

from movielens_fractal.epochs.pairs import Pairs
from movielens_fractal.streams.graph.arithmetic import Grid, hashes, table, take, u32
from movielens_fractal.streams.graph.compile_mode import CompileMode
from movielens_fractal.streams.graph.coordinates import Coordinates
from movielens_fractal.streams.graph.locate import Locator
from movielens_fractal.streams.graph.schedule import elements, padded, positions


def dataset(epoch: Pairs, mode: CompileMode, epochs: int | None) -> tf.data.Dataset:
    """See `Expansion.as_pairs`."""
    split, schedule = (coordinates := Coordinates(epoch.split)).split, epoch.schedule
    locator, stage = Locator(coordinates), mode.stage
    carried = {x.name: table(split.by_entry(x)) for x in split.schema}

    def order(number: tf.Tensor, first: tf.Tensor) -> tf.Tensor:
        numbers = tf.minimum(positions(schedule, first), split.size - 1)
        if epoch.key is not None:
            key = tf.where(tf.equal(number, 0), u32(epoch.key), hashes(epoch.key, number))
            numbers = Grid.of(split.size).permute(numbers, key)
        return tf.reshape(numbers, [-1])

    def finish(blocks: tf.Tensor, rows: tf.Tensor, columns: tf.Tensor) -> dict[str, tf.Tensor]:
        return {
            "user_id": coordinates.users(blocks, coordinates.rows.forward(rows, blocks)),
            "item_id": coordinates.items(blocks, coordinates.columns.forward(columns, blocks)),
        }

    def compute(number: tf.Tensor, first: tf.Tensor) -> dict[str, tf.Tensor]:
        blocks, ranks = locator.ranks(mode, stage(order, number, first))
        entries = stage(locator.entries, blocks, ranks)
        batch = stage(finish, blocks, locator.rows(mode, entries), stage(locator.columns, entries))
        batch |= {name: take(values, entries) for name, values in carried.items()}
        bounds = {"user_id": split.shape.num_users, "item_id": split.shape.num_items}
        return padded(schedule, first, bounds, batch)

    return elements(schedule, mode, compute, epochs)
