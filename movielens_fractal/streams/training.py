"""The NCF training stream.

With k negatives, an epoch has 1 + k rows for each interaction t: row t (1 + k) is the
interaction, and the next k are negatives of its user. A keyed permutation of the row numbers
gives the order.
"""

from typing import Any

import tensorflow as tf

from movielens_fractal.errors import Error, check_int, check_seed
from movielens_fractal.expansion.splits import Split
from movielens_fractal.randomness import MAX_RANGE, Purpose, derive_key
from movielens_fractal.streams.arithmetic import Grid, hashes
from movielens_fractal.streams.locator import Coordinates, Locator
from movielens_fractal.streams.membership import Membership
from movielens_fractal.streams.negatives import Draws, Negatives
from movielens_fractal.streams.schedule import Schedule, compiled, spread


def dataset(
    train: Split,
    batch_size: int,
    num_negatives: int,
    seed: int,
    epochs: int | None,
    start_step: int,
    input_context: Any,
) -> tf.data.Dataset:
    """See `ncf.train_dataset`."""
    if not train.size:
        raise Error("train has no interactions; raise mean_keep_rate or use a larger source")
    copies = 1 + check_int("num_negatives", num_negatives, 0, MAX_RANGE // train.size - 1)
    total = train.size * copies
    schedule = Schedule.of(total, "batch_size", batch_size, input_context)
    key = derive_key(check_seed("seed", seed), Purpose.ORDER)
    coordinates = Coordinates(train)
    locator = Locator(coordinates)
    negatives = Negatives(coordinates, [Membership(coordinates)])

    @compiled
    def first_draw(epoch: tf.Tensor, first: tf.Tensor) -> Any:
        position = first + tf.range(schedule.size, dtype=tf.int64)
        epoch_key, overhang = hashes(key, epoch), position - total
        rows = Grid.of(total).permute(tf.minimum(position, total - 1), epoch_key)
        numbers = tf.truncatediv(rows, copies)
        positive = tf.equal(numbers * copies, rows)
        i, j, row, column = locator.cells(*locator.entries(numbers))
        draws = Draws.of(epoch_key, position)
        drawn = negatives.draw(i, row, draws)
        items = coordinates.items(
            tf.where(positive, j, drawn.j), tf.where(positive, column, drawn.column)
        )
        real = overhang < 0
        outputs = (
            spread(coordinates.users(i, row), overhang, train.num_users),
            spread(items, overhang, train.num_items),
            tf.cast(positive & real, tf.float32),
            tf.cast(real, tf.float32),
            draws,
            real & ~positive & negatives.suspect(drawn),
        )
        return tf.nest.map_structure(lambda x: tf.reshape(x, [-1]), outputs)

    def compute(epoch: tf.Tensor, first: tf.Tensor) -> Any:
        users, items, labels, weights, draws, suspects = first_draw(epoch, first)
        items = negatives.settle(users, items, draws, suspects)
        return {"user_id": users, "item_id": items}, labels, weights

    return schedule.dataset(compute, epochs, start_step)
