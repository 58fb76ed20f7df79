"""The profile of each table, against a plain count of the event batches."""

import collections
import json

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest

import movielens_fractal as mf
from movielens_fractal.profiling import lru, tables
from tests import support

DAY = 86_400


def plain_hits(batches, rows):
    """Returns the hits among batches' distinct ids once the cache is full, and of how many."""
    cache, hits, seen = collections.OrderedDict(), 0, 0
    for ids in map(sorted, map(set, batches)):
        held, missed = [x for x in ids if x in cache], [x for x in ids if x not in cache]
        if len(cache) == rows:
            hits, seen = hits + len(held), seen + len(ids)
        for x in sorted(held + missed[: rows - len(held)]):
            cache[x] = cache.pop(x, None)
        while len(cache) > rows:
            cache.popitem(last=False)
    return hits, seen


def plain_profile(data, name, features, batch_size, period, rows, caches, length):
    by_feature, batches = collections.Counter(), []
    arguments = {"period": period, "layout": "jagged"}
    for x, _, weight in mf.sequences.event_batches(data, batch_size, length, **arguments):
        ids = {y: x[y][weight > 0] if y == name else x[y] for y in features}
        ids = {y: z[z > 0] if name == "tags" else z.ravel() for y, z in ids.items()}
        by_feature.update({y: len(z) for y, z in ids.items()})
        batches.append(np.nan_to_num(np.concatenate([*ids.values()])).astype(int))
    every, events = np.concatenate(batches), data.num_interactions()
    return {
        "rows": rows,
        "lookups": {y: count / events for y, count in by_feature.items()},
        "distinct": np.mean([len(np.unique(ids)) for ids in batches[: events // batch_size]]),
        "hottest": np.bincount(every).max() / len(every),
        "shard_skew": 7 * np.bincount(every % 7).max() / len(every),
        "range_skew": 7 * np.bincount(every // -(-rows // 7)).max() / len(every),
        "cache_hits": {
            x: np.divide(*plain_hits(map(np.unique, batches), x)) if x < rows else 1 for x in caches
        },
        "events": events,
    }


@pytest.fixture(scope="module")
def shop():
    log, items, users = support.shop()
    items["shelfId"] = np.where(items.index % 9, items.index // 4, np.nan)
    options = {"with_timestamps": True, "repeats": True, "carry": ["kind", "dwell"]}
    return mf.expand("3x", source=log, item_table=items, user_table=users, **options)


@hypothesis.given(st.lists(st.sets(st.integers(0, 9)), min_size=1), st.integers(1, 11))
def test_hits_are_exact(batches, rows):
    ids = np.array([x for batch in batches for x in sorted(batch)], np.int64)
    ends = np.cumsum([len(batch) for batch in batches])
    assert lru.hits_by_batch(lru.previous(ids), ends, rows) == plain_hits(batches, rows)


@pytest.mark.parametrize("work_at_once", [100, 3000])  # parts of a batch, and several batches
@pytest.mark.parametrize("period", [None, DAY])
def test_every_table_of_a_shop_is_counted_exactly(monkeypatch, shop, period, work_at_once):
    monkeypatch.setattr(tables, "_WORK_AT_ONCE", work_at_once)
    profile = shop.profile(32, period, [2, 20], 7, length=5)["expansion"]["tables"]
    expected = {
        "user_id": (shop.num_users, ["user_id"]),
        "item_id": (shop.num_items, ["item_id", "item_ids"]),
        "kind": (4, ["history_kind"]),
        "brand": (4, ["brand", "history_brand"]),
        "tags": (4, ["tags", "history_tags"]),
        "shelfId": (15, ["shelfId", "history_shelfId"]),
        "country": (3, ["country"]),
    }
    assert profile.keys() == expected.keys()
    for name, (rows, features) in expected.items():
        plain = plain_profile(shop, name, features, 32, period, rows, [2, 20], 5)
        assert profile[name] == {key: pytest.approx(x) for key, x in plain.items()}


@pytest.mark.parametrize("period", [None, DAY])
@pytest.mark.parametrize("name", ["demo_natural", "demo_sequences"])
def test_a_sample_agrees_with_the_whole(monkeypatch, name, period):
    data = mf.expand(name, with_timestamps=True)
    whole = data.profile(64, period, [50, 600], 7, length=10)["expansion"]["tables"]
    monkeypatch.setattr(tables, "_WORK_IN_ALL", 6 * data.num_interactions())
    monkeypatch.setattr(tables, "_LEAST_WORK_IN_A_RUN", 1 << 15)
    sampled = data.profile(64, period, [50, 600], 7, length=10)["expansion"]["tables"]["item_id"]
    whole = whole["item_id"]
    assert sampled["events"] < whole["events"] / 3
    assert sampled["cache_hits"] == pytest.approx(whole["cache_hits"], abs=0.04)
    assert sampled["hottest"] == pytest.approx(whole["hottest"], abs=0.04)
    for key in ("lookups", "distinct", "shard_skew", "range_skew"):
        assert sampled[key] == pytest.approx(whole[key], rel=0.04)


def test_the_histories_of_each_growth(timed):
    table = timed.profile(16, None, [9], 7, length=4)["expansion"]["tables"]["item_id"]
    plain = plain_profile(timed, "item_id", table["lookups"], 16, None, timed.num_items, [9], 4)
    assert table == {key: pytest.approx(x) for key, x in plain.items()}


def test_only_what_the_batches_have_is_looked_up(shop):
    def features(**arguments):
        profile = shop.profile(**arguments)["source"]["tables"]
        return {feature for table in profile.values() for feature in table["lookups"]}

    assert features() == {"user_id", "item_id", "brand", "tags", "shelfId", "country"}
    assert features(length=3, features="kind") == {"user_id", "item_id", "item_ids", "history_kind"}
    with pytest.raises(mf.Error, match="no column 'knd'"):
        features(features=["knd"])


def test_a_source_smaller_than_a_batch_is_seen_once(tiny):
    source = tiny.profile()["source"]
    assert source["events"] == source["tables"]["user_id"]["events"] == tiny.source.train.nnz
    assert source["tables"]["user_id"]["distinct"] == tiny.source.train.shape[0]
    with pytest.raises(mf.Error, match="length needs each event's time"):
        tiny.profile(length=5)


def test_ids_that_cannot_be_rows_are_numbered():
    log, items, _ = support.shop()
    items["seller_id"] = (items.index % 5 - 2) * 2**60 + 1
    data = mf.expand("2x", source=log, item_table=items, with_timestamps=True, repeats=True)
    table = data.profile(256)["expansion"]["tables"]["seller_id"]
    assert (table["rows"], table["distinct"]) == (6, 5)  # and one for a gap
    limits = mf.sequences.event_batches(data, 256, 5).partition_limits(2)
    assert limits["seller_id"][1] == 3


def test_the_command_gives_each_tables_bytes(capsys):
    words = "profile", "demo_listens", "--rows=1", "--cols=1", "--length=2", "--features=artist_id"
    assert support.command(*words, "--width=8", "--json") == 0
    profile = json.loads(capsys.readouterr().out)["expansion"]["tables"]
    assert {name: table["bytes"] for name, table in profile.items()} == {
        "user_id": 32 * 400,
        "item_id": 32 * 4000,
        "artist_id": 32 * 551,
    }
    assert support.command(*words) == 0
    assert "Lookups of history_artist_id in a sample" in capsys.readouterr().out
