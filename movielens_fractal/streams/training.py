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
from movielens_fractal.streams.arithmetic import Grid, hashes, stage, u32
from movielens_fractal.streams.coordinates import Coordinates
from movielens_fractal.streams.locator import Locator
from movielens_fractal.streams.membership import Membership
from movielens_fractal.streams.negatives import Draws, Negatives
from movielens_fractal.streams.schedule import Schedule, spread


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

    @stage
    def order(epoch: tf.Tensor, first: tf.Tensor) -> tuple[tf.Tensor, Draws]:
        position, epoch_key = schedule.positions(first), schedule.each_row(hashes(key, epoch))
        rows = Grid.of(total).permute(tf.minimum(position, total - 1), epoch_key)
        return rows, Draws.of(epoch_key, position)

    @stage
    def locate(rows: tf.Tensor) -> tuple[tf.Tensor, ...]:
        numbers = tf.truncatediv(rows, copies)
        return *locator.ranks(numbers), tf.equal(numbers * copies, rows)

    @stage
    def own_columns(entries: tf.Tensor, positive: tf.Tensor) -> tf.Tensor:
        return locator.columns(tf.where(positive, entries, u32(0)))  # spares the others a miss

    @stage
    def choose(
        blocks: tf.Tensor, rows: tf.Tensor, columns: tf.Tensor, positive: tf.Tensor, draws: Draws
    ) -> tuple[tf.Tensor, ...]:
        drawn_blocks, drawn_columns = negatives.draw(blocks // train.n, draws)
        rows = coordinates.rows.forward(rows, blocks)
        blocks = tf.where(positive, blocks, drawn_blocks)
        columns = tf.where(positive, columns, drawn_columns)
        # Shuffled here, since the look-ups of "similar" in `finish` would keep it from vectorizing.
        return blocks, rows, columns, coordinates.columns.forward(columns, blocks)

    @stage
    def finish(first: tf.Tensor, cells: Any, positive: tf.Tensor, suspects: tf.Tensor) -> Any:
        blocks, rows, _, shuffled = cells
        overhang = schedule.overhang(first)
        items = coordinates.items(blocks, shuffled)
        return (
            spread(coordinates.users(blocks, rows), overhang, train.num_users),
            spread(items, overhang, train.num_items),
            tf.cast(positive & (overhang < 0), tf.float32),
            tf.cast(overhang < 0, tf.float32),
            suspects & ~positive & (overhang < 0),
        )

    def compute(epoch: tf.Tensor, first: tf.Tensor) -> Any:
        rows, draws = order(epoch, first)
        blocks, ranks, positive = locate(rows)
        entries = locator.entries(blocks, ranks)
        columns = own_columns(entries, positive)
        cells = choose(blocks, locator.rows(entries), columns, positive, draws)
        suspects = negatives.suspect(*cells[:3])
        users, items, labels, weights, suspects = finish(first, cells, positive, suspects)
        items = negatives.settle(users, items, draws, suspects)
        return {"user_id": users, "item_id": items}, labels, weights

    return schedule.dataset(compute, epochs, start_step)
