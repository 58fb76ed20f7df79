"""The long tail: what it shares and multiplies, its periods, and its streams."""

import zlib

import numpy as np
import pytest
import scipy.stats
import tensorflow_datasets as tfds
from hypothesis import given, settings
from hypothesis import strategies as st

import movielens_fractal as mf
from movielens_fractal.expansion.kernels import copies as kernels
from movielens_fractal.foundations import cache, caveats
from tests import reference, support
from tests.batches.test_events import DAY, rows
from tests.expansion.test_growth import check_every_split
from tests.support import SPLITS

SMALLER = {"source": "synthetic-small", "num_users": 2000}


@settings(max_examples=30)
@given(
    copies=st.integers(1, 5),
    size=st.tuples(st.integers(8, 30), st.integers(8, 40)),
    fullness=st.sampled_from([0, 1]) | st.floats(0, 1),
    seed=st.integers(0, 2**64 - 1),
    spread=st.floats(0, 1),
    guide_bits=st.sampled_from([2, 22]),
)
def test_any_config_agrees_with_the_plain_version(copies, size, fullness, seed, spread, guide_bits):
    table = support.ratings(*size, density=0.6, seed=seed % 1000)
    options = {"with_timestamps": True, "with_validation": bool(seed % 2), "time_spread": spread}
    config = mf.Config(copies, 1, table, seed, growth="long_tail", **options)
    degrees = np.maximum(mf.expand(config).source.train.sum(axis=0), 1).astype(int)
    items = len(degrees) + int(fullness * (copies * degrees.sum() - len(degrees)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "_GUIDE_BITS", guide_bits)
        data = mf.expand(config, num_items=items)
    assert data.num_items == items == sum(reference.variant_counts(data))
    check_every_split(data)


def test_pinned_digests_of_format_4():
    data = mf.expand("demo_long_tail", seed=3)
    arrays = [x for split in data.source.splits for x in data.histories(0, 4000, split)[:3]]
    found = [zlib.crc32(np.concatenate(arrays).astype("<i8"))]
    for batches in (
        mf.ncf.train_batches(data, 512),
        mf.ncf.train_batches(data, 512, negatives="popular"),
        mf.ncf.eval_batches(data, 8, 20),
        mf.sequences.event_batches(data, 512, 9, period=DAY, num_negatives=2),
    ):
        found.append(zlib.crc32(batches[5][0]["item_id"].astype("<i8")))
    assert found == [3893844300, 1675556797, 1851558357, 1409124947, 2320866618]


def test_bestsellers_are_shared_and_a_user_is_one_person():
    data = mf.expand("demo_long_tail", rows=16, cols=4)
    source = data.source.train
    assert data.item_counts().max() == 16 * source.sum(axis=0).max()
    np.testing.assert_array_equal(data.user_counts(), np.tile(source.sum(axis=1), 16))
    blocks = [data.block(3, j).toarray() for j in range(4)]
    np.testing.assert_array_equal(np.hstack(blocks), data.users(3000, 4000).toarray())


@settings(max_examples=20)
@given(st.integers(1, 10 * DAY), st.integers(-1, 3), st.integers(1, 40), st.integers(0, 99))
def test_any_period_gives_each_event_once_in_order(period, power, copies, seed):
    table, scale = support.ratings(9, 12, 0.5, seed), 1000 ** max(power, 0)
    table["timestamp"] = (table.timestamp - 1_500_300_000 * (power < 0)) * scale  # across 1970
    options = {"growth": "long_tail", "with_ratings": True, "with_timestamps": True, "seed": seed}
    data = mf.expand(source=table, rows=copies, **options)
    found, again = (
        [event for event, _, _ in rows(mf.sequences.event_batches(data, size, 1, period=period))]
        for size in (17, 500)
    )
    assert found == again
    expected = [(user, *x) for user, own in enumerate(support.events(data)) for x in own]
    assert sorted(found) == sorted(expected)
    assert (np.diff([event[2] // (period * scale) for event in found]) >= 0).all()


@pytest.mark.parametrize("extremes", [[-(2**63)], [0, 2**63 - 1], [-(2**63), 2**63 - 1]], ids=str)
@pytest.mark.parametrize("period", [1, DAY, 10**18])
def test_times_too_large_to_spread_are_refused_with_a_remedy_that_works(extremes, period):
    table = support.ratings(9, 12, 0.5)
    table.loc[: len(extremes) - 1, "timestamp"] = extremes
    options = {"growth": "long_tail", "with_ratings": True, "with_timestamps": True}
    options |= {"source": table, "test_from": "never"}
    with pytest.raises(mf.Error, match=f"one is {max(extremes, key=abs)}.*time_spread=0"):
        mf.expand("3x1", **options)
    data = mf.expand("3x1", time_spread=0, **options)
    found = [event for event, _, _ in rows(mf.sequences.event_batches(data, 17, 1, period=period))]
    assert sorted(found) == sorted(
        (user, *x) for user, own in enumerate(support.events(data)) for x in own
    )
    periods = [int(event[2]) // period for event in found]
    assert periods == sorted(periods)


@pytest.mark.parametrize("negatives", ["uniform", "popular"])
def test_negatives_have_their_distribution(tiny_csv, negatives):
    data = mf.expand("3x3", source=tiny_csv, growth="long_tail")
    batches = mf.ncf.train_batches(data, 4096, 40, negatives=negatives)
    _, items, labels, weights = support.joined(batches)
    chances = (data.item_counts() if negatives == "popular" else 1) * ~support.dense(data)
    expected = 40 * data.user_counts() @ (chances / chances.sum(axis=1, keepdims=True))
    drawn = np.bincount(items, (1 - labels) * weights, data.num_items)
    assert scipy.stats.chisquare(drawn[expected > 0], expected[expected > 0]).pvalue > 1e-3


def test_a_negative_is_in_no_split_up_to_the_scored_one(tiny_csv):
    """With so many draws, a user gets all the rest, such as other variants of their items."""
    data = mf.expand("3x2", source=tiny_csv, growth="long_tail", with_validation=True)
    taken = support.dense(data)
    for split in ("validation", "test"):
        taken |= support.dense(data, split)
        users, items, _, weights = support.joined(mf.ncf.eval_batches(data, 16, 3000, split=split))
        users, negatives = users[weights[:, 0] > 0, :1], items[weights[:, 0] > 0, :-1]
        drawn = np.zeros_like(taken)
        drawn[users, negatives] = True
        np.testing.assert_array_equal(drawn, ~taken)


@pytest.mark.parametrize(
    "other",
    [{"cols": 3}, {"rows": 2}, {"seed": 1}, {"with_ratings": True}, {"with_validation": True}],
    ids=str,
)
@pytest.mark.parametrize("timed", [True, False])
def test_no_expansion_reads_the_cached_arrays_of_another(tmp_path, monkeypatch, other, timed):
    table = support.ratings() if timed else support.ratings().drop(columns="timestamp")

    def everything(**changes):
        fields = {"growth": "long_tail", "with_timestamps": timed, "data_dir": tmp_path}
        data = mf.expand("3x2", source=table, **fields | changes)
        splits = [(support.lists(data, x), support.expected_records(data, x)) for x in SPLITS]
        return splits, mf.ncf.eval_batches(data, 16, 50)[0]

    expected = everything(), everything(**other)
    monkeypatch.setattr(cache, "_LEAST_SHARED", 1)
    np.testing.assert_equal((everything(), everything(**other)), expected)
    assert [*tmp_path.rglob("codes-*.arrays")]


def test_seconds_are_refused_if_the_last_copy_is_too_late_for_int32():
    table = support.ratings()
    table["timestamp"] = (table.timestamp - table.timestamp.min()) * 2900  # up to 2.0e9
    options = {"source": table, "growth": "long_tail", "with_timestamps": True, "time_unit": "s"}
    assert mf.sequences.train_batches(mf.expand("1x1", **options), 8, times="seconds")
    with pytest.raises(mf.Error, match="too long for times='seconds'"):
        mf.sequences.train_batches(mf.expand("4x1", **options), 8, times="seconds")


def test_a_part_has_as_many_users_for_each_item():
    plan = mf.expand("demo_long_tail", rows=16, cols=8)._plan
    growth, share = plan.growth.part(plan.source, most_events=4 * plan.source.train.nnz)
    part = plan.grown_by(growth).shape
    assert (share, part.num_users, part.num_items) == (0.25, 4000, 3000)


def test_users_past_2_to_the_31():
    data = mf.expand("demo_long_tail", num_users="3B", num_items="100M")
    users, items = data.interactions(data.num_interactions() - 1 - np.arange(300))
    assert users.min() > 2**31
    assert data.contains(users, items).all()
    ids, label, _ = mf.ncf.train_batches(data, 4096)[7]
    np.testing.assert_array_equal(data.contains(ids["user_id"], ids["item_id"]), label)


def test_streams_need_no_argument_and_have_no_graph():
    data = mf.expand("demo_long_tail")
    for stream, batches in (
        (mf.ncf.train_dataset(data, 512, start_step=3), mf.ncf.train_batches(data, 512)[3:]),
        (mf.ncf.eval_dataset(data, 8, 20), mf.ncf.eval_batches(data, 8, 20)),
    ):
        np.testing.assert_equal(next(stream.as_numpy_iterator()), batches[0])
    assert data.contains(*(next(iter(data.as_pairs()))[x] for x in ("user_id", "item_id"))).all()
    for options in ({"local": False}, {"xla": True}):
        with pytest.raises(mf.Error, match="growth='long_tail' has no graph"):
            mf.ncf.train_dataset(data, 8, **options)


def test_it_loads_by_name_and_by_size(tmp_path, capsys):
    for name, fields in (("demo_long_tail", {}), ("64x8_long_tail", SMALLER)):
        found = tfds.load(f"movielens_fractal/{name}", split="test", builder_kwargs=fields)
        assert support.records(found) == support.expected_records(mf.expand(name, **fields), "test")
    assert "64x8_long_tail" in tfds.builder_cls("movielens_fractal").builder_configs
    assert support.command("info", "demo_long_tail") == 0
    assert "long tail, 4 copies of each user" in capsys.readouterr().out


@pytest.mark.parametrize(
    "fields",
    [
        {"keep": "histories"},
        {"shuffle": "none"},
        {"mean_keep_rate": 0.5},
        {"block_rate": 0.5},
        {"reduced": [[1, 2]]},
    ],
)
def test_a_field_of_the_grid_is_refused(fields):
    for make in (lambda **x: mf.expand("demo", **x), mf.Config):
        with pytest.raises(mf.Error, match=f"{next(iter(fields))} has no meaning with growth="):
            make(growth="long_tail", **fields)


def test_a_grid_warns_once_of_twins_and_of_shared_instants(caplog):
    caveats.once.cache_clear()
    mf.sequences.event_batches("demo_long_tail", 8, period=DAY)
    assert not caplog.text
    for _ in range(2):
        mf.sequences.event_batches("demo_realistic", 8, period=DAY)
    assert caplog.text.count("twin histories") == caplog.text.count("share one instant") == 1
