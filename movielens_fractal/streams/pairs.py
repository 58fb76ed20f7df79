"""Every interaction once, as batches of (user, item)."""

from typing import Any

import tensorflow as tf

from movielens_fractal.errors import Error, check_seed
from movielens_fractal.expansion.splits import Split
from movielens_fractal.randomness import Purpose, derive_key
from movielens_fractal.streams.arithmetic import Grid, stage, table, take, u32
from movielens_fractal.streams.coordinates import Coordinates
from movielens_fractal.streams.locator import Locator
from movielens_fractal.streams.schedule import Schedule, spread


def dataset(split: Split, batch_size: int, shuffle_seed: int | None) -> tf.data.Dataset:
    """See `Expansion.as_pairs`."""
    schedule = Schedule.of(split.size, "batch_size", batch_size)
    seed = None if shuffle_seed is None else check_seed("shuffle_seed", shuffle_seed)
    if not split.size:
        raise Error("the split has no interactions; raise mean_keep_rate or use a larger source")
    coordinates = Coordinates(split)
    locator = Locator(coordinates)
    ratings = None if split.ratings is None else table(split.ratings)

    @stage
    def order(first: tf.Tensor) -> tf.Tensor:
        numbers = tf.minimum(schedule.positions(first), split.size - 1)
        if seed is None:
            return numbers
        return Grid.of(split.size).permute(numbers, u32(derive_key(seed, Purpose.ORDER)))

    @stage
    def finish(first: tf.Tensor, entries: tf.Tensor, cells: Any) -> dict[str, tf.Tensor]:
        blocks, rows, columns = cells
        overhang = schedule.overhang(first)
        users = coordinates.users(blocks, coordinates.rows.forward(rows, blocks))
        items = coordinates.items(blocks, coordinates.columns.forward(columns, blocks))
        batch = {
            "user_id": spread(users, overhang, split.num_users),
            "item_id": spread(items, overhang, split.num_items),
            "weight": tf.cast(overhang < 0, tf.float32),
        }
        if ratings is not None:
            batch["rating"] = tf.where(overhang < 0, take(ratings, entries), 0.0)
        return batch

    def compute(epoch: tf.Tensor, first: tf.Tensor) -> dict[str, tf.Tensor]:
        blocks, ranks = stage(locator.ranks)(order(first))
        entries = locator.entries(blocks, ranks)
        return finish(first, entries, (blocks, locator.rows(entries), locator.columns(entries)))

    return schedule.dataset(compute)
