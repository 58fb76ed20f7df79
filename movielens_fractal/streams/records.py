"""The records of `tfds.load`, with no storage.

Listing a user's items is ten times faster in the compiled kernels than in TensorFlow ops, so
this one pipeline calls back into Python. It therefore cannot run in another process.
"""

import numpy as np
import tensorflow as tf

from movielens_fractal.expansion.splits import Split
from movielens_fractal.streams.schedule import parallel_map


def dataset(split: Split) -> tf.data.Dataset:
    """See `Expansion.as_dataset`."""
    ids = tf.as_dtype(split.dtype)
    lists = {"item_ids": ids} if split.ratings is None else {"item_ids": ids, "ratings": tf.float32}

    def generate(span: np.ndarray) -> list[np.ndarray]:
        rows = split.rows(*span.tolist())
        ratings = [] if rows.ratings is None else [rows.ratings]
        return [rows.users.astype(split.dtype), rows.indptr, rows.items, *ratings]

    def chunk(span: tf.Tensor) -> list[tf.Tensor]:
        arrays = tf.numpy_function(generate, [span], [ids, tf.int64, *lists.values()], False)
        return [tf.ensure_shape(array, [None]) for array in arrays]

    def records(users: tf.Tensor, indptr: tf.Tensor, *values: tf.Tensor) -> tf.data.Dataset:
        def record(user: tf.Tensor, start: tf.Tensor, size: tf.Tensor) -> dict[str, tf.Tensor]:
            slices = {name: tf.slice(x, start, size) for name, x in zip(lists, values, strict=True)}
            return {"user_id": user, **slices}

        starts, sizes = indptr[:-1, None], (indptr[1:] - indptr[:-1])[:, None]
        return tf.data.Dataset.from_tensor_slices((users, starts, sizes)).map(plain(record))

    plain = tf.autograph.experimental.do_not_convert
    spans = np.fromiter(split.chunks(0, split.num_users), np.dtype((np.int64, 2)))
    chunks = parallel_map(tf.data.Dataset.from_tensor_slices(spans), chunk)
    counted = tf.data.experimental.assert_cardinality(split.num_users)
    return chunks.flat_map(plain(records)).apply(counted)
