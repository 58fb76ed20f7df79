"""Every case, in the order of a round, and the tables that are made of them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from benchmarks import baselines, loaders, product, stored
from benchmarks.harness import Bench, Figures
from benchmarks.product import HISTORIES, LONG_TAIL, NATURAL


class Case(NamedTuple):
    table: str
    label: str
    run: Callable[[Bench], Figures]


_LARGE = {"rows": 160}
_LARGE_NATURAL = NATURAL | {"rows": 640, "cols": 25}

# The two sides of a ratio stand close together, so that the machine changes little between them.
# fmt: off
CASES = {
    "scipy_plain": Case("users", "Algorithm 2 as written, in SciPy", baselines.scipy_plain),
    "scipy_tuned": Case("users", "The same with a coin for each entry, and no exact sizes", baselines.scipy_tuned),
    "users": Case("users", "`users`", partial(product.users, serial=True)),
    "users_tail": Case("users", "`users`, of the long tail", partial(product.users, **LONG_TAIL)),
    "users_natural": Case("users", "`users`, of natural growth", partial(product.users, **NATURAL)),
    "users_natural_large": Case("users", "`users`, of natural growth at ten times the size", partial(product.users, **_LARGE_NATURAL)),
    "histories": Case("users", "`histories`, with whole histories", partial(product.histories, serial=True)),
    "users_similar": Case("users", '`users`, with `shuffle="similar"`', partial(product.users, shuffle="similar")),
    "users_large": Case("users", "`users`, at ten times the size", partial(product.users, **_LARGE)),
    "item_counts": Case("users", "`item_counts`", partial(product.counts, name="item_counts")),
    "user_counts": Case("users", "`user_counts`", partial(product.counts, name="user_counts")),
    "torch_loader": Case("ncf", "PyTorch's `DataLoader` over 20M stored pairs", loaders.torch_loader),
    "grain_pairs": Case("ncf", "Grain over ArrayRecord, a pair in each record", partial(loaders.grain_records, pairs_per_record=1)),
    "grain_blocks": Case("ncf", "The same with 1,024 pairs in each, which stay together", partial(loaders.grain_records, pairs_per_record=1024)),
    "random_gather": Case("machine", "Random gather from 80 MB (words)", baselines.random_gather),
    "batches_histories": Case("ncf", "`train_batches`, with whole histories", partial(product.batches, **HISTORIES)),
    "batches_popular": Case("ncf", '`train_batches`, with `negatives="popular"`', partial(product.batches, negatives="popular")),
    "batches_large": Case("ncf", "`train_batches`, at ten times the size", partial(product.batches, **_LARGE)),
    "batches": Case("ncf", "`train_batches`", partial(product.batches, serial=True)),
    "batches_tail": Case("ncf", "`train_batches`, of the long tail", partial(product.batches, **LONG_TAIL)),
    "batches_natural": Case("ncf", "`train_batches`, of natural growth", partial(product.batches, serial=True, **NATURAL)),
    "batches_natural_large": Case("ncf", "`train_batches`, of natural growth at ten times the size", partial(product.batches, **_LARGE_NATURAL)),
    "ncf_tpu_local": Case("ncf", "`train_dataset` with `local=True`, on `tensorflow-tpu`", partial(product.on_tpu_wheel, case=partial(product.ncf, local=True))),
    "ncf_local": Case("ncf", "`train_dataset` with `local=True`", partial(product.ncf, local=True)),
    "batches_small": Case("ncf", "`train_batches` of 1,024 rows", partial(product.batches, size=1024)),
    "ncf_tpu_small": Case("ncf", "The same as a stream with `local=True`, on `tensorflow-tpu`", partial(product.on_tpu_wheel, case=product.small_stream)),
    "constant_tpu_small": Case("ncf", "tf.data's limit there: one such batch, repeated", partial(product.on_tpu_wheel, case=partial(product.small_stream, constant=True))),
    "batches_large_host": Case("ncf", "`train_batches` of 2²⁰ rows, as if there were 224 cores", partial(product.large_host, case=partial(product.batches, size=2**20))),
    "ncf": Case("ncf", "`train_dataset` as a graph", partial(product.ncf, serial=True)),
    "ncf_plain": Case("ncf", "`train_dataset` as a graph, with `xla=False`", partial(product.ncf, xla=False)),
    "pair_tfrecords": Case("ncf", "TFRecords of one row each, not shuffled", baselines.pair_tfrecords),
    "batched_tfrecords": Case("ncf", "TFRecords of a whole batch each, not shuffled", baselines.batched_tfrecords),
    "as_pairs": Case("users", "`as_pairs`, shuffled", product.as_pairs),
    "as_pairs_local": Case("users", "The same with `local=True`", partial(product.as_pairs, local=True)),
    "as_dataset": Case("users", "`as_dataset`", product.as_dataset),
    "numpy_merge": Case("sequences", "Merging and padding each user in NumPy", loaders.numpy_merge),
    "sequences": Case("sequences", "`sequences.train_batches`", partial(product.sequences, serial=True)),
    "sequences_large": Case("sequences", "The same at ten times the size", partial(product.sequences, **_LARGE)),
    "sequences_tail": Case("sequences", "`sequences.train_batches`, of the long tail", partial(product.sequences, serial=True, **LONG_TAIL)),
    "sequences_natural": Case("sequences", "`sequences.train_batches`, of natural growth", partial(product.sequences, serial=True, **NATURAL)),
    "numpy_events": Case("events", "A NumPy loop over the source's stored histories, length 200", partial(loaders.numpy_events, length=200)),
    "numpy_cut": Case("events", "The same over histories that were expanded and merged beforehand", partial(loaders.numpy_cut, length=200)),
    "events": Case("events", "`event_batches`, length 200", partial(product.events, length=200, serial=True)),
    "events_days": Case("events", "The same, day by day", partial(product.events, length=200, period=86_400)),
    "events_large": Case("events", "Shuffled, at ten times the size", partial(product.events, length=200, **_LARGE)),
    "events_days_large": Case("events", "Day by day, at ten times the size", partial(product.events, length=200, period=86_400, **_LARGE)),
    "events_tail_short": Case("events", "`event_batches` of the long tail, length 200", partial(product.events, length=200, serial=True, **LONG_TAIL)),
    "events_natural_short": Case("events", "`event_batches` of natural growth, length 200", partial(product.events, length=200, serial=True, **NATURAL)),
    "numpy_events_long": Case("events", "A NumPy loop over the source's stored histories, length 4,086", partial(loaders.numpy_events, length=4086)),
    "events_long": Case("events", "`event_batches`, length 4,086", partial(product.events, length=4086)),
    "events_long_days": Case("events", "The same, day by day", partial(product.events, length=4086, period=86_400)),
    "events_tail": Case("events", "The long tail, length 4,086", partial(product.events, length=4086, **LONG_TAIL)),
    "events_natural": Case("events", "`event_batches` of natural growth, length 4,086", partial(product.events, length=4086, **NATURAL)),
    "events_natural_days": Case("events", "Natural growth, length 4,086, day by day", partial(product.events, length=4086, period=86_400, **NATURAL)),
    "events_natural_large": Case("events", "Shuffled, at ten times the size", partial(product.events, length=4086, **_LARGE_NATURAL)),
    "log_plain": Case("events", "`100x10_listens`, length 4,086, with `features=[]`", partial(product.log_events, features=[])),
    "log_columns": Case("events", "`event_batches` of `100x10_listens`, length 4,086, five columns", product.log_events),
    "log_days": Case("events", "`event_batches` of `100x10_listens`, day by day", partial(product.log_events, serial=True, period=86_400)),
    "memory_copy": Case("machine", "Memory copy (bytes)", baselines.memory_copy),
    "build": Case("files", "The whole build, as TFRecords", stored.build),
    "build_large_host": Case("files", "The whole build, as if there were 224 cores", partial(product.large_host, case=stored.build)),
    "read_back": Case("files", "Reading the build back", stored.read_back),
    "read_back_tfds": Case("files", "Reading the build with TFDS's own parser", partial(stored.read_back, parser="tfds")),
    **{x: Case("files", f"Export `{x}`", partial(stored.export, name=x)) for x in ("mlperf", "hstu", "parquet")},
    "sasrec": Case("files", "Export `sasrec`, with whole histories", partial(stored.export, name="sasrec", **HISTORIES)),
    "dlrm_v4": Case("files", "Export `dlrm_v4`, of two copies of `synthetic-listens`", stored.dlrm_v4),
    "log_parquet": Case("files", "Export `parquet`, of the same", partial(stored.log_parquet, by_day=False)),
    "log_parquet_days": Case("files", "The same with `--by-day`", partial(stored.log_parquet, by_day=True)),
    "disk_write": Case("machine", "Disk write, flushed (bytes)", baselines.disk_write),
    "outline": Case("waits", "Outlining 20M events", stored.outline),
    "invent_log": Case("waits", "Inventing 49M events with three columns, from the outline of `demo_listens`", stored.invent_log),
    "invent": Case("waits", "Inventing and splitting 20M events", stored.invent),
    "prepare_csv": Case("waits", "Reading and splitting 20M rows of CSV", partial(stored.prepare, suffix="csv")),
    "prepare_jsonl": Case("waits", "Reading and splitting 20M JSON lines", partial(stored.prepare, suffix="jsonl")),
    "prepare_one": Case("waits", "The same of 500,000 rows of CSV, with dates as text", partial(stored.prepare_days, files=1)),
    "prepare_days": Case("waits", "Those rows as a folder of 305 daily files", partial(stored.prepare_days, files=305)),
    "prepare_log": Case("waits", "Preparing `100x10_listens`, up to its first batch by the day", product.prepare_log),
    "profile": Case("waits", "`profile`, of natural growth to 50M users and 5M items, with histories of 200", product.profile),
    "profile_hours": Case("waits", "`profile` at 50M users, hour by hour", partial(product.profile, period=3600)),
    "first_hour": Case("waits", "Growing `synthetic-small` to that size, up to its first batch by the hour", product.first_hour),
    "first_run": Case("waits", "Compiling, before `demo` first gives users", product.first_run),
    "jax_step_small": Case("waits", "A step of the JAX example with `--mlperf`, at 4x16", partial(product.jax_step, rows=4, cols=16)),
    "jax_step": Case("waits", "The same at 16x32", product.jax_step),
    "report": Case("waits", "The report", product.report),
}

# A label, and the figures that are divided, each as "case.figure".
MAIN_RATIOS = [
    ("`users` over plain SciPy", "users.rate", "scipy_plain.rate"),
    ("`train_batches` over a `DataLoader` of stored pairs", "batches.rate", "torch_loader.rate"),
    ("`train_dataset` as a graph over TFRecords of one row each", "ncf.rate", "pair_tfrecords.rate"),
    ("Sequence batches over merging in NumPy", "sequences.rate", "numpy_merge.rate"),
    ("Event batches of length 4,086 over a NumPy loop", "events_long.rate", "numpy_events_long.rate"),
]
RATIOS = [
    ("Natural growth over the long tail: `users`", "users_natural.rate", "users_tail.rate"),
    ("The same of `train_batches`", "batches_natural.rate", "batches_tail.rate"),
    ("The same of event batches of length 4,086", "events_natural.rate", "events_tail.rate"),
    ("Event batches with five columns over those with none", "log_columns.rate", "log_plain.rate"),
    ("Those with five, in bytes, over the machine's memory copy", "log_columns.bytes", "memory_copy.rate"),
    ("Parquet by day over the plain form", "log_parquet_days.rate", "log_parquet.rate"),
    ("The export `dlrm_v4` over a plain copy of its files", "dlrm_v4.bytes", "dlrm_v4.copy"),
    ("`histories` over `users`", "histories.rate", "users.rate"),
    ("`item_counts` over `users`", "item_counts.rate", "users.rate"),
    ("`local=True` on `tensorflow-tpu` over `train_batches`", "ncf_tpu_local.rate", "batches.rate"),
    ("The same at a batch of 1,024", "ncf_tpu_small.rate", "batches_small.rate"),
    ("`train_batches` over `train_dataset` as a graph", "batches.rate", "ncf.rate"),
    ("`train_batches` over Grain with a pair in each record", "batches.rate", "grain_pairs.rate"),
    ("`train_batches` over the machine's random gather", "batches.rate", "random_gather.rate"),
    ("`train_batches` with whole histories over the paper's dropout", "batches_histories.rate", "batches.rate"),
    ("`train_dataset` without XLA over with", "ncf_plain.rate", "ncf.rate"),
    ("Event batches over a NumPy loop, length 200", "events.rate", "numpy_events.rate"),
    ("The same over a loop on merged histories", "events.rate", "numpy_cut.rate"),
    ("Event batches of length 4,086, in bytes, over the machine's memory copy", "events_long.bytes", "memory_copy.rate"),
    ("Event batches at ten times the size", "events_large.rate", "events.rate"),
    ("The same, day by day", "events_days_large.rate", "events_days.rate"),
    ("Time to the first of `train_batches`, in imports of TensorFlow", "batches.first", "ncf.import"),
    ("Time to the first of `train_dataset`, in imports of TensorFlow", "ncf.first", "ncf.import"),
    ("Time of a JAX step at 16x32 over 4x16", "jax_step.seconds", "jax_step_small.seconds"),
    ("Time to invent 20M events over reading as many", "invent.seconds", "prepare_csv.seconds"),
    ("Time to outline them over reading them", "outline.seconds", "prepare_csv.seconds"),
    ("Time to read 305 daily files over one file", "prepare_days.seconds", "prepare_one.seconds"),
    ("Time of the report, in passes of `users`", "users.rate", "report.rate"),
]
# fmt: on
# The cases in the manual. The others are on this folder's own page.
MAIN = (
    *("users", "users_natural", "batches", "batches_natural", "ncf_local", "ncf"),
    *("sequences_natural", "events_natural_short", "events_natural", "log_columns"),
    *("build", "read_back", "parquet", "prepare_csv", "prepare_log", "profile", "invent"),
)
MAIN_SERIAL = ("users", "batches", "sequences_natural", "events_natural_short", "log_days")
SERIAL = (
    *("histories", "batches_natural", "sequences", "sequences_tail"),
    *("events", "events_tail_short", "ncf"),
)
