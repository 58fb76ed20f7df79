"""One record for each user, cut from chunks of many.

A function call for each record costs tf.data ten times what the record itself does, so the work
is done on chunks, and `rebatch` cuts them up with no call.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from movielens_fractal.expansion.listing import chunking
from movielens_fractal.expansion.listing.split import Split
from movielens_fractal.foundations import parallel
from movielens_fractal.output import containers
from movielens_fractal.streams import callbacks
from movielens_fractal.streams.pipeline import parallel_map

Chunk = tuple[tf.Tensor, tf.Tensor, dict[str, tf.Tensor]]  # users, their sizes, flat lists

_RECORDS_AT_ONCE = 4096
_STORED_AS = {tf.float32: tf.float32, tf.float64: tf.string}


def generated(split: Split) -> tf.data.Dataset:
    """Returns a record for each user of a split, made as it is asked for.

    Listing a user's items is ten times faster in the compiled kernels than in TensorFlow ops, so
    this pipeline calls back into Python. It therefore cannot run in another process.
    """
    ids = tf.as_dtype(split.shape.dtype)
    lists = {"item_ids": ids} | {x.in_records: tf.as_dtype(x.dtype) for x in split.schema}

    def generate(span: np.ndarray) -> list[np.ndarray]:
        rows = split.records(*span.tolist())
        return [
            rows.users.astype(split.shape.dtype),
            rows.sizes,
            rows.items,
            *rows.carried.values(),
        ]

    def chunk(span: tf.Tensor) -> Chunk:
        specs = [tf.TensorSpec([None], dtype) for dtype in (ids, tf.int64, *lists.values())]
        users, sizes, *values = callbacks.call(generate, [span], specs)
        return users, sizes, dict(zip(lists, values, strict=True))

    spans = np.fromiter(chunking.chunks(split, 0, split.shape.num_users), np.dtype((np.int64, 2)))
    chunks = parallel_map(tf.data.Dataset.from_tensor_slices(spans), chunk, parallel.at_once())
    return _records(chunks.prefetch(2), split.shape.num_users)


def of_array_record(path: tf.Tensor) -> tf.data.Dataset:
    """Returns the serialized records of an ArrayRecord file, which TensorFlow has no op for."""

    def count(name: bytes) -> list[np.ndarray]:
        with containers.ArrayRecords.opened(name.decode()) as reader:
            return [np.array(reader.num_records(), np.int64)]

    def read(name: bytes, start: np.ndarray) -> list[np.ndarray]:
        with containers.ArrayRecords.opened(name.decode()) as reader:
            stop = min(int(start) + _RECORDS_AT_ONCE, reader.num_records())
            return [np.array(reader.read(int(start), stop), object)]

    def some(start: tf.Tensor) -> tf.Tensor:
        return callbacks.call(read, [path, start], [tf.TensorSpec([None], tf.string)])[0]

    (size,) = callbacks.call(count, [path], [tf.TensorSpec([], tf.int64)])
    return parallel_map(tf.data.Dataset.range(0, size, _RECORDS_AT_ONCE), some, 2).unbatch()


def parsed(examples: tf.data.Dataset, types: dict[str, tf.DType], at_once: int) -> tf.data.Dataset:
    """Returns the records of serialized `tf.train.Example`s, as TFDS would parse them."""
    features = {
        name: tf.io.RaggedFeature(_STORED_AS.get(dtype, tf.int64), row_splits_dtype=tf.int64)
        for name, dtype in types.items()
    }

    def chunk(serialized: tf.Tensor) -> Chunk:
        ragged = tf.io.parse_example(serialized, features)
        lists = {name: _values(ragged[name].values, dtype) for name, dtype in types.items()}
        return lists.pop("user_id"), ragged["item_ids"].row_lengths(), lists

    return _records(parallel_map(examples.batch(at_once), chunk), examples.cardinality())


def _values(stored: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
    if stored.dtype == tf.string:
        return tf.io.decode_raw(tf.strings.reduce_join(stored), dtype)
    return tf.cast(stored, dtype)


def _records(chunks: tf.data.Dataset, count: Any) -> tf.data.Dataset:
    @tf.autograph.experimental.do_not_convert
    def cut(users: tf.Tensor, sizes: tf.Tensor, lists: dict[str, tf.Tensor]) -> tf.data.Dataset:
        # One value more, or `rebatch` would end before the last users if they have no item.
        columns = {
            name: tf.data.Dataset.from_tensors(tf.pad(values, [[0, 1]])).rebatch(sizes)
            for name, values in lists.items()
        }
        return tf.data.Dataset.zip(
            {"user_id": tf.data.Dataset.from_tensor_slices(users), **columns}
        )

    records = chunks.flat_map(cut)
    if count == tf.data.UNKNOWN_CARDINALITY:
        return records
    return records.apply(tf.data.experimental.assert_cardinality(count))
