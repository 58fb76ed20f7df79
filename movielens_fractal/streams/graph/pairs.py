"""Every interaction once, as batches of (user, item)."""

import tensorflow as tf

from movielens_fractal.epochs.schedule import Schedule, Shard
from movielens_fractal.errors import check_seed
from movielens_fractal.expansion.split import Split
from movielens_fractal.foundations.randomness import Purpose, derive_key
from movielens_fractal.streams import pipeline
from movielens_fractal.streams.graph.arithmetic import Grid, table, take, u32
from movielens_fractal.streams.graph.compile_mode import CompileMode
from movielens_fractal.streams.graph.coordinates import Coordinates
from movielens_fractal.streams.graph.locate import Locator


def dataset(
    split: Split, batch_size: int, shuffle_seed: int | None, xla: bool | None
) -> tf.data.Dataset:
    """See `Expansion.as_pairs`."""
    schedule = Schedule(split.size, Shard().checked("batch_size", batch_size), Shard())
    seed = None if shuffle_seed is None else check_seed("shuffle_seed", shuffle_seed)
    split.check_filled("the split")
    mode, coordinates = CompileMode.of(xla), Coordinates(split)
    locator, stage = Locator(coordinates), mode.stage
    carried = {name: table(split.by_entry(name)) for name in split.carried}

    def order(first: tf.Tensor) -> tf.Tensor:
        numbers = tf.minimum(tf.reshape(pipeline.positions(schedule, first), [-1]), split.size - 1)
        if seed is None:
            return numbers
        return Grid.of(split.size).permute(numbers, u32(derive_key(seed, Purpose.ORDER)))

    def finish(blocks: tf.Tensor, rows: tf.Tensor, columns: tf.Tensor) -> dict[str, tf.Tensor]:
        return {
            "user_id": coordinates.users(blocks, coordinates.rows.forward(rows, blocks)),
            "item_id": coordinates.items(blocks, coordinates.columns.forward(columns, blocks)),
        }

    def compute(epoch: tf.Tensor, first: tf.Tensor) -> dict[str, tf.Tensor]:
        blocks, ranks = locator.ranks(mode, stage(order, first))
        entries = stage(locator.entries, blocks, ranks)
        batch = stage(finish, blocks, locator.rows(mode, entries), stage(locator.columns, entries))
        batch |= {name: take(values, entries) for name, values in carried.items()}
        bounds = {"user_id": split.num_users, "item_id": split.num_items}
        return pipeline.padded(schedule, first, bounds, batch)

    return pipeline.dataset(schedule, mode, compute)
