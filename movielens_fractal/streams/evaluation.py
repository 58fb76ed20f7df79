"""The NCF evaluation stream: for each user with a test item, negatives and then one positive.

Only the first user of each batch is stored. The graph lists the test items of the users from
there to the next batch, so memory does not grow with 280 million users.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from movielens_fractal import parallel, progress
from movielens_fractal.errors import Error, check_int, check_seed
from movielens_fractal.expansion.splits import Split
from movielens_fractal.randomness import Purpose, derive_key
from movielens_fractal.streams.arithmetic import below, hashes, i64, stage, table, take, u32
from movielens_fractal.streams.coordinates import Coordinates
from movielens_fractal.streams.membership import Membership
from movielens_fractal.streams.negatives import Draws, Negatives
from movielens_fractal.streams.schedule import MAX_BATCH_ROWS, Schedule, parallel_map, spread


def dataset(
    train: Split,
    test: Split,
    users_per_batch: int,
    num_negatives: int,
    seed: int,
    input_context: Any,
) -> tf.data.Dataset:
    """See `ncf.eval_dataset`."""
    size = Schedule.of(0, "users_per_batch", users_per_batch, input_context).size
    width = 1 + check_int("num_negatives", num_negatives, 1, MAX_BATCH_ROWS // size - 1)
    key = derive_key(check_seed("seed", seed), Purpose.EVALUATION)
    if not test.size:
        raise Error("test has no interactions; raise mean_keep_rate or use a larger source")
    _check_negatives_exist(train, test)
    starts, count = _first_users(test, size)
    schedule = Schedule.of(count, "users_per_batch", users_per_batch, input_context)
    positives = _Positives(test, seed)
    coordinates, starts_table = positives.coordinates, table(starts)
    negatives = Negatives(coordinates, [Membership(Coordinates(train)), positives.membership])

    def flat(values: Any) -> Any:
        return tf.nest.map_structure(
            lambda x: tf.reshape(tf.broadcast_to(x, [size, width]), [-1]), values
        )

    @stage
    def draw(users: tf.Tensor, first: tf.Tensor) -> Any:
        overhang = schedule.overhang(first)[:, None]
        users = spread(users[:, None], overhang, test.num_users)
        draws = Draws.of(key, i64(users) * width + tf.range(width, dtype=tf.int64))
        i, rows = coordinates.of_users(users)
        blocks, columns = negatives.draw(i, draws)
        return flat((users, overhang < 0, draws, (blocks, rows, columns)))

    @stage
    def finish(cells: Any, positive: tf.Tensor, real: tf.Tensor, suspects: tf.Tensor) -> Any:
        blocks, _, columns = cells
        items = coordinates.items(blocks, coordinates.columns.forward(columns, blocks))
        last = real & flat(tf.range(width) == width - 1)
        items = tf.where(last, flat(positive[:, None]), items)
        return items, tf.cast(last, tf.float32), tf.cast(real, tf.float32), suspects & real & ~last

    def compute(element: tf.Tensor) -> Any:
        _, first = schedule.locate(element)
        start, stop = tf.unstack(
            tf.gather(starts_table, tf.minimum(first // size + [0, 1], len(starts) - 1))
        )
        users, positive = (_padded(ids, size) for ids in positives.between(start, stop))
        users, real, draws, cells = draw(users, first)
        items, labels, weights, suspects = finish(cells, positive, real, negatives.suspect(*cells))
        items = negatives.settle(users, items, draws, suspects)
        batch = {"user_id": users, "item_id": items}, labels, weights
        return tf.nest.map_structure(lambda x: tf.reshape(x, [size, width]), batch)

    return parallel_map(tf.data.Dataset.range(schedule.steps * schedule.parts_per_host), compute)


class _Positives:
    """`Split.rows` and `Rows.pick` as TensorFlow ops. Shapes vary here, so XLA is not used."""

    def __init__(self, test: Split, seed: int) -> None:
        self.coordinates = Coordinates(test)
        self.membership = Membership(self.coordinates)
        self._key = derive_key(seed, Purpose.POSITIVE)
        self._live, self._live_indptr = table(test.live), table(test.live_indptr)
        self._indptr = table(test.layout.indptr)

    def between(self, start: tf.Tensor, stop: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns the users of [start, stop) who have a test item, and one item of each."""
        coordinates = self.coordinates
        users = tf.range(start, stop)
        i, row = coordinates.of_users(users)
        user_of_block, at = _runs(self._live_indptr, i)
        blocks = u32(take(self._live, at))
        origins = coordinates.rows.backward(take(row, user_of_block), blocks)
        block_of_entry, entries = _runs(self._indptr, coordinates.rows.ids(origins))
        kept = tf.where(self.membership.keeps(take(blocks, block_of_entry), entries))[:, 0]

        owners, _, sizes = tf.unique_with_counts(take(user_of_block, take(block_of_entry, kept)))
        users = take(users, owners)
        offsets = tf.cast(below(hashes(self._key, users), sizes), tf.int32)
        picked = take(kept, tf.cumsum(sizes, exclusive=True) + offsets)
        blocks = take(blocks, take(block_of_entry, picked))
        columns = coordinates.columns.places(u32(take(coordinates.indices, take(entries, picked))))
        items = coordinates.items(i64(blocks), coordinates.columns.forward(columns, blocks))
        return tf.cast(users, coordinates.dtype), items


def _runs(indptr: tf.Tensor, rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Lists some rows of a CSR matrix: for each entry, its index in `rows`, and its number."""
    runs = tf.ragged.range(take(indptr, rows), take(indptr, rows + 1))
    return runs.value_rowids(), runs.values


def _padded(ids: tf.Tensor, size: int) -> tf.Tensor:
    return tf.ensure_shape(tf.pad(ids, [[0, size - tf.size(ids)]]), [size])


def _first_users(test: Split, size: int) -> tuple[np.ndarray, int]:
    """Returns every `size`-th user with a test item, then the end; and how many there are."""
    starts, count, end = [], 0, 0
    with progress.waiting("Finding the users who have a test item"):
        for i, occupied in enumerate(parallel.ordered_map(test.occupied, range(test.m))):
            if len(users := i * test.height + np.flatnonzero(occupied)):
                starts.append(users[-count % size :: size].copy())
                count, end = count + len(users), users[-1] + 1
    return np.concatenate([*starts, [end]]), count


def _check_negatives_exist(train: Split, test: Split) -> None:
    """Only a source with a user who has every item can give one, so this is seldom any work."""
    if (np.diff(train.layout.indptr) + np.diff(test.layout.indptr)).max() < train.width:
        return
    for span in train.chunks(0, train.num_users):
        held_out = test.rows(*span)
        full = train.rows(*span).sizes + held_out.sizes == train.num_items
        if full.any():
            user = held_out.users[full][0]
            raise Error(
                f"user {user} has every item, so no negative exists; use more block columns"
            )
