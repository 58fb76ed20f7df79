"""The profile of a stream, against a plain LRU cache over all of its events."""

import collections
import json

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pandas as pd
import pytest

import movielens_fractal as mf
from movielens_fractal.profiling import lru, stream
from tests import support

DAY = 86_400


def plain_lru(items, rows):
    """Returns the hits once the cache is full, and in how many events."""
    cache, hits, seen = collections.OrderedDict(), 0, 0
    for item in items:
        if len(cache) == rows:
            hits, seen = hits + (item in cache), seen + 1
        cache[item] = cache.pop(item, None)
        if len(cache) > rows:
            cache.popitem(last=False)
    return hits, seen


def all_events(data, period):
    users, items, _, weights = support.joined(
        mf.sequences.event_batches(data, 65536, 1, period=period, seed=5)
    )
    return users[weights > 0], items[weights > 0, 0]


@hypothesis.given(st.lists(st.sampled_from([*range(9), 2**62]), min_size=1), st.integers(1, 12))
def test_hits_are_exact(items, rows):
    assert lru.hits(lru.previous(np.array(items)), rows) == plain_lru(items, rows)


@pytest.mark.parametrize("period", [None, DAY])
@pytest.mark.parametrize("name", ["demo_natural", "demo_sequences"])
def test_the_whole_and_a_sample_agree_with_the_stream(monkeypatch, name, period):
    data = mf.expand(name, with_timestamps=True)
    users, items = all_events(data, period)
    expected = {
        x: np.mean([len(set(own)) for own in ids[: len(ids) // 512 * 512].reshape(-1, 512)]) / 512
        for x, ids in {"distinct_users": users, "distinct_items": items}.items()
    }
    rates = {rows: np.divide(*plain_lru(items.tolist(), rows)) for rows in (50, 400)}
    whole = data.profile(512, period, [*rates], shards=7)["expansion"]
    assert whole["events"] == len(items)
    assert whole["hottest_item"] == np.bincount(items).max() / len(items)
    assert whole["shard_skew"] == pytest.approx(7 * np.bincount(items % 7).max() / len(items))
    monkeypatch.setattr(stream, "SAMPLE", len(items) // 2)
    monkeypatch.setattr(stream, "_LEAST_RUN", 4096)
    sampled = data.profile(512, period, [*rates])["expansion"]
    assert sampled["events"] <= len(items) // 2
    for found in (whole, sampled):
        assert found["lru"] == pytest.approx(rates, abs=0.02)
        assert {x: found[x] for x in expected} == pytest.approx(expected, abs=0.02)


def test_a_sample_is_spread_over_the_epoch(monkeypatch):
    """For 20 days everybody has one item, and for 20 more hardly anybody has the same."""
    events = np.arange(40_000)
    log = {"user": events % 100, "item": np.where(events < 20_000, 0, events)}
    log["timestamp"] = 1_600_000_000 + 40 * DAY * events // len(events)
    options = {"growth": "long_tail", "with_timestamps": True, "repeats": True}
    data = mf.expand("1x1", source=pd.DataFrame(log), test_from="never", **options)
    monkeypatch.setattr(stream, "SAMPLE", 4000)
    monkeypatch.setattr(stream, "_LEAST_RUN", 1000)
    sampled = data.profile(100, DAY, [10])["expansion"]
    assert (sampled["events"], sampled["hottest_item"]) == (4000, 0.5)
    assert sampled["distinct_items"] == pytest.approx((0.01 + 1) / 2)


def test_a_cache_that_is_never_full_has_no_figure(each_growth, caplog):
    found = each_growth.profile(64, cache_rows=[5, 10**6])
    assert [x["lru"][10**6] for x in found.values()] == [None, None]
    assert "no hit rate at 1,000,000 rows" in caplog.text
    assert 0 < found["expansion"]["lru"][5] < found["source"]["lru"][5] < 1
    assert found["source"]["events"] == each_growth.source.train.nnz


def test_the_size_of_a_cache_is_a_number(tiny):
    assert list(tiny.profile(cache_rows=np.array(5))["source"]["lru"]) == [5]
    with pytest.raises(mf.Error, match="cache_rows must be an integer, got None"):
        tiny.profile(cache_rows=[None])


def test_the_command(capsys):
    words = "profile", "demo_long_tail", "--width=64", "--dtype=bfloat16", "--cache-rows=100,1M"
    assert support.command(*words) == 0
    assert "not filled at 1,000,000 rows" in capsys.readouterr().out
    assert support.command(*words, "--json") == 0
    found, data = json.loads(capsys.readouterr().out)["expansion"], mf.expand("demo_long_tail")
    assert found["item_table_bytes"] == 128 * data.num_items
    assert found["lru"]["100"] == data.profile(cache_rows=[100])["expansion"]["lru"][100]


def test_the_report_of_a_long_tail_has_the_curve(tiny_csv, tmp_path):
    flags = "--source", tiny_csv, "--growth", "long_tail", "--out", tmp_path / "r.html"
    assert support.command("report", "3x4", *flags) == 0
    curve = json.loads((tmp_path / "r.json").read_text())["cache"]["expansion"]
    found = mf.expand("3x4", source=tiny_csv, growth="long_tail").profile(cache_rows=curve["rows"])
    assert curve["hit_rate"] == [*found["expansion"]["lru"].values()]
    assert "A cache of items" in (page := (tmp_path / "r.html").read_text("utf-8"))
    assert "mean_keep_rate" not in page
