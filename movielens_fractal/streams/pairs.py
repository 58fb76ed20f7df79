"""Every interaction once, as batches of (user, item)."""

import numpy as np
import tensorflow as tf

from movielens_fractal.epochs.schedule import Schedule, Share
from movielens_fractal.errors import check_seed
from movielens_fractal.expansion.splits import Split
from movielens_fractal.foundations.randomness import Purpose, derive_key
from movielens_fractal.streams import elements
from movielens_fractal.streams.arithmetic import Grid, table, take, u32
from movielens_fractal.streams.coordinates import Coordinates
from movielens_fractal.streams.forms import Form
from movielens_fractal.streams.locator import Locator


def dataset(
    split: Split, batch_size: int, shuffle_seed: int | None, xla: bool | None
) -> tf.data.Dataset:
    """See `Expansion.as_pairs`."""
    schedule = Schedule(split.size, Share().checked("batch_size", batch_size), Share())
    seed = None if shuffle_seed is None else check_seed("shuffle_seed", shuffle_seed)
    split.check_filled("the split")
    form, coordinates = Form.of(xla), Coordinates(split)
    locator, stage = Locator(coordinates), form.stage
    carried = {} if split.ratings is None else {"rating": table(split.ratings)}
    if split.timeline is not None:
        times = np.empty_like(split.timeline.times)
        times[split.timeline.entries] = split.timeline.times
        carried["timestamp"] = table(times)

    def order(first: tf.Tensor) -> tf.Tensor:
        numbers = tf.minimum(tf.reshape(elements.positions(schedule, first), [-1]), split.size - 1)
        if seed is None:
            return numbers
        return Grid.of(split.size).permute(numbers, u32(derive_key(seed, Purpose.ORDER)))

    def finish(blocks: tf.Tensor, rows: tf.Tensor, columns: tf.Tensor) -> dict[str, tf.Tensor]:
        return {
            "user_id": coordinates.users(blocks, coordinates.rows.forward(rows, blocks)),
            "item_id": coordinates.items(blocks, coordinates.columns.forward(columns, blocks)),
        }

    def compute(epoch: tf.Tensor, first: tf.Tensor) -> dict[str, tf.Tensor]:
        blocks, ranks = locator.ranks(form, stage(order, first))
        entries = stage(locator.entries, blocks, ranks)
        batch = stage(finish, blocks, locator.rows(form, entries), stage(locator.columns, entries))
        batch |= {name: take(values, entries) for name, values in carried.items()}
        bounds = {"user_id": split.num_users, "item_id": split.num_items}
        return elements.padded(schedule, first, bounds, batch)

    return elements.dataset(schedule, form, compute)
