"""Validation, cuts in time and published splits, as they are made in the source."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import movielens_fractal as mf
from tests import support
from tests.support import command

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
