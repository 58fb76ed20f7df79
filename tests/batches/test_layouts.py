"""How a history is laid out in a batch: its window, its padding and its times."""

import collections
import sys
import types

import numpy as np
import pytest

import movielens_fractal as mf
from movielens_fractal.foundations import caveats
from tests import support


def test_random_windows_reach_every_event_about_equally(data):
    events, targets = support.events(data), collections.Counter()
    for x, following, weight in mf.sequences.train_batches(
        data, 256, 4, epochs=150, windows="random"
    ):
        for k in np.flatnonzero(x["mask"].any(axis=1)):
            own, mask = events[user := x["user_id"][k]], x["mask"][k]
            window = list(
                zip(*(x[n][k][mask] for n in ("item_ids", "timestamps", "ratings")), strict=True)
            )
            assert window == own[own.index(window[0]) :][:4]
            assert len(window) == min(4, len(own))
            assert following[k][weight[k] > 0].tolist() == [event[0] for event in window[1:]]
            targets.update((user, item) for item in following[k][weight[k] > 0])
    assert targets.keys() == {(user, x[0]) for user, own in enumerate(events) for x in own[1:]}
    ends = [
        targets[u, own[k][0]] * (len(own) + 1)
        for u, own in enumerate(events)
        if len(own) > 8
        for k in (1, -1)
    ]
    assert np.mean(ends) == pytest.approx(150 * 3, rel=0.1)


@pytest.mark.parametrize("kind", ["train_batches", "eval_batches", "event_batches"])
def test_the_layouts_hold_the_same_events(data, kind):
    made = (
        getattr(mf.sequences, kind)(data, 64, 40, layout=x) for x in ("padded", "spread", "jagged")
    )
    padding = []
    for padded, spread, jagged in zip(*(made := list(made)), strict=True):
        arrays = [{**x[0], "label": x[1], "weight": x[2]} for x in (padded, spread, jagged)]
        mask = arrays[0].pop("mask")
        np.testing.assert_array_equal(
            arrays[2].pop("lengths"), mask.sum(axis=1, dtype="i4"), strict=True
        )
        assert "ratings" in arrays[0].keys() == arrays[2].keys()
        for name, values in arrays[0].items():
            flat = values[mask] if values.shape == mask.shape else values
            np.testing.assert_array_equal(arrays[2][name], flat, strict=True)
            real = {"item_ids": mask, "label": arrays[0]["weight"] > 0}.get(name, slice(None))
            np.testing.assert_array_equal(arrays[1][name][real], values[real])
        padding += arrays[1]["item_ids"][~mask].tolist()
    counts = np.bincount(padding)
    assert len(counts) == data.num_items
    assert counts.max() < 2 * counts.mean()
    for batches in (made[0][1::2], made[2]):
        dataset = mf.sequences.as_dataset(batches)
        assert dataset.cardinality() == len(batches)
        np.testing.assert_equal(list(dataset.as_numpy_iterator()), list(batches))


@pytest.mark.parametrize("scale", [1, 1000, 10**9])
def test_times_in_seconds_fit_and_jax_is_warned_of_once(monkeypatch, caplog, scale):
    table = support.ratings().assign(timestamp=lambda x: x.timestamp * scale)
    data = mf.expand("2x8", source=table, keep="histories", with_timestamps=True)
    jax = types.SimpleNamespace(config=types.SimpleNamespace(jax_enable_x64=False))
    monkeypatch.setitem(sys.modules, "jax", jax)
    caveats._warn_of_jax.cache_clear()
    short, _, _ = mf.sequences.event_batches(data, 64, times="seconds")[0]
    assert "JAX" not in caplog.text
    long, _, _ = mf.sequences.event_batches(data, 64)[0]
    mf.sequences.train_batches(data, 8)
    assert caplog.text.count("the timestamps do not fit in int32") == (scale > 1)
    for name, real in (("timestamp", slice(None)), ("timestamps", long["mask"])):
        expected = (long[name][real] // scale - 1_500_000_000).astype(np.int32)
        np.testing.assert_array_equal(short[name][real], expected, strict=True)
