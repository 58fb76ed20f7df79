"""Validation, cuts in time and published splits: made in the source, and honoured everywhere."""

import datetime
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import pytrec_eval
import scipy.sparse
import tensorflow_datasets as tfds
from hypothesis import given, settings
from hypothesis import strategies as st

import movielens_fractal as mf
from tests import support
from tests.support import command, joined
from tests.test_exports import arrays, read_lines

SPLITS = ("train", "validation", "test")
TABLE, DAY, START = support.ratings(), 86_400, 1_500_000_000
REPEATS = pd.concat([support.ratings(20, 15, 0.15, seed) for seed in range(2)])
CUT = {"test_from": START + 7 * DAY, "validation_from": START + 5 * DAY}


def pairs(source):
    cells = {name: matrix.nonzero() for name, matrix in source.splits.items()}
    return {
        name: set(zip(source.user_ids[rows], source.item_ids[columns], strict=True))
        for name, (rows, columns) in cells.items()
    }


def pairs_of(table):
    return set(zip(table.userId, table.movieId, strict=True))


def source_of(table, **options):
    return mf.expand("1x1", source=table, **options).source


def test_validation_is_each_users_last_time_but_one():
    latest = REPEATS.groupby(["userId", "movieId"], as_index=False).timestamp.max()
    turn = latest.groupby("userId").timestamp.rank("dense", ascending=False)
    enough = turn.groupby(latest.userId).transform("max") >= 3
    source = source_of(REPEATS, with_validation=True)
    masks = turn > 2, turn == 2, turn == 1
    assert pairs(source) == {
        x: pairs_of(latest[enough & y]) for x, y in zip(SPLITS, masks, strict=True)
    }
    dropped = source.reading.dropped["users with fewer than three distinct timestamps"]
    assert dropped == latest.userId[~enough].nunique() > 0


def test_with_no_times_validation_is_seeded_too():
    plain, found = (pairs(source_of(TABLE.iloc[:, :2], with_validation=x)) for x in (False, True))
    assert found["test"] == plain["test"]
    assert found["train"] | found["validation"] == plain["train"]
    assert sorted(x for x, _ in found["validation"]) == [
        x for x, n in TABLE.groupby("userId").size().items() if n > 2
    ]


@settings(max_examples=25)
@given(st.integers(3, 5), st.integers(7, 8), st.sampled_from([0, 1, DAY]), st.integers(0, 3))
def test_a_cut_follows_its_definition_and_accounts_for_every_row(early, late, gap, power):
    times, (first, second) = REPEATS.timestamp, (START + DAY * x for x in (early, late))
    train = pairs_of(REPEATS[times < first - gap])
    validation = pairs_of(REPEATS[(times >= first) & (times < second - gap)]) - train
    test = pairs_of(REPEATS[times >= second]) - train - validation
    expected = [{x for x in own if x[0] in dict(train)} for own in (train, validation, test)]
    scale = 1000**power
    cuts = {"validation_from": first * scale, "test_from": second * scale, "gap": gap}
    source = source_of(REPEATS.assign(timestamp=times * scale), **cuts)
    assert pairs(source) == dict(zip(SPLITS, expected, strict=True))
    lost = sum(
        n for why, n in source.reading.dropped.items() if why.startswith(("rows", "repeats"))
    )
    assert lost + sum(map(len, expected)) == len(REPEATS)


@pytest.mark.parametrize(
    "cut",
    ["2017-07-21", datetime.date(2017, 7, 21), "2017-07-21T11:40:00+09:00", 0.8, CUT["test_from"]],
)
@pytest.mark.parametrize("unit", [None, "ms", "text"])
def test_a_cut_is_a_date_a_quantile_or_a_time(cut, unit):
    dates = pd.to_datetime(TABLE.timestamp, unit="s")
    times = {None: TABLE.timestamp, "ms": dates.astype("M8[ms]"), "text": dates.astype(str)}[unit]
    found = pairs(source_of(TABLE.assign(timestamp=times), test_from=cut))
    assert found["test"] == pairs_of(TABLE[TABLE.timestamp >= CUT["test_from"]])


def test_validation_is_as_large_as_test_unless_it_has_a_cut():
    table = TABLE.assign(timestamp=np.random.RandomState(0).permutation(len(TABLE)))
    source = source_of(table, test_from=len(table) - 30, gap=5, with_validation=True)
    assert (source.validation.nnz, source.test.nnz) == (30, 30)
    assert source.reading.dropped["rows in the gap"] == 10


@pytest.mark.parametrize(
    ("options", "empty"),
    [
        ({"test_from": "2030-01-01"}, "test"),
        ({"test_from": 5}, "train"),
        ({"test_from": 0.5, "validation_from": 0.7}, "validation"),
    ],
)
def test_a_cut_that_leaves_a_split_empty_gives_the_range_of_times(options, empty):
    with pytest.raises(mf.Error, match=rf"leaves {empty} empty.* {START} \(2017-07-14.*2017-07-22"):
        source_of(TABLE, **options)


def published(folder, save):
    """Test has a user and an item of its own, and one pair that train has too."""
    days = (TABLE.timestamp - START) // DAY
    extra = pd.DataFrame([[999, 2, 1, START], [1, 999, 1, START]], columns=TABLE.columns)
    test = pd.concat([TABLE[days > 6], extra, TABLE[days < 5][:1]])
    tables = dict(zip(SPLITS, (TABLE[days < 5], TABLE[days.between(5, 6)], test), strict=True))
    for name, table in tables.items():
        (folder / name).write_text(save(table))
    expected = {name: pairs_of(table) for name, table in tables.items()}
    return {name: folder / name for name in tables}, expected | {"test": pairs_of(test[:-1])}


def as_lists(table):
    lists = table.groupby("userId").movieId.agg(list)
    return "".join(f"{user} {' '.join(map(str, items))}\n" for user, items in lists.items())


@pytest.mark.parametrize(
    "save", [pd.DataFrame.to_csv, lambda x: x.to_csv(header=False, index=False), as_lists]
)
def test_a_published_split_is_taken_as_it_is(tmp_path, capsys, save):
    files, expected = published(tmp_path, save)
    data = mf.expand("2x2", source=files)
    assert pairs(data.source) == expected
    assert data.source.reading.dropped["rows whose user has the item in an earlier split"] == 1
    again = mf.expand(json.loads(json.dumps(data.recipe)), data_dir=tmp_path / "elsewhere")
    assert support.lists(again, "validation") == support.lists(data, "validation")
    flag = ",".join(f"{name}={path}" for name, path in files.items())
    assert command("info", "2x2", "--source", flag, "--json") == 0
    found = json.loads(capsys.readouterr().out)
    assert found["source"]["users_with_no_train_event"] == 1
    assert found["source"]["test_items_never_trained_on"] == 1
    train, test = support.dense(data), support.dense(data, "test")
    assert found["users_with_no_train_event"] == (~train.any(axis=1)).sum()
    assert found["test_items_never_trained_on"] == (test.any(axis=0) & ~train.any(axis=0)).sum()


def test_published_splits_share_their_ids_and_their_unit_of_time():
    train = pd.DataFrame({"user": [7, 10], "item": 1, "time": pd.to_datetime([1, 2], unit="s")})
    test = pd.DataFrame({"user": ["7", "x"], "item": 2, "time": "1970-01-01T00:00:03"})
    data = mf.expand("1x1", source={"train": train, "test": test}, with_timestamps=True)
    assert pairs(data.source) == {"train": {("7", 1), ("10", 1)}, "test": {("7", 2), ("x", 2)}}
    assert [x.tolist() for x in data.source.timestamps.values()] == [[2, 1], [3, 3]]
    with pytest.raises(mf.Error, match="different units"):
        source_of({"train": train, "test": test.assign(time=3)})


@pytest.fixture(
    scope="module",
    params=[(keep, rule) for keep in ("interactions", "balanced") for rule in ("last", "cut")],
    ids="-".join,
)
def data(request, tiny_csv):
    keep, rule = request.param
    options = CUT if rule == "cut" else {"with_validation": True}
    return mf.expand(
        "3x4", source=tiny_csv, keep=keep, with_timestamps=True, **options, **support.TINY
    )


def test_no_copy_of_a_held_out_event_is_in_an_earlier_split(data):
    origins = [
        set(zip(*data.origins(*support.dense(data, x).nonzero()), strict=True)) for x in SPLITS
    ]
    assert all(origins)
    assert len(set.union(*origins)) == sum(map(len, origins))
    assert data.recipe["format_version"] == 3


@pytest.mark.parametrize("split", SPLITS[1:])
def test_ncf_evaluates_on_either_split(data, split):
    held = support.dense(data, split)
    taken = sum(support.dense(data, x) for x in SPLITS[: SPLITS.index(split) + 1])
    batches = mf.ncf.eval_batches(data, 16, 200, split=split)
    users, items, _, weights = (x := joined(pickle.loads(pickle.dumps(batches))))
    users, items = users[weights[:, 0] > 0], items[weights[:, 0] > 0]
    np.testing.assert_array_equal(users[:, 0], np.flatnonzero(held.any(axis=1)))
    assert held[users[:, -1], items[:, -1]].all()
    assert not taken[users[:, :-1], items[:, :-1]].any()
    assert split == "test" or support.dense(data, "test")[users, items].any()  # or they would tell
    modes = [{"local": True}] + [{"xla": False}] * (data.config.with_validation and split == "test")
    for mode in modes:
        np.testing.assert_equal(joined(mf.ncf.eval_dataset(data, 16, 200, split=split, **mode)), x)


@pytest.mark.parametrize("split", SPLITS[1:])
def test_a_sequence_is_tested_on_what_follows_all_that_is_known(data, split):
    *known, held = (support.events(data, x) for x in SPLITS[: SPLITS.index(split) + 1])
    features, targets, weights = mf.sequences.eval_batches(data, data.num_users, 7, split=split)[0]
    width = len(data.source.item_ids)
    for k in np.flatnonzero(features["mask"].any(axis=1)):
        user = features["user_id"][k]
        context = sorted((x for own in known for x in own[user]), key=lambda x: x[1])[-7:]
        real = (features[x][k][features["mask"][k]] for x in ("item_ids", "timestamps"))
        assert list(zip(*real, strict=True)) == [x[:2] for x in context]
        if data.config.test_from:
            allowed = [x for x in held[user] if x[1] == held[user][0][1]]
        else:
            allowed = [x for x in held[user] if x[0] // width == context[-1][0] // width]
        assert weights[k] == bool(allowed)
        assert not allowed or dict(x[:2] for x in allowed)[targets[k]] > context[-1][1]
    assert weights.sum() > 20


@pytest.mark.parametrize("split", SPLITS[1:])
@pytest.mark.parametrize("name", ["mlperf", "hstu", "sasrec"])
def test_an_export_ends_on_its_split_and_holds_nothing_later(data, tmp_path, capsys, name, split):
    (tmp_path / "recipe.json").write_text(json.dumps(data.recipe))
    out, flags = tmp_path / "out", ("--format", name, "--split", split)
    assert command("export", tmp_path, *flags, "--out", out) == command("verify", out) == 0
    known = sum(support.dense(data, x) for x in SPLITS[: SPLITS.index(split)]) > 0
    sizes = {"num_users": data.num_users, "num_items": data.num_items}
    if name == "mlperf":
        train, test, users = (arrays(out, kind) for kind in ("train", "test", "users"))
        assert set(map(tuple, train)) == set(zip(*known[users].nonzero(), strict=True))
        assert data.contains(users, test[:, 1], split).all()
        sizes = {"num_users": len(users), "num_items": train[:, 1].max() + 1}
    else:
        lines = {user: items for user, items, *_ in read_lines(out, name)}
        assert all(
            known[user, x[:-1]].all() and data.contains(user, x[-1], split)
            for user, x in lines.items()
        )
        batches = mf.sequences.eval_batches(
            data, data.num_users, seed=data.config.seed, split=split
        )
        features, targets, weights = batches[0]
        for k in np.flatnonzero(weights):
            expected = [*features["item_ids"][k][features["mask"][k]], targets[k]]
            assert lines[features["user_id"][k]].tolist() == expected
    assert json.loads((out / "manifest.json").read_text()).items() >= sizes.items()
    assert "num_users={num_users}, num_items={num_items}".format(**sizes) in capsys.readouterr().out


def test_a_build_and_parquet_have_all_three_splits(data, tmp_path):
    builder = tfds.builder("movielens_fractal", config=data.config, data_dir=tmp_path)
    builder.download_and_prepare()
    assert command("export", builder.data_dir, "--format=parquet", "--out", tmp_path / "out") == 0
    for split in SPLITS:
        assert support.records(builder.as_data_source(split)) == support.expected_records(
            data, split
        )
        assert len(pd.read_parquet(tmp_path / "out" / split)) == data.num_interactions(split)
    assert command("verify", builder.data_dir) == command("verify", tmp_path / "out") == 0


def test_a_split_that_is_not_there_says_how_to_get_it(tiny):
    for call in (tiny.num_interactions, lambda x: mf.ncf.eval_batches(tiny, 8, split=x)):
        with pytest.raises(mf.Error, match="with_validation=True"):
            call("validation")
    with pytest.raises(mf.Error, match="split must be one of 'validation', 'test'"):
        mf.ncf.eval_batches(tiny, 8, split="train")


@given(st.integers(0, 1000), st.integers(1, 12))
def test_ranking_agrees_with_trec_eval(seed, k):
    rng = np.random.RandomState(seed)
    top, truth = rng.rand(6, 20).argsort()[:, :k], rng.rand(6, 20) < rng.rand(6, 1) ** 2
    judged = {
        str(u): dict.fromkeys(map(str, np.flatnonzero(x)), 1)
        for u, x in enumerate(truth)
        if x.any()
    }
    run = {
        str(u): {str(x): -float(rank) for rank, x in enumerate(own)} for u, own in enumerate(top)
    }
    names = "recall", "ndcg_cut", "success"
    theirs = pytrec_eval.RelevanceEvaluator(judged, {f"{x}.{k}" for x in names}).evaluate(run)
    expected = [[theirs.get(user, {}).get(f"{x}_{k}", np.nan) for user in run] for x in names]
    np.testing.assert_allclose(
        mf.metrics.ranking(top, scipy.sparse.csr_array(truth)), expected, 1e-6
    )


def test_ranking_gives_no_credit_for_repeats_or_filling_and_counts_a_rating_of_0():
    truth = scipy.sparse.csr_array(([0.0, 1, 1], ([0, 0, 1], [2, 3, 3])), (2, 4))
    assert mf.metrics.ranking([[2, 2], [-1, -1]], truth).recall.tolist() == [0.5, 0]
    with pytest.raises(mf.Error, match="item ids, not scores"):
        mf.metrics.ranking(np.ones((2, 4)), truth)
