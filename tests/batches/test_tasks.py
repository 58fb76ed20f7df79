"""A task of several steps gives what they give alone, and holds no more than was planned."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import movielens_fractal as mf
from movielens_fractal.batches import batches as batches_module
from movielens_fractal.batches import columns
from movielens_fractal.epochs.ncf import Evaluation
from movielens_fractal.epochs.schedule import Shard
from movielens_fractal.expansion.kernels import stretches
from movielens_fractal.expansion.listing import chunking
from movielens_fractal.foundations import host, parallel
from movielens_fractal.foundations.buffers import Buffers
from movielens_fractal.foundations.schema import Attribute
from movielens_fractal.output import formats
from tests import support

LOG = {"with_timestamps": True, "repeats": True}
KINDS = {
    "ncf": lambda data, **x: mf.ncf.train_batches(data, 999, epochs=2, **x),
    "ncf eval": lambda data, **x: mf.ncf.eval_batches(data, 42, 5, **x),
    "padded": lambda data, **x: mf.sequences.train_batches(data, 42, 6, epochs=3, **x),
    "windows": lambda data, **x: mf.sequences.train_batches(
        data, 42, 6, epochs=3, windows="random", layout="jagged", **x
    ),
    "eval": lambda data, **x: mf.sequences.eval_batches(data, 42, 6, layout="spread", **x),
    "events": lambda data, **x: mf.sequences.event_batches(
        data, 201, 6, num_negatives=2, epochs=2, **x
    ),
}


def filled_with(monkeypatch, byte):
    def empty(_, shape, dtype):
        size = np.prod(shape) * np.dtype(dtype).itemsize
        return np.full(size, byte, np.uint8).view(dtype).reshape(shape)

    monkeypatch.setattr(Buffers, "empty", empty)


@pytest.mark.parametrize("kind", KINDS)
def test_steps_together_equal_steps_alone_whatever_the_memory_held(monkeypatch, data, kind):
    for shard in ((0, 1), (2, 3)):
        batches = KINDS[kind](data, shard=shard)
        filled_with(monkeypatch, 0)
        alone = [batches[step] for step in range(len(batches))]
        filled_with(monkeypatch, 0x55)
        for steps in (slice(None), slice(1, None, 2), slice(None, None, -1)):
            np.testing.assert_equal(list(batches[steps]), alone[steps])


def test_the_padding_of_event_batches_has_no_label(timed):
    _, label, weight = mf.sequences.event_batches(timed, 4096, 2, num_negatives=1)[0]
    assert not weight.all()
    np.testing.assert_array_equal(label, np.outer(weight, [0, 1]))


@pytest.mark.parametrize("dtype", [bool, np.int32, np.float32, np.int64])
def test_long_stretches_are_copied_whole_wherever_they_start(dtype):
    rng = np.random.RandomState(0)
    values = rng.randint(0, 2 if dtype is bool else 10**6, 30_000).astype(dtype)
    lengths = rng.randint(0, 20_000, 500)
    firsts, blocks = rng.randint(0, 10_000, 500), rng.randint(0, 3, 500)
    table = np.column_stack([np.cumsum(lengths) - lengths, firsts, lengths, blocks]).astype("i4")
    expected = np.concatenate([values[a : a + n] for a, n in zip(firsts, lengths, strict=True)])
    column, out = Attribute("any", values.dtype.name), np.empty_like(expected)
    stretches.copy_columns(table, {column: values}, {column: out}, None)
    np.testing.assert_array_equal(out, expected)
    if np.dtype(dtype).kind == "i":
        offsets = np.array([0, -7, 10**9], dtype)
        stretches.copy(table, values, out, offsets)
        np.testing.assert_array_equal(out, expected + np.repeat(offsets[blocks], lengths))


def log_with_a_bot(events, span):
    rng = np.random.RandomState(0)
    people = {"user": rng.randint(20_000, size=60_000), "time": rng.randint(10**7, size=60_000)}
    bot = {"user": -5, "time": 5 * 10**6 + rng.randint(span, size=events)}
    log = pd.concat(map(pd.DataFrame, (people, bot)), ignore_index=True)
    return log.assign(item=log.index % 997, time=log.time + 1_600_000_000)


@pytest.mark.parametrize(("events", "period"), [(20_000, None), (900, 3600)])
def test_a_bots_histories_do_not_swell_a_task(monkeypatch, events, period):
    data = mf.expand("1x", source=log_with_a_bot(events, 3000), test_from="never", **LOG)
    for name in ("_LEAST_TASK_BYTES", "_MOST_TASK_BYTES"):
        monkeypatch.setattr(batches_module, name, 1 << 20)
    monkeypatch.setattr(parallel, "TASK_BYTES", 1 << 20)
    monkeypatch.setattr(
        "movielens_fractal.batches.events._EVENTS_TRIED", 1024 if period is None else 8
    )
    batches = mf.sequences.event_batches(data, 16, 900, period=period, layout="jagged")
    times = [x["timestamps"] for x, _, _ in batches]
    assert max(x.base.nbytes for x in times) < 1.5 * 2**20
    longest = int(np.argmax([len(x) for x in times]))
    np.testing.assert_array_equal(times[longest], batches[longest][0]["timestamps"])


def test_events_that_tie_see_only_what_is_earlier():
    times = np.repeat(1_600_000_000 + np.arange(12), [1, 2, 3, 4, 5, 7, 8, 9, 16, 17, 1, 300])
    log = pd.DataFrame({"user": 1, "item": np.arange(len(times)), "time": times})
    data = mf.expand("1x", source=log, test_from="never", **LOG)
    features, _, _ = mf.sequences.event_batches(data, len(times), 999, layout="jagged")[0]
    np.testing.assert_array_equal(
        features["lengths"], np.searchsorted(times, features["timestamp"])
    )


def test_a_host_stores_only_its_own_ranges_of_an_evaluation(tiny):
    ranges = [
        Evaluation.of(tiny._plan, "test", 16, 1, 0, Shard.of((k, 8))).user_ranges()
        for k in range(8)
    ]
    starts, stops = np.stack(ranges, axis=1).reshape(-1, 2).T
    assert len(ranges[0]) == len(mf.ncf.eval_batches(tiny, 16))
    users = [x for a, b in zip(starts, stops, strict=True) for x in range(a, b)]
    has_test = support.dense(tiny, "test").any(axis=1)
    assert [x for x in users if has_test[x]] == np.flatnonzero(has_test).tolist()


def test_a_label_of_many_words_reads_its_column_once(monkeypatch):
    log, _, _ = support.shop()
    log["query"] = [f"q{x}" for x in log.index // 2]
    data, reads, pieces = mf.expand("2x", source=log, carry="query", **LOG), [], columns._pieces
    monkeypatch.setattr(columns, "_pieces", lambda *x: reads.append(x) or pieces(*x))
    words = [f"q{x}" for x in range(500)]
    batches = mf.sequences.event_batches(data, 4096, 1, label={"query": words}, features=[])
    assert len(reads) == 2  # for the words, and for gaps
    assert batches[0][1].sum() == np.isin(data.table(0, data.num_users)["query"], words).sum()
    with pytest.raises(mf.Error, match="never 'q9999'"):
        mf.sequences.event_batches(data, 8, label={"query": [*words, "q9999"]})


def with_lists(lengths):
    log = log_with_a_bot(1, 1)
    lists = [np.arange(length, dtype="f4") for length in lengths]
    table = pa.table({"item": np.arange(997), "vector": lists})
    return mf.expand("2x", source=log, item_table=table, **LOG)


def test_one_long_list_costs_only_its_own_room():
    data = with_lists([5000] + [2] * 996)
    (cells,) = data.source.tables["item"].values()
    assert cells.values.size == 5000 + 2 * 996
    assert data.item_features([0])["vector"][0].as_py() == list(range(5000))
    features, _, _ = mf.sequences.event_batches(data, 4, 3)[0]
    assert features["history_vector"].shape == (4, 3, 5000)
    np.testing.assert_array_equal(features["history_vector"].sum(axis=2) > 0, features["mask"])


def test_vectors_count_whole_in_memory_and_on_disk(monkeypatch):
    monkeypatch.setattr(host, "memory", lambda: 24 << 30)
    data = with_lists([768] * 997)
    with pytest.raises(mf.Error, match=r"vector has lists of up to 768 .* 103GB .* features="):
        mf.sequences.event_batches(data, 8192, 4086)
    assert "vector" not in mf.sequences.event_batches(data, 8, 4086, features=[])[0][0]
    size = formats.export(data._plan, "parquet").parts[-1].size
    assert size == pytest.approx(4 * 768 * data.num_items, rel=0.01)


@pytest.mark.parametrize("chunk", [500, 5000, 50_000])
def test_small_copies_are_listed_together(monkeypatch, tiny_csv, chunk):
    monkeypatch.setattr(chunking, "_CHUNK", chunk)
    train = mf.expand("200x", source=tiny_csv)._plan.splits["train"]
    starts, stops = np.transpose(list(chunking.chunks(train, 7, 8900)))
    assert [7, *stops] == [*starts, 8900]
    work = (stops - starts) * (train.size // train.shape.num_users + 17)
    assert chunk / 2 < work.mean() <= work.max() <= chunk
    assert chunking.expected(train, 45, 450) == 9 * train.row_sizes[0]
