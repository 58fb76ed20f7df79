"""The rows of `epochs.ncf.Evaluation` as TensorFlow ops."""

from typing import Any

import tensorflow as tf

from movielens_fractal.epochs.ncf import Evaluation
from movielens_fractal.expansion.listing.split import Split
from movielens_fractal.foundations.randomness import Purpose, derive_key
from movielens_fractal.streams import pipeline
from movielens_fractal.streams.graph.arithmetic import below, hashes, i64, table, take, u32
from movielens_fractal.streams.graph.compile_mode import CompileMode
from movielens_fractal.streams.graph.coordinates import Coordinates
from movielens_fractal.streams.graph.membership import Membership
from movielens_fractal.streams.graph.negatives import Draws, Negatives
from movielens_fractal.streams.graph.schedule import overhang, spread


def dataset(epoch: Evaluation, mode: CompileMode) -> tf.data.Dataset:
    """See `ncf.eval_dataset`."""
    schedule, size, width = epoch.schedule, epoch.schedule.size, epoch.width
    positives = _Positives(epoch.held, epoch.seed)
    coordinates, ranges = positives.coordinates, table(epoch.user_ranges().reshape(-1))
    excluded = [*(Membership(Coordinates(x)) for x in epoch.barred[:-1]), positives.membership]
    negatives = Negatives(mode, coordinates, excluded)

    def flat(values: Any) -> Any:
        return tf.nest.map_structure(
            lambda x: tf.reshape(tf.broadcast_to(x, [size, width]), [-1]), values
        )

    def draw(users: tf.Tensor, first: tf.Tensor) -> Any:
        past = overhang(schedule, first)[:, None]
        users = spread(users[:, None], past, epoch.held.shape.num_users)
        draws = Draws.of(epoch.key, i64(users) * width + tf.range(width, dtype=tf.int64))
        i, rows = coordinates.of_users(users)
        blocks, columns = negatives.draw(i, draws)
        return flat((users, past < 0, draws, (blocks, rows, columns)))

    def finish(cells: Any, positive: tf.Tensor, real: tf.Tensor, suspects: tf.Tensor) -> Any:
        blocks, _, columns = cells
        items = coordinates.items(blocks, coordinates.columns.forward(columns, blocks))
        last = real & flat(tf.range(width) == width - 1)
        items = tf.where(last, flat(positive[:, None]), items)
        return items, tf.cast(last, tf.float32), tf.cast(real, tf.float32), suspects & real & ~last

    def compute(element: tf.Tensor) -> Any:
        _, first = schedule.locate(element)
        start, stop = tf.unstack(take(ranges, 2 * element + tf.range(2, dtype=tf.int64)))
        users, positive = (_padded(ids, size) for ids in positives.between(start, stop))
        users, real, draws, cells = mode.stage(draw, users, first)
        items, labels, weights, suspects = mode.stage(
            finish, cells, positive, real, negatives.suspect(*cells)
        )
        items = negatives.settle(users, items, draws, suspects)
        batch = {"user_id": users, "item_id": items}, labels, weights
        return tf.nest.map_structure(lambda x: tf.reshape(x, [size, width]), batch)

    return pipeline.parallel_map(tf.data.Dataset.range(schedule.count(1)), compute)


class _Positives:
    """`Split.rows` and `Rows.pick` as TensorFlow ops. Shapes vary here, so XLA is not used."""

    def __init__(self, held: Split, seed: int) -> None:
        self.coordinates = Coordinates(held)
        test = self.coordinates.split
        self.membership = Membership(self.coordinates)
        self._key = derive_key(seed, Purpose.POSITIVE)
        self._live, self._live_indptr = table(test.live), table(test.live_indptr)
        self._indptr = table(test.blueprint.matrix.indptr)

    def between(self, start: tf.Tensor, stop: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns the users of [start, stop) who have an item, and one item of each."""
        coordinates = self.coordinates
        users = tf.range(start, stop)
        i, row = coordinates.of_users(users)
        user_of_block, at = _runs(self._live_indptr, i)
        blocks = u32(take(self._live, at))
        origins = coordinates.rows.backward(take(row, user_of_block), blocks)
        block_of_entry, entries = _runs(self._indptr, coordinates.rows.sources(origins))
        kept = tf.where(self.membership.keeps(take(blocks, block_of_entry), entries))[:, 0]

        owners, _, sizes = tf.unique_with_counts(take(user_of_block, take(block_of_entry, kept)))
        users = take(users, owners)
        offsets = tf.cast(below(hashes(self._key, users), sizes), tf.int32)
        picked = take(kept, tf.cumsum(sizes, exclusive=True) + offsets)
        blocks = take(blocks, take(block_of_entry, picked))
        columns = coordinates.columns.places(u32(take(coordinates.indices, take(entries, picked))))
        items = coordinates.items(blocks, coordinates.columns.forward(columns, blocks))
        return tf.cast(users, coordinates.dtype), items


def _runs(indptr: tf.Tensor, rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Lists some rows of a CSR matrix: for each entry, its index in `rows`, and its number."""
    runs = tf.ragged.range(take(indptr, rows), take(indptr, rows + 1))
    return runs.value_rowids(), runs.values


def _padded(ids: tf.Tensor, size: int) -> tf.Tensor:
    return tf.ensure_shape(tf.pad(ids, [[0, size - tf.size(ids)]]), [size])
