"""The paths that read or write files."""

import json
import os
import pathlib
import shutil
from typing import Any

import numpy as np

import movielens_fractal as mf
from benchmarks import product
from benchmarks.harness import Bench, Figures, isolated, timed

_MOST_BUILT, _LEAST_EXPORTED = 1_300_000_000, 70_000_000  # interactions
_LOG = {"with_timestamps": True, "repeats": True, "carry": "event_type,played_ratio_pct,is_organic"}


def ratings_file(bench: Bench, suffix: str = "csv") -> pathlib.Path:
    """Returns the source as a file with MovieLens' columns."""
    return bench.scratch / f"{bench.fields['source']}.{suffix}"


def write_ratings(bench: Bench) -> Figures:
    import pyarrow as pa
    import pyarrow.csv

    from movielens_fractal.source import synthetic

    if not ratings_file(bench).exists():
        events = synthetic.generate(bench.fields["source"])
        columns = events.users.codes + 1, events.items.codes + 1, *events.carried.values()
        table = pa.table(columns, ["userId", "movieId", "rating", "timestamp"])
        with open(ratings_file(bench, "jsonl"), "w") as file:
            for rows in table.to_batches(1 << 20):
                rows.to_pandas().to_json(file, orient="records", lines=True)
        pyarrow.csv.write_csv(table, ratings_file(bench))
    return {}


def prepare(bench: Bench, suffix: str) -> Figures:
    """With a reduced matrix that is given, so that no SVD is timed."""
    cold, file = Bench(bench.empty("cold"), {}, 0), ratings_file(bench, suffix)
    return timed(lambda: cold.expand(source=file, reduced=[[1]]).source.reading.rows)


def outline(bench: Bench) -> Figures:
    data = bench.expand(growth="natural", rows=1, cols=1, with_timestamps=True, test_from="never")
    return timed(lambda: len(data.outline()))


def write_outlines(bench: Bench) -> Figures:
    """Also has the kernels of inventing compiled."""
    log = mf.expand("demo_listens", data_dir=bench.scratch)
    for name, data in (("ratings", bench.expand(with_timestamps=True)), ("log", log)):
        (bench.scratch / f"{name}.json").write_text(json.dumps(data.outline()))
    mf.expand("1x", source=bench.scratch / "log.json", data_dir=bench.empty("cold"), **_LOG)
    return {}


def invent(bench: Bench) -> Figures:
    """Does what `prepare` does, from the outline of that file."""
    cold, file = Bench(bench.empty("cold"), {}, 0), bench.scratch / "ratings.json"
    return timed(lambda: cold.expand(source=file, reduced=[[1]]).source.reading.rows)


def invent_log(bench: Bench) -> Figures:
    """Invents nearly as many events as are ever invented."""
    fields = {"source": bench.scratch / "log.json", "data_dir": bench.empty("cold"), **_LOG}
    factor = "225x" if bench.fields["source"] == "synthetic-20m" else "2x"
    return timed(lambda: mf.expand(factor, **fields).source.reading.rows)


def prepare_days(bench: Bench, files: int) -> Figures:
    """Reads the same 500,000 rows, with dates as text, from one CSV or from a folder of them."""
    import pandas as pd

    rng, folder, size = np.random.default_rng(0), bench.empty("days"), 500_000
    times = pd.to_datetime(1.6e9 + np.sort(rng.integers(305 * 86_400, size=size)), unit="s")
    ids = {x: rng.integers(4000, size=size) for x in ("user_id", "item_id")}
    log = pd.DataFrame(ids | {"time": times, "price": rng.integers(9999, size=size) / 100})
    for k, rows in enumerate(np.array_split(np.arange(size), files)):
        log.iloc[rows].to_csv(folder / f"day_{k}.csv", index=False)
    cold = Bench(bench.empty("cold"), {}, 0)
    cold.expand(source=log[:9999], reduced=[[1]])  # loads the libraries and the kernels
    return timed(lambda: cold.expand(source=folder, reduced=[[1]]).source.reading.rows)


def _builder(bench: Bench) -> Any:
    import tensorflow_datasets as tfds

    name = "movielens_fractal/16x32_synthetic"
    return tfds.builder(name, data_dir=bench.scratch, **bench.fields)


def build(bench: Bench) -> Figures:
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

    return timed(work)


def read_back(bench: Bench, parser: str = "ours") -> Figures:
    """Any decoder makes the builder leave the parsing to TFDS, as where this package is absent."""
    import tensorflow_datasets as tfds

    if not _builder(bench).is_prepared():
        isolated(build, bench)
    decoders = {"user_id": tfds.decode.SkipDecoding()} if parser == "tfds" else None
    return product.items_of_records(bench, _builder(bench).as_dataset("train", decoders=decoders))


def export(bench: Bench, name: str, **changes: Any) -> Figures:
    """Exports the first block rows, as an expansion of their own."""
    data = bench.expand(**changes)
    sizes = np.cumsum(data.keep_rates.sum(axis=1)) * data.source.train.nnz
    rates = data.keep_rates[: 1 + np.searchsorted(sizes, _LEAST_EXPORTED)]
    del data
    plan = bench.expand(reduced=rates, mean_keep_rate=rates[rates > 0].mean(), **changes)._plan
    return written(name, plan, bench)


def written(name: str, plan: Any, bench: Bench, **options: Any) -> Figures:
    """Times a whole export, and counts what its files hold."""
    from movielens_fractal.foundations.storage import absolute
    from movielens_fractal.output import formats, publish

    for survey in bench.scratch.rglob("mlperf-*.npz"):
        survey.unlink()
    folder = absolute(bench.empty("export"))

    def work() -> int:
        publish.export(formats.export(plan, name, **options), folder, overwrite=False)
        files = publish.read_manifest(folder / "manifest.json")["files"]
        return sum(file.get("interactions", 0) for file in files.values())

    return timed(work)


def log_parquet(bench: Bench, by_day: bool) -> Figures:
    return written("parquet", product.listens(bench, rows=2, cols=1)._plan, bench, by_day=by_day)


def dlrm_v4(bench: Bench) -> Figures:
    """Also copies the files that it wrote, and flushes each to the disk as the export does."""
    figures = written("dlrm_v4", product.listens(bench, rows=2, cols=1)._plan, bench)
    files, folder = list((bench.scratch / "export").rglob("*.npy")), bench.empty("copy")

    def copy() -> int:
        for file in files:
            with open(shutil.copyfile(file, folder / file.name), "rb+") as copied:
                os.fsync(copied.fileno())
        return sum(file.stat().st_size for file in files)

    plain = timed(copy)
    shutil.rmtree(folder)
    return figures | {
        "copy": plain["rate"],
        "bytes": plain["rate"] * plain["seconds"] / figures["seconds"],
    }
