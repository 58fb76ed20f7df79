"""The package's own paths. Each case imports what it alone needs, so as to time that too."""

import contextlib
import itertools
import os
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import psutil

import movielens_fractal as mf
from benchmarks.harness import BATCH, ROOT, Bench, Figures, timed

HISTORIES = {"keep": "histories", "with_timestamps": True}
LONG_TAIL = {"growth": "long_tail", "rows": 64, "cols": 8, "with_timestamps": True}
NATURAL = LONG_TAIL | {"growth": "natural"}  # with as many items
SEQUENCE_BATCH, EVENT_BATCH, LENGTH = 1024, 8192, 200
FIFTY_MILLION = {
    "growth": "natural",
    "with_timestamps": True,
    "num_users": "50M",
    "num_items": "5M",
}
TPU_WHEEL = "MOVIELENS_FRACTAL_TEST_TPU_WHEEL"


def warm_up(bench: Bench) -> Figures:
    """Fills the caches of the source and of the compiler, so that no case pays for them."""
    for changes in (
        {},
        {"rows": 160},
        {"rows": 4, "cols": 16},
        {"shuffle": "similar"},
        HISTORIES,
    ):
        data = bench.expand(**changes)
        data.users(0, 1)
    mf.ncf.train_batches(data, 8)[0]
    mf.sequences.train_batches(data, 8)[0]
    data.histories(0, 1)
    growths = [data]
    for changes in (LONG_TAIL, NATURAL):
        with contextlib.suppress(mf.Error):  # an earlier checkout may lack it
            growths.append(bench.expand(**changes))
    for data, period in itertools.product(growths, (None, 86_400)):
        mf.sequences.event_batches(data, 8, period=period)[0]
        mf.ncf.train_batches(data, 8)[0]
        data.users(0, 1)
    if len(growths) > 1:
        mf.sequences.event_batches(listens(bench), 8)[0]
    return {}


def _spans(data: "mf.Expansion") -> Any:
    """Goes through all the block rows in turn, since some are fuller than others."""
    step = min(data.num_users, 1 + 2**23 * data.num_users // data.num_interactions())
    return ((start, start + step) for start in _scattered(data.num_users - step + 1))


def _scattered(bound: int) -> Iterator[int]:
    return (int(k * 0.618034 % 1 * bound) for k in itertools.count())


def users(bench: Bench, serial: bool = False, **changes: Any) -> Figures:
    data = bench.expand(**changes)
    return bench.sustained((data.users(*span).nnz for span in _spans(data)), serial)


def histories(bench: Bench, serial: bool = False, **changes: Any) -> Figures:
    data = bench.expand(**HISTORIES, **changes)
    return bench.sustained((len(data.histories(*span).item_ids) for span in _spans(data)), serial)


def counts(bench: Bench, name: str) -> Figures:
    count = getattr(bench.expand(), name)
    return timed(lambda: int(count().sum()))


def batches(
    bench: Bench,
    serial: bool = False,
    size: int = BATCH,
    negatives: str = "uniform",
    **changes: Any,
) -> Figures:
    found = mf.ncf.train_batches(bench.expand(**changes), size, epochs=None, negatives=negatives)
    return bench.sustained((size for _ in found), serial)


def sequences(bench: Bench, serial: bool = False, **changes: Any) -> Figures:
    data = bench.expand(**changes if "growth" in changes else HISTORIES | changes)
    found = mf.sequences.train_batches(data, SEQUENCE_BATCH, LENGTH, epochs=None)
    return bench.sustained((SEQUENCE_BATCH for _ in found), serial)


def events(
    bench: Bench, length: int, period: int | None = None, serial: bool = False, **changes: Any
) -> Figures:
    """Counts history events. Periods differ, so the steps are spread over the whole epoch."""
    data = bench.expand(**changes if "growth" in changes else HISTORIES | changes)
    found = mf.sequences.event_batches(
        data, EVENT_BATCH, length, period=period, epochs=None, layout="jagged"
    )
    runs = (found[start : start + 256] for start in _scattered(found.steps_per_epoch))
    counts = (len(x["item_ids"]) for run in runs for x, _, _ in run)
    figures = bench.sustained(counts, serial)
    return figures | {"bytes": 12 * figures["rate"]}  # an item and a time


def listens(bench: Bench, **changes: Any) -> "mf.Expansion":
    name = "100x10_listens" if bench.fields["source"] == "synthetic-20m" else "demo_listens"
    return mf.expand(name, **{"data_dir": bench.scratch} | changes)


def log_events(bench: Bench, serial: bool = False, **options: Any) -> Figures:
    """One of a host's eight processes. Its memory is the most that it holds of its own."""
    found = mf.sequences.event_batches(
        listens(bench), EVENT_BATCH, 4086, epochs=None, shard=(0, 8), layout="jagged", **options
    )
    process, own = psutil.Process(), [0]

    def counts() -> Iterator[int]:
        for step, (features, _, _) in enumerate(found[found.steps_per_epoch // 2 :]):
            if step % 32 == 4:  # seldom, as asking takes Python's lock
                memory = process.memory_info()
                own[0] = max(own[0], memory.rss - memory.shared)
            yield len(features["item_ids"])

    figures = bench.sustained(counts(), serial)
    return figures | {"memory": own[0], "bytes": 29 * figures["rate"]}  # with all its columns


def prepare_log(bench: Bench) -> Figures:
    folder = bench.empty("cold")
    return timed(
        lambda: len(mf.sequences.event_batches(listens(bench, data_dir=folder), 8, period=86_400))
    )


def first_hour(bench: Bench) -> Figures:
    """Times opening a small source at 50M users, and its first batch by the hour."""

    def first_batch() -> int:
        data = bench.changed(source="synthetic-small").expand(**FIFTY_MILLION)
        return len(mf.sequences.event_batches(data, EVENT_BATCH, period=3600)[0][2])

    return timed(first_batch)


def profile(bench: Bench, **options: Any) -> Figures:
    data = bench.expand(**FIFTY_MILLION)
    return timed(
        lambda: data.profile(cache_rows=(50_000, 500_000), length=LENGTH, **options)["expansion"][
            "events"
        ]
    )


def ncf(bench: Bench, serial: bool = False, **options: Any) -> Figures:
    start = time.perf_counter()
    import tensorflow  # noqa: F401

    figures = {"import": time.perf_counter() - start}
    dataset = mf.ncf.train_dataset(bench.expand(), BATCH, epochs=None, **options)
    return figures | bench.sustained((BATCH for _ in dataset), serial)


def on_tpu_wheel(bench: Bench, case: Callable[[Bench], Figures]) -> Figures:
    """The wheel is unpacked without its dependencies, so there is no `libtpu` to load."""
    sys.path.insert(0, os.environ[TPU_WHEEL])
    return case(bench)


def small_stream(bench: Bench, constant: bool = False) -> Figures:
    """Takes batches of 1,024 in a `tf.function`, as a training loop does; or one, over and over."""
    import tensorflow as tf

    dataset = mf.ncf.train_dataset(bench.expand(), 1024, epochs=None, local=True)
    batches = iter(
        tf.data.Dataset.from_tensors(next(iter(dataset))).repeat() if constant else dataset
    )

    @tf.function
    def take() -> None:
        for _ in tf.range(256):
            next(batches)

    return bench.sustained(take() or 256 * 1024 for _ in itertools.count())


def as_pairs(bench: Bench, **options: Any) -> Figures:
    pairs = bench.expand().as_pairs("train", BATCH, 0, **options)
    return bench.sustained(BATCH for _ in pairs.repeat())


def large_host(bench: Bench, case: Callable[[Bench], Figures]) -> Figures:
    """Runs a case as if 224 cores were visible, for its memory."""
    os.sched_getaffinity = lambda _: set(range(224))
    return case(bench)


def as_dataset(bench: Bench) -> Figures:
    return items_of_records(bench, bench.expand().as_dataset())


def items_of_records(bench: Bench, records: Any) -> Figures:
    """Every record is made, and one in 1,024 reaches Python, which would otherwise be the limit."""
    data = bench.expand()
    height = data.source.train.shape[0]
    means = data.keep_rates.sum(axis=1) * data.source.train.nnz / height
    rows = (int(x["user_id"]) // height for x in records.repeat().shard(1024, 0))
    return bench.sustained(round(1024 * means[i]) for i in rows)


def report(bench: Bench) -> Figures:
    from movielens_fractal.report import write

    data, files = bench.expand(), write.destinations(str(bench.empty("report") / "r.html"), False)
    return timed(lambda: write.write(data._plan, *files) or data.num_interactions())


def first_run(bench: Bench) -> Figures:
    """`demo`'s first users, with empty caches. The time is the compiler's alone."""
    folder = bench.empty("first")
    os.environ["XDG_CACHE_HOME"] = os.environ["NUMBA_CACHE_DIR"] = str(folder)
    from numba.core import event

    spent: list[float] = []
    with event.install_timer("numba:compile", spent.append):
        mf.expand("demo", data_dir=folder).users(0, 1)
    shutil.rmtree(folder)
    return {"seconds": sum(spent)}


def jax_step(bench: Bench, **changes: Any) -> Figures:
    """A step of the JAX example with MLPerf's model, on batches that are ready."""
    sys.path.append(str(ROOT / "examples"))
    import jax
    import neumf

    data, mesh = bench.expand(**changes), jax.sharding.Mesh(jax.devices(), (neumf.AXIS,))
    model = neumf.NeuMF(mesh, neumf.Head(64, (256, 256, 128, 64)), 0.1, 0.001)
    state, seconds = model.init({"user_id": data.num_users, "item_id": data.num_items}, 0), []
    for batch in list(mf.ncf.train_batches(data, BATCH, epochs=None)[:6]):
        start = time.perf_counter()
        state, _ = jax.block_until_ready(model.train(state, *batch))
        seconds.append(time.perf_counter() - start)
    return {"seconds": float(np.median(seconds[1:]))}
