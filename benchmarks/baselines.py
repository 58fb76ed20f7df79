"""The plain ways to do the same work, and the limits of the machine."""

import concurrent.futures
import itertools
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from benchmarks.harness import BATCH, Bench, Figures


def _block_rows(bench: Bench, block: Callable[..., scipy.sparse.csr_array]) -> Figures:
    """Joins blocks into rows of two, which is kinder to SciPy than whole block rows are."""
    data, rng = bench.expand(), np.random.default_rng(0)
    source, rate = data.source.train.tocoo(), data.keep_rates.mean()
    rows = (
        scipy.sparse.hstack([block(source, rate, rng) for _ in range(2)]) for _ in itertools.count()
    )
    return bench.sustained(row.nnz for row in rows)


def scipy_plain(bench: Bench) -> Figures:
    """Algorithm 2 as it is written: keep a random share of the entries, then shuffle."""

    def block(source: Any, rate: float, rng: np.random.Generator) -> scipy.sparse.csr_array:
        kept = rng.permutation(source.nnz)[: round(rate * source.nnz)]
        cells = source.row[kept], source.col[kept]
        dropped = scipy.sparse.csr_array((source.data[kept], cells), source.shape)
        return dropped[rng.permutation(source.shape[0])][:, rng.permutation(source.shape[1])]

    return _block_rows(bench, block)


def scipy_tuned(bench: Bench) -> Figures:
    """A coin for each entry, which gives up exact sizes, and a shuffle by renumbering."""

    def block(source: Any, rate: float, rng: np.random.Generator) -> scipy.sparse.csr_array:
        kept = np.flatnonzero(rng.random(source.nnz, np.float32) < rate)
        rows, columns = map(rng.permutation, source.shape)
        cells = rows[source.row[kept]], columns[source.col[kept]]
        return scipy.sparse.csr_array((source.data[kept], cells), source.shape)

    return _block_rows(bench, block)


def _stored_rows(bench: Bench, rows_per_record: int, records: int) -> Figures:
    """Reads NCF rows from TFRecords that are in the page cache, with no shuffle."""
    import tensorflow as tf

    data, path = bench.expand(), str(bench.empty("records") / "rows.tfrecord")
    shape = records, rows_per_record
    users, items = data.interactions(
        np.random.default_rng(0).integers(0, data.num_interactions(), shape)
    )
    columns = {"user_id": users, "item_id": items, "label": np.ones_like(users)}
    with tf.io.TFRecordWriter(path) as writer:
        for k in range(records):
            example = tf.train.Example()
            for name, values in columns.items():
                feature = example.features.feature[name]
                if rows_per_record == 1:
                    feature.int64_list.value.append(values[k, 0])
                else:
                    feature.bytes_list.value.append(values[k].tobytes())
            writer.write(example.SerializeToString())

    def parse(serialized: tf.Tensor) -> Any:
        single = rows_per_record == 1
        kind = tf.io.FixedLenFeature([], tf.int64 if single else tf.string)
        found = tf.io.parse_example(serialized, dict.fromkeys(columns, kind))
        return (
            found if single else {name: tf.io.decode_raw(x, tf.int32) for name, x in found.items()}
        )

    dataset = tf.data.TFRecordDataset(path).repeat().batch(BATCH // rows_per_record)
    return bench.sustained(BATCH for _ in dataset.map(parse, tf.data.AUTOTUNE).prefetch(2))


def pair_tfrecords(bench: Bench) -> Figures:
    return _stored_rows(bench, 1, 50_000)


def batched_tfrecords(bench: Bench) -> Figures:
    return _stored_rows(bench, BATCH, 256)


def _on_all_cores(bench: Bench, make: Callable[[], Callable[[], int]]) -> Figures:
    def run(step: Callable[[], int]) -> Figures:
        return bench.sustained(step() for _ in itertools.count())

    with concurrent.futures.ThreadPoolExecutor() as pool:
        timings = list(pool.map(run, [make() for _ in range(len(os.sched_getaffinity(0)))]))
    return {"rate": sum(timing["rate"] for timing in timings)}


def memory_copy(bench: Bench) -> Figures:
    """Bytes, between buffers of 256 MB."""

    def make() -> Callable[[], int]:
        origin, target = np.ones((2, 2**28), np.uint8)
        return lambda: np.copyto(target, origin) or origin.nbytes

    return _on_all_cores(bench, make)


def random_gather(bench: Bench) -> Figures:
    """Words, from a table as large as the source's column numbers."""
    table = bench.expand().source.train.indices

    def make() -> Callable[[], int]:
        places = np.random.default_rng().integers(len(table), size=2**22)
        return lambda: len(table.take(places))

    return _on_all_cores(bench, make)


def disk_write(bench: Bench) -> Figures:
    """Bytes, in files of 128 MB that are each flushed to the disk."""
    folder, block, names = bench.empty("disk"), os.urandom(2**27), itertools.count()

    def write() -> int:
        with open(folder / str(next(names) % 16), "wb") as file:
            file.write(block)
            os.fsync(file.fileno())
        return len(block)

    return _on_all_cores(bench, lambda: write)
