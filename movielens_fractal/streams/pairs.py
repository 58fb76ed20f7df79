"""Every interaction once, as batches of (user, item)."""

import tensorflow as tf

from movielens_fractal.errors import Error, check_seed
from movielens_fractal.expansion.splits import Split
from movielens_fractal.randomness import Purpose, derive_key
from movielens_fractal.streams.arithmetic import Grid, table, take, u32
from movielens_fractal.streams.locator import Coordinates, Locator
from movielens_fractal.streams.schedule import Schedule, compiled, spread


def dataset(split: Split, batch_size: int, shuffle_seed: int | None) -> tf.data.Dataset:
    """See `Expansion.as_pairs`."""
    schedule = Schedule.of(split.size, "batch_size", batch_size)
    seed = None if shuffle_seed is None else check_seed("shuffle_seed", shuffle_seed)
    if not split.size:
        raise Error("the split has no interactions; raise mean_keep_rate or use a larger source")
    coordinates = Coordinates(split)
    locator = Locator(coordinates)
    ratings = None if split.ratings is None else table(split.ratings)

    @compiled
    def compute(_: tf.Tensor, first: tf.Tensor) -> dict[str, tf.Tensor]:
        rows = tf.reshape(first + tf.range(schedule.size, dtype=tf.int64), [-1])
        numbers, overhang = tf.minimum(rows, split.size - 1), rows - split.size
        if seed is not None:
            numbers = Grid.of(split.size).permute(numbers, u32(derive_key(seed, Purpose.ORDER)))
        blocks, entries = locator.entries(numbers)
        i, j, row, column = locator.cells(blocks, entries)
        batch = {
            "user_id": spread(coordinates.users(i, row), overhang, split.num_users),
            "item_id": spread(coordinates.items(j, column), overhang, split.num_items),
            "weight": tf.cast(overhang < 0, tf.float32),
        }
        if ratings is not None:
            batch["rating"] = tf.where(overhang < 0, take(ratings, entries), 0.0)
        return batch

    return schedule.dataset(compute)
