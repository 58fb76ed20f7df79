"""The package's own paths. TensorFlow is imported by the cases that use it, and by no other."""

import functools
import itertools
import pathlib
import shutil
import time
from typing import Any

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.csv

import movielens_fractal as mf
from benchmarks.harness import Bench, Timing, timed
from movielens_fractal.foundations.storage import absolute
from movielens_fractal.output import formats, publish
from movielens_fractal.source import synthetic

BATCH = 65_536
_MOST_BUILT, _LEAST_EXPORTED = 1_300_000_000, 140_000_000  # interactions


def ratings_csv(bench: Bench, share: float = 1) -> pathlib.Path:
    """Returns the first rows of the source, as a file in MovieLens' layout."""
    path = bench.scratch / f"{bench.config.source}-{share:g}.csv"
    if not path.exists():
        events = synthetic.generate(bench.config.source)
        columns = events.users.codes + 1, events.items.codes + 1, events.ratings, events.times
        table = pa.table(columns, ["userId", "movieId", "rating", "timestamp"])
        pyarrow.csv.write_csv(table[: round(share * len(table))], path)
    return path


def prepare(bench: Bench, csv: pathlib.Path) -> Timing:
    folder = bench.empty("cold")
    timing = timed(lambda: mf.expand(bench.config, source=csv, data_dir=folder).source.reading.rows)
    return timing._replace(note=f"{timing.seconds:.1f} s")


def users(bench: Bench) -> Timing:
    data = bench.expand()
    step = min(data.num_users, 1 + 2**23 * data.num_users // data.num_interactions())
    starts = itertools.cycle(range(0, data.num_users - step + 1, step))
    return bench.sustained(data.users(start, start + step).nnz for start in starts)


def _builder(bench: Bench) -> Any:
    import tensorflow_datasets as tfds

    return tfds.builder("movielens_fractal", config=bench.config, data_dir=bench.scratch)


def build(bench: Bench) -> Timing:
    import tensorflow_datasets as tfds

    data = bench.expand()
    records = data.num_users * _MOST_BUILT // data.num_interactions()
    del data
    for earlier in bench.scratch.glob("movielens_fractal/[0-9]*"):
        shutil.rmtree(earlier)

    def work() -> int:
        builder = _builder(bench)
        settings = tfds.download.DownloadConfig(max_examples_per_split=records)
        builder.download_and_prepare(download_config=settings)
        return sum(builder.info.metadata["num_interactions"].values())

    timing = timed(work)
    return timing._replace(note=f"{timing.count / 1e6:,.0f}M in {timing.seconds:.1f} s")


def _items_of_records(bench: Bench, records: Any) -> Timing:
    """Every record is made, and one in 1,024 reaches Python, which would otherwise be the limit."""
    data = bench.expand()
    means = data.keep_rates.sum(axis=1) * data.source.train.nnz / data.source.train.shape[0]
    rows = (
        int(x["user_id"]) // data.source.train.shape[0] for x in records.repeat().shard(1024, 0)
    )
    return bench.sustained(round(1024 * means[i]) for i in rows)


def read_back(bench: Bench) -> Timing:
    return _items_of_records(bench, _built(bench).as_dataset("train"))


def read_back_without_package(bench: Bench) -> Timing:
    import tensorflow_datasets as tfds

    return _items_of_records(
        bench, tfds.builder_from_directory(_built(bench).data_dir).as_dataset("train")
    )


def _built(bench: Bench) -> Any:
    if not _builder(bench).is_prepared():
        build(bench)
    return _builder(bench)


def as_dataset(bench: Bench) -> Timing:
    return _items_of_records(bench, bench.expand().as_dataset())


def as_pairs(bench: Bench) -> Timing:
    return bench.sustained(BATCH for _ in bench.expand().as_pairs("train", BATCH, 0).repeat())


def ncf(bench: Bench) -> Timing:
    batches = iter(mf.ncf.train_dataset(bench.expand(), BATCH, epochs=None))
    next(batches)
    waited = time.time() - psutil.Process().create_time()
    return bench.sustained(BATCH for _ in batches)._replace(note=f"first batch at {waited:.0f} s")


def export(name: str, bench: Bench) -> Timing:
    """Exports the first block rows, as an expansion of their own."""
    data = bench.expand()
    sizes = np.cumsum(data.keep_rates.sum(axis=1)) * data.source.train.nnz
    rates = data.keep_rates[: 1 + np.searchsorted(sizes, _LEAST_EXPORTED)]
    del data
    plan = bench.expand(reduced=rates, mean_keep_rate=rates[rates > 0].mean())._plan
    return written(name, plan, bench)


def written(name: str, plan: Any, bench: Bench) -> Timing:
    """Times a whole export, and counts what its files hold."""
    for survey in bench.scratch.rglob("mlperf-*.npz"):
        survey.unlink()
    folder = absolute(bench.empty("export"))

    def work() -> int:
        publish.export(formats.export(plan, name), folder, overwrite=False)
        files = publish.read_manifest(folder / "manifest.json")["files"]
        return sum(file.get("interactions", 0) for file in files.values())

    return timed(work)


CASES = {
    "users": users,
    "build": build,
    "read_back": read_back,
    "read_back_without_package": read_back_without_package,
    "as_dataset": as_dataset,
    "as_pairs": as_pairs,
    "ncf": ncf,
    **{name: functools.partial(export, name) for name in ("mlperf", "hstu", "parquet")},
}
