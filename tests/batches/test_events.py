"""Every event with its history."""

import gc
import tracemalloc
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import movielens_fractal as mf
from tests import support

SPLITS = ("train", "validation", "test")
DAY = 86_400


def rows(batches):
    """Returns each real row's (user, item, time, rating), its history and its negatives."""
    found = []
    for x, label, weight in batches:
        np.testing.assert_array_equal(label, np.outer(weight, np.eye(label.shape[1])[-1]))
        assert not x["mask"][weight == 0].any()
        for k in np.flatnonzero(weight):
            event = x["user_id"][k], x["item_id"][k, -1], x["timestamp"][k], x["rating"][k]
            history = (x[name][k][x["mask"][k]] for name in ("item_ids", "timestamps", "ratings"))
            found.append((event, list(zip(*history, strict=True)), x["item_id"][k, :-1]))
    return found


@pytest.mark.parametrize("period", [None, DAY, 3 * DAY + 1])
@pytest.mark.parametrize("split", SPLITS)
def test_each_event_comes_once_with_all_that_is_strictly_earlier(data, split, period):
    if period and support.is_thinned(data):
        with pytest.raises(mf.Error, match="period needs whole histories"):
            mf.sequences.event_batches(data, 8, period=period)
        return
    splits = [support.events(data, x) for x in SPLITS[: SPLITS.index(split) + 1]]
    known = [
        sorted((x for own in parts for x in own), key=lambda x: x[1])
        for parts in zip(*splits, strict=True)
    ]
    batches = mf.sequences.event_batches(data, 50, 6, split, period, num_negatives=9, epochs=2)
    epochs = rows(batches[: batches.steps_per_epoch]), rows(batches[batches.steps_per_epoch :])
    for epoch in epochs:
        expected = [(user, *x) for user, own in enumerate(splits[-1]) for x in own]
        assert sorted(event for event, _, _ in epoch) == sorted(expected)
        for (user, _, time, _), history, negatives in epoch:
            assert history == [x for x in known[user] if x[1] < time][-6:]
            assert not {x[0] for x in known[user]} & set(negatives)
        times = np.array([event[2] for event, _, _ in epoch])
        assert (np.diff(times // (period or DAY)) >= 0).all() == bool(period)
    first, second = ([event for event, _, _ in epoch] for epoch in epochs)
    assert np.mean([a == b for a, b in zip(first, second, strict=True)]) < 0.1


def test_within_a_period_the_copies_of_an_event_do_not_sit_together():
    data = mf.expand("demo_sequences", rows=16, cols=16)
    x, _, _ = mf.sequences.event_batches(data, 4096, 1, period=DAY)[9]
    origins = np.column_stack(data.origins(x["user_id"], x["item_id"][:, -1]))
    assert (origins[1:] == origins[:-1]).all(axis=1).mean() < 0.01
    assert len(np.unique(x["user_id"][:200] // 1000)) > 8


@settings(max_examples=15)
@given(st.integers(1, 10 * DAY), st.integers(-3, 3), st.floats(0.05, 0.9), st.integers(0, 99))
def test_any_period_in_any_unit_gives_each_event_once(period, power, rate, seed):
    table, scale = support.ratings(9, 12, 0.5, seed), 1000 ** max(power, 0)
    table["timestamp"] = (table.timestamp - 1_500_300_000 * (power < 0)) * scale  # across 1970
    options = {"keep": "balanced", "mean_keep_rate": rate, "with_ratings": True, "seed": seed}
    data = mf.expand("5x3", source=table, with_timestamps=True, **options)
    found = [event for event, _, _ in rows(mf.sequences.event_batches(data, 17, 1, period=period))]
    assert sorted(found) == sorted(
        (user, *x) for user, own in enumerate(support.events(data)) for x in own
    )
    assert (np.diff([event[2] // (period * scale) for event in found]) >= 0).all()


def test_pinned_digests_of_events_and_windows():
    data, found = mf.expand("demo_realistic"), []
    for batches in (
        mf.sequences.event_batches(data, 64, 9, num_negatives=2, seed=3, epochs=2),
        mf.sequences.event_batches(data, 64, 9, period=DAY, seed=3, epochs=2),
        mf.sequences.train_batches(
            data, 64, 9, seed=3, epochs=2, windows="random", layout="spread"
        ),
    ):
        x, _, _ = batches[-2]
        found.append([zlib.crc32(x[name].astype("<i8")) for name in sorted(x) if "item" in name])
    assert found == [[3549777079, 3477269676], [3390960910, 1428309750], [1632300319]]


def test_negatives_of_the_same_column_do_not_give_the_positive_away():
    data = mf.expand("demo_sequences")
    width = len(data.source.item_ids)

    def auc(negatives):
        """Of the rule that an item's block column is in the history."""
        x, _, _ = mf.sequences.event_batches(data, 4096, 50, num_negatives=1, negatives=negatives)[
            0
        ]
        assert not data.contains(x["user_id"], x["item_id"][:, 0]).any()
        same = x["item_id"][:, :, None] // width == x["item_ids"][:, None] // width
        negative, positive = (same & x["mask"][:, None]).any(axis=2).mean(axis=0)
        return (1 + positive - negative) / 2

    assert auc("same_column") == 0.5 < 0.7 < auc("uniform")
    x, _, weight = mf.ncf.eval_batches(data, 256, 20, negatives="same_column")[0]
    assert not np.ptp(x["item_id"][weight.reshape(256, -1)[:, -1] > 0] // width, axis=1).any()


def test_periods_are_freed_with_their_batches():
    data = mf.expand("demo_sequences")
    mf.sequences.event_batches(data, 8, period=DAY)
    gc.disable()
    tracemalloc.start()
    try:
        for _ in range(5):
            mf.sequences.event_batches(data, 8, period=DAY)
        kept, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert kept < peak / 5
