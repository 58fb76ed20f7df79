"""Natural growth: its catalogue, its delays, its recipe, and what it says."""

import json
import math
import tracemalloc
import zlib

import numpy as np
import pandas as pd
import pytest
import tensorflow_datasets as tfds
from hypothesis import given, settings
from hypothesis import strategies as st

import movielens_fractal as mf
from movielens_fractal.expansion.kernels import slots
from movielens_fractal.foundations import cache, caveats
from movielens_fractal.source import unseen_items
from tests import reference, support
from tests.batches.test_events import DAY, rows
from tests.expansion.test_growth import check_every_split
from tests.support import SPLITS, command

HOUR, WEEK = 3600, 7 * DAY


def log(size=600, users=40, items=300, days=90, seed=0):
    """Returns events with many rare items, between nine and five o'clock."""
    rng = np.random.RandomState(seed)
    return pd.DataFrame(
        {
            "user": rng.randint(users, size=size),
            "item": (items * rng.rand(size) ** 3).astype(int),
            "rating": rng.randint(1, 6, size),
            "timestamp": (17_000 + rng.randint(days, size=size)) * DAY
            + rng.randint(9 * HOUR, 17 * HOUR, size),
        }
    )


def timed(factor, source, **fields):
    return mf.expand(f"{factor}x", source=source, with_timestamps=True, **fields)


def delays(data):
    first_users = np.arange(0, data.num_users, len(data.source.user_ids))
    latest = data.histories_of(first_users, length=1).timestamps
    return latest - data.source.timestamps["train"][: data.source.train.indptr[1]].max()


@settings(max_examples=40)
@given(
    factor=st.integers(1, 7),
    size=st.tuples(st.integers(60, 200), st.integers(3, 12), st.integers(5, 400)),
    fullness=st.sampled_from([None, 0, 0.99, 1]) | st.floats(0, 1),
    seed=st.integers(0, 2**64 - 1),
)
def test_any_config_agrees_with_the_plain_version(factor, size, fullness, seed):
    fields = {"seed": seed, "with_validation": bool(seed % 2)}
    data = timed(factor, log(*size, seed=seed % 1000), **fields)
    if fullness is not None:
        train = data.source.train
        items = train.shape[1] + int(fullness * (factor - 1) * train.nnz)
        data = mf.expand(data, num_items=items)
        assert data.num_items == items
    check_every_split(data)
    untrained = np.count_nonzero(data.source.train.sum(axis=0) == 0)
    assert np.count_nonzero(data.item_counts() == 0) == untrained


@given(st.integers(0, 5000), st.integers(0, 5000), st.integers(1, 2**22))
def test_the_catalogue_is_the_estimate_of_unseen_species(once, twice, factor):
    power = 1 - 2 * twice / (once + 1)
    expected = once * ((factor**power - 1) / power if power else math.log(factor))
    unseen = unseen_items.RareItems(once, twice).unseen(factor)
    assert unseen == pytest.approx(expected, abs=0.501, rel=1e-9)


@given(st.integers(0, 3000), st.integers(1, 20_000), st.integers(2, 2000))
def test_sizes_without_pow_are_those_with_it(once, count, factor):
    sizes = np.repeat(*unseen_items.sizes(once, count, factor).T)
    differences = sizes - reference.new_sizes(once, count, factor)
    assert np.abs(differences).sum() <= 1  # a quantile may fall on an edge


def test_new_items_get_the_unseen_share_and_bestsellers_stay_whole(archive):
    data = mf.expand("100x", source=archive)
    counts, degrees = data.item_counts(), data.source.train.sum(axis=0)
    np.testing.assert_array_equal(counts, np.bincount(data.users(0, data.num_users).indices))
    owners = data.origins(0, np.arange(data.num_items))[1]
    is_new = np.diff(owners, prepend=-1) == 0
    assert counts[is_new].sum() == pytest.approx(99 * np.sum(degrees == 1), rel=0.001)
    assert counts.max() > 0.99 * 100 * degrees.max()
    assert abs(np.corrcoef(np.bincount(owners)[degrees > 5], degrees[degrees > 5])[0, 1]) < 0.1


def test_pinned_digests_of_format_5():
    data = timed(9, log(), seed=3)
    arrays = [x for split in SPLITS for x in data.histories(0, data.num_users, split)[:3]]
    digests = [zlib.crc32(np.concatenate(arrays).astype("<i8"))]
    for batches in (
        mf.ncf.train_batches(data, 512),
        mf.ncf.eval_batches(data, 8, 20),
        mf.sequences.event_batches(data, 512, 9, period=DAY, num_negatives=2),
    ):
        digests.append(zlib.crc32(batches[5][0]["item_id"].astype("<i8")))
    assert digests == [3103696388, 3897317592, 1786199961, 2225390140]


def test_1x_is_the_source_itself(caplog):
    data = timed(1, log(), time_unit="s")
    assert "natural growth" not in caplog.text
    assert "catalogue" not in caplog.text
    for name, matrix in data.source.splits.items():
        np.testing.assert_array_equal(support.dense(data, name), matrix.toarray())
    assert delays(data).tolist() == [0]
    with pytest.raises(mf.Error, match="more items need more users"):
        mf.expand(data, num_items=data.num_items + 1)


def test_a_held_out_item_has_no_effect_on_train():
    table = log()
    last = table.groupby("user").timestamp.idxmax()
    table = pd.concat([table, table.loc[last].assign(item=999, timestamp=2 * 10**9)])
    changed = table.assign(item=table.item.mask(table.item == 999, 1000 + table.user))
    before, after = (timed(5, x) for x in (table, changed))
    assert support.lists(before) == support.lists(after)
    np.testing.assert_array_equal(delays(before), delays(after))


@pytest.mark.parametrize("most_listed", [0, 1 << 25])
def test_a_negative_is_any_item_in_no_split_up_to_the_scored_one(monkeypatch, most_listed):
    monkeypatch.setattr(slots, "_MOST_LISTED", most_listed)
    data = timed(20, log(150, 6, 40), with_validation=True, num_items=150)
    taken = support.dense(data)
    users, items, labels, weights = support.joined(mf.ncf.train_batches(data, 4096, 20))
    np.testing.assert_array_equal(taken[users, items][weights > 0], labels[weights > 0])
    for split in ("validation", "test"):
        taken |= support.dense(data, split)
        users, items, _, weights = support.joined(mf.ncf.eval_batches(data, 16, 4000, split=split))
        drawn = np.zeros_like(taken)
        drawn[users[weights[:, 0] > 0, :1], items[weights[:, 0] > 0, :-1]] = True
        np.testing.assert_array_equal(drawn, ~taken)


def test_repeats_stay_with_their_item_and_are_counted():
    data = timed(6, log(items=30), repeats=True, num_items=200)
    check = reference.histories(data, "train")
    assert [x["item_ids"] for x in support.expected_records(data)] == [
        [item for item, _ in events] for events in check
    ]
    items = data.histories(0, data.num_users).item_ids
    np.testing.assert_array_equal(data.item_counts(), np.bincount(items, minlength=200))


@pytest.mark.parametrize(
    ("size", "days", "step"), [(900, 400, DAY), (110_000, 160, DAY), (110_000, 180, WEEK)]
)
@pytest.mark.parametrize("ticks", [1, 1000, 10**9])
def test_delays_keep_the_hour_and_with_enough_events_the_weekday(size, days, step, ticks):
    table = log(size, days=days)
    table["timestamp"] = table.timestamp * ticks + table.index % ticks
    seconds = delays(timed(50, table, repeats=True)) / ticks
    steps = np.round(seconds / step)
    assert HOUR / 3 < np.abs(seconds - steps * step).max() <= HOUR / 2
    assert (steps[25], np.gcd.reduce(steps.astype(int))) == (0, 1)
    assert np.ptp(seconds) == pytest.approx(
        0.98 * days * DAY / 3, abs=1.1 * step + 0.03 * days * DAY
    )


@pytest.mark.parametrize("stray", [0, 4 * 10**9 + 1])
@pytest.mark.parametrize("size", [20, 3000])
def test_one_stray_time_changes_neither_the_spread_nor_dates(stray, size):
    table = log(size).assign(timestamp=lambda x: x.timestamp // DAY * DAY)
    table = pd.concat([table] * 2, ignore_index=True)
    with_stray = pd.concat([table, table[:1].assign(timestamp=stray, user=99)])
    fields = {"repeats": True, "test_from": "never"}
    expected, shifted = (delays(timed(9, x, **fields)) for x in (table, with_stray))
    np.testing.assert_array_equal(shifted, expected)
    assert expected.any()
    assert not (expected % DAY).any()


def test_local_midnights_are_dates_across_summer_time():
    days = pd.to_datetime(log(days=300).timestamp // DAY, unit="D")
    shifts = delays(timed(9, log().assign(timestamp=days.dt.tz_localize("Europe/Berlin"))))
    assert shifts.any()
    assert not (shifts % DAY).any()


@pytest.mark.parametrize(("unit", "step"), [(None, 1), ("h", 24), ("D", 1)])
def test_plain_numbers_are_spread_evenly_or_by_their_unit(unit, step):
    table = log().assign(timestamp=lambda x: x.timestamp // HOUR - 17_000 * 24)
    shifts = delays(timed(7, table, time_unit=unit))
    assert not (shifts % step).any()
    assert np.ptp(np.diff(shifts)) <= step < np.diff(shifts).min()
    assert shifts[3] == 0


@settings(max_examples=15)
@given(st.integers(1, 10 * DAY), st.integers(2, 30), st.sampled_from([0, 17_045 * DAY]))
def test_any_period_gives_each_event_once_in_order(period, factor, earlier):
    table = log(80, 6).assign(timestamp=lambda x: x.timestamp - earlier)  # across 1970
    data = timed(factor, table, with_ratings=True, time_unit="s")
    batches = mf.sequences.event_batches(data, 170, 1, period=period)
    events = [event for event, _, _ in rows(batches)]
    expected = [(user, *x) for user, history in enumerate(support.events(data)) for x in history]
    assert sorted(events) == sorted(expected)
    assert (np.diff([event[2] // period for event in events]) >= 0).all()


def test_a_time_that_a_delay_would_wrap_around_is_refused():
    table = log()
    table.loc[0, "timestamp"] = -(2**63)
    with pytest.raises(mf.Error, match=r"too large to be spread.*missing date"):
        timed(3, table, repeats=True)
    table["timestamp"] *= 10**9
    table.loc[0, "timestamp"] = 2**63 - 10**17
    data = timed(3, table, test_from="never", repeats=True)
    features, _, weight = mf.sequences.event_batches(data, 1800, 1, period=10**9)[0]
    assert weight.all()
    assert (features["timestamp"][-3:] > 2**62).all()


@pytest.mark.parametrize("other", [{"num_items": 400}, {"rows": 4}, {"seed": 1}], ids=str)
def test_no_expansion_reads_the_cached_arrays_of_another(tmp_path, monkeypatch, other):
    def everything(**changes):
        data = timed(3, log(), data_dir=tmp_path, **{"num_items": 300} | changes)
        return [(support.lists(data, x), support.expected_records(data, x)) for x in SPLITS]

    expected = everything(), everything(**other)
    monkeypatch.setattr(cache, "_LEAST_SHARED", 1)
    assert (everything(), everything(**other)) == expected
    assert [*tmp_path.rglob("spread-*.arrays")]


def test_memory_is_16_bytes_an_item_whatever_the_users():
    mf.ncf.train_batches("demo_natural", 8)[0]
    tracemalloc.start()
    try:
        data = mf.expand("demo_natural", num_users="20M", num_items="3M")
        mf.ncf.train_batches(data, 8)[0]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 8 < peak / data.num_items <= 16


def test_slots_past_2_to_the_32():
    data = mf.expand("4000000x", source=log(30_000, 3000, 2000), num_items="4M")
    assert data.item_counts().max() > 2**32
    assert data.item_counts().sum() == data.num_interactions()
    ids, label, _ = mf.ncf.train_batches(data, 4096)[7]
    np.testing.assert_array_equal(data.contains(ids["user_id"], ids["item_id"]), label)


def test_the_recipe_decides_sizes_and_spread():
    data = timed(5, log())
    recipe, count = data.recipe, data.num_items - len(data.source.item_ids)
    edited = recipe | {"new_items": [[2, count]], "spread": {"width": 50, "step": 1, "jitter": 0}}
    again = mf.expand(edited)
    assert np.count_nonzero(again.item_counts() == 2) >= count
    assert delays(again).tolist() == [-20, -10, 0, 10, 20]
    assert again._plan.recipe.identity() != data._plan.recipe.identity()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"new_items": [[1, 3]]}, "do not fit"),
        ({"new_items": [[1, 3], [2, 3]]}, "size of a new item"),
        ({"new_items": [[6, 3]]}, "size of a new item"),
        ({"new_items": [[2, -3]]}, "count of new items"),
        ({"new_items": 5}, "not a usable recipe"),
        ({"spread": {"width": 1, "step": 0, "jitter": 0}}, "step"),
        ({"spread": {}}, "has no 'width'"),
    ],
)
def test_a_damaged_recipe_is_refused(changes, message):
    with pytest.raises(mf.Error, match=message):
        mf.expand(timed(5, log()).recipe | changes)


def test_it_says_what_it_estimated(tmp_path, caplog, capsys):
    log().to_csv(tmp_path / "log.csv", index=False)
    data = timed(5, tmp_path / "log.csv")
    once = np.count_nonzero(data.source.train.sum(axis=0) == 1)
    said = f"{data.num_items} items, estimated: {once} of the source's"
    assert caplog.text.count(said) == caplog.text.count(" days, in whole days") == 1
    assert "num_items" not in caplog.text
    flags = "5x", "--source", tmp_path / "log.csv", "--with-timestamps"
    assert command("info", *flags) == 0
    assert said in capsys.readouterr().out
    assert command("info", *flags, "--json", "--num-items=900") == 0
    estimates = json.loads(capsys.readouterr().out)["estimates"]
    assert (estimates["num_items"], estimates["items_with_one_user"]) == (data.num_items, once)
    assert f"900 items, as named, or {data.num_items} if estimated" in caplog.text


def test_a_filtered_source_gets_a_warning_whose_remedy_works(caplog):
    table = log(3000, items=60)
    assert mf.expand("50x", source=table).num_items == 60
    assert "pass the size you expect as num_items" in caplog.text
    caplog.clear()
    assert mf.expand("50x", source=table, num_items=62).num_items == 62
    assert "grows by only" not in caplog.text


def test_another_growth_chooses_its_own_catalogue():
    tail = mf.expand(source=log(), growth="long_tail", rows=9)
    assert mf.expand(tail, growth="natural").recipe == mf.expand("9x", source=log()).recipe


@pytest.mark.parametrize("factor", [1, 9])
@pytest.mark.parametrize(
    "changes", [{"min_rating": 3}, {"test_from": "never"}, {"rows": 4}], ids=str
)
def test_a_change_to_an_open_expansion_estimates_anew(factor, changes):
    earlier = timed(factor, log())
    assert mf.expand(earlier, **changes).recipe == timed(factor, log(), **changes).recipe


def test_it_loads_by_name_and_by_size(tmp_path):
    for name, fields in (
        ("demo_natural", {}),
        ("3x", {"source": "synthetic-small"}),
        ("64x", {"source": "synthetic-small", "num_users": 2000}),
    ):
        loaded = tfds.load(f"movielens_fractal/{name}", split="test", builder_kwargs=fields)
        expected = support.expected_records(mf.expand(name, **fields), "test")
        assert support.records(loaded) == expected
    builder = tfds.builder("movielens_fractal/3x", source="synthetic-small")
    assert builder.builder_config.name.startswith("3x_")
    assert tfds.builder("movielens_fractal/100x").builder_config.name == "100x"
    assert command("report", "demo_natural", "--out", tmp_path / "r.html") == 0
    assert "Natural expansion of synthetic-small" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.parametrize("shape", ["2x", "2x2"])
def test_files_of_ones_own_source_say_once_that_they_are_not_anonymous(
    tiny_csv, tmp_path, caplog, shape
):
    for source, times in (("synthetic-small", 0), (tiny_csv, 1)):
        for words in (("build",), ("export", "--format=parquet", "--out", tmp_path / str(times))):
            caplog.clear()
            for _ in range(2):
                assert command(*words, shape, "--source", source, "--data-dir", tmp_path) == 0
            assert caplog.text.count("not anonymous") == times


@pytest.mark.parametrize("name", ["demo_natural", "demo_long_tail", "demo_sequences"])
def test_a_held_out_split_by_period_warns_once_of_copies(caplog, name):
    caveats.once.cache_clear()
    mf.sequences.event_batches(name, 8, period=DAY)
    mf.sequences.event_batches(name, 8, split="test")
    mf.sequences.event_batches(timed(1, log()), 8, split="test", period=DAY)
    assert "other copies of its targets" not in caplog.text
    for _ in range(2):
        mf.sequences.event_batches(name, 8, split="test", period=DAY)
    assert caplog.text.count("other copies of its targets") == 1
