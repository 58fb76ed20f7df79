"""Which event of a published split is the target."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import movielens_fractal as mf
from movielens_fractal.foundations import caveats
from movielens_fractal.output import formats
from tests import support
from tests.output.test_exports import arrays
from tests.support import command

WHOLE = pd.DataFrame({"user": np.arange(200) // 10, "item": np.arange(200)})
TURN = WHOLE.item % 10
PARTS = {"train": WHOLE[TURN < 6], "validation": WHOLE[TURN.isin([6, 7])], "test": WHOLE[TURN > 7]}
GROWTHS = [{"keep": "histories", "mean_keep_rate": 0.5}, {"growth": "long_tail", "num_items": 200}]
GROWTHS.append({"growth": "natural", "num_items": 200})


@pytest.mark.parametrize("fields", GROWTHS, ids=str)
@pytest.mark.parametrize(("split", "turn"), [("validation", 6), ("test", 8)])
def test_files_in_order_give_the_next_item_of_the_window(fields, split, turn):
    data = mf.expand("3x4", source=PARTS, ordered=True, with_timestamps=True, **fields)
    ((x, target, weight),) = mf.sequences.eval_batches(data, 64, 5, split=split)
    real = x["mask"].any(axis=1)
    assert np.array_equal(weight, real)
    assert (target[real] % 10 == turn).all()
    assert (target == x["item_ids"][:, -1] + 1)[real].all()
    assert (x["item_ids"] % 200 // 10 == target[:, None] % 200 // 10)[real].all()
    ((x, _, weight),) = mf.sequences.event_batches(data, 4096, 3, split)
    assert ((x["item_id"][:, 0] - x["item_ids"][:, -1]) % 200 == 1)[weight > 0].all()


@pytest.mark.parametrize(("name", "file"), [("sasrec", "sasrec_format"), ("hstu", "3x4_1")])
def test_so_do_the_exports(tmp_path, monkeypatch, name, file):
    monkeypatch.chdir(tmp_path)
    for split, rows in PARTS.items():
        rows.to_csv(f"{split}.csv", index=False)
    flags = ["--source", ",".join(f"{x}={x}.csv" for x in PARTS), "--ordered", "--with-timestamps"]
    flags += ["--keep", "histories", "--mean-keep-rate", "0.5", "--format", name, "--out", "out"]
    assert command("export", "3x4", *flags) == command("verify", "out") == 0
    lines = pd.read_csv(f"out/{file}.csv", header=0 if name == "sasrec" else None).iloc[:, 1]
    endings = np.array([x.split(",")[-2:] for x in lines], int)
    assert np.unique(np.diff(endings)).tolist() == [1]


@pytest.mark.parametrize("late", [20, 7, 0])
def test_users_whose_test_events_are_not_their_latest_are_counted(caplog, late):
    timed = WHOLE.assign(timestamp=TURN)
    held = np.where(WHOLE.user < late, 9, 4) == TURN
    source = {"train": timed[~held], "test": timed[held]}
    data = mf.expand("3x1", source=source, growth="long_tail", with_timestamps=True)
    caveats.once.cache_clear()
    ((_, _, weight),) = mf.sequences.eval_batches(data, 64, 5)
    assert weight.sum() == 3 * late
    assert (f"only {3 * late} of 60 users with test events" in caplog.text) == (late < 20)


@pytest.mark.parametrize("fields", GROWTHS, ids=str)
def test_a_user_who_is_known_from_validation_alone_is_scored(fields, caplog):
    """Users 10 to 19 are held out whole, and the first part of their history is given."""
    is_new = WHOLE.user >= 10
    timed = WHOLE.assign(timestamp=TURN + 10 * is_new)
    source = {"train": timed[~is_new], "validation": timed[is_new & (TURN < 8)]}
    source["test"] = timed[is_new & (TURN >= 8)]
    data = mf.expand("3x4", source=source, with_timestamps=True, **fields)
    caveats.once.cache_clear()
    ((x, target, weight),) = mf.sequences.eval_batches(data, 64, 5)
    assert x["user_id"][weight > 0].tolist() == np.flatnonzero(data.user_counts("test")).tolist()
    assert (target[weight > 0] % 10 == 8).all()
    assert "are scored" not in caplog.text
    mf.sequences.eval_batches(data, 64, 5, split="validation")
    assert "users with validation events are scored" in caplog.text


def test_a_user_whose_train_events_were_all_dropped_is_scored(tiny_csv):
    data = mf.expand("3x4", source=tiny_csv, with_timestamps=True, with_validation=True)
    in_train, in_validation = (data.user_counts(x) > 0 for x in ("train", "validation"))
    assert (in_validation & ~in_train).any()
    ((x, _, _),) = mf.sequences.eval_batches(data, data.num_users)
    known_users = np.flatnonzero(in_train | in_validation)
    np.testing.assert_array_equal(x["user_id"][x["mask"].any(axis=1)], known_users)


def overlapping(fields, items=WHOLE.item, **options):
    """Each file repeats the last event of the file before it, and test the first of train too."""
    timed = WHOLE.assign(timestamp=TURN, item=items)
    source = {"train": timed[TURN < 6], "validation": timed[TURN.isin([5, 6, 7])]}
    source["test"] = timed[TURN.isin([0, 7, 8, 9])]
    options = {"with_timestamps": True, "repeats": True} | options
    return mf.expand("3x4", source=source, **options, **fields)


@pytest.mark.parametrize("fields", GROWTHS, ids=str)
@pytest.mark.parametrize(("split", "turns"), [("validation", [6, 7]), ("test", [8, 9])])
def test_an_event_that_an_earlier_file_has_is_passed_over(fields, split, turns, caplog):
    data = overlapping(fields)
    ((x, target, weight),) = mf.sequences.eval_batches(data, 64, 40, split=split)
    assert np.array_equal(weight, x["mask"].any(axis=1))
    assert set(target[weight > 0] % 10) == {turns[0]}
    for batches in (
        mf.ncf.eval_batches(data, 64, 1, split=split),
        mf.ncf.eval_dataset(data, 64, 1, split=split),
        mf.sequences.event_batches(data, 64, 1, split),
    ):
        _, items, labels, _ = support.joined(batches)
        assert set(items[labels > 0] % 10) == set(turns)
    assert caplog.text.count("40 of the source's 80 test events are in an earlier split") == 1
    assert caplog.text.count("20 of the source's 60 validation events") == 1
    assert data.source.test.nnz == 80


@pytest.mark.parametrize("name", ["mlperf", "hstu", "sasrec", "dlrm_v4"])
def test_no_export_is_tested_on_an_event_of_an_earlier_file(tmp_path, name):
    """The ids descend, as MLPerf takes no test item that is higher than all train items."""
    data, out = overlapping(GROWTHS[1], items=199 - WHOLE.item), tmp_path / "out"
    (tmp_path / "recipe.json").write_text(json.dumps(data.recipe))
    assert command("export", tmp_path, "--format", name, "--out", out) == 0
    assert command("verify", out) == 0
    if name == "mlperf":
        assert set(arrays(out, "test", "3x1")[:, 1] % 10) == {1, 0}
    elif name == "dlrm_v4":
        assert (np.load(*out.rglob("flat_item_ids.npy")) % 10).tolist() == [*range(9, -1, -1)] * 60
    else:
        lines = pd.read_csv(min(out.glob("*.csv")), header=0 if name == "sasrec" else None)
        items = np.array([x.split(",") for x in lines.iloc[:, 1]], int) - (name == "sasrec")
        assert (9 - items % 10 == np.arange(9)).all()


@given(st.integers(0, 999))
@settings(max_examples=25)
def test_an_event_is_passed_over_only_if_all_that_it_carries_is_the_same(seed):
    rng = np.random.RandomState(seed)
    names = ["user", "item", "timestamp", "price"]
    log = pd.DataFrame(rng.randint(3, size=(120, 4)), columns=names)
    log["price"] = log.price.mask(log.price == 2)
    source = {"train": log[:40], "test": log[40:]}
    options = {"with_timestamps": True, "repeats": True, "carry": ["price"]}
    data = mf.expand("1x1", source=source, growth="long_tail", **options)
    ((x, _, weight),) = mf.sequences.event_batches(data, 128, 1, "test", known=["price"])
    scored = np.column_stack([x["user_id"], x["item_id"], x["timestamp"], x["price"]])[weight > 0]
    train, test = (rows.fillna(-1).values.tolist() for rows in source.values())
    assert sorted(np.nan_to_num(scored, nan=-1).tolist()) == sorted(
        event for event in test if event not in train
    )


def test_a_split_that_is_all_overlap_is_refused_and_hides_no_other():
    timed = WHOLE.assign(timestamp=TURN)
    source = {"train": timed[TURN < 9], "validation": timed[TURN == 8], "test": timed[TURN == 9]}
    data = mf.expand("3x1", source=source, growth="long_tail", with_timestamps=True, repeats=True)
    assert mf.sequences.eval_batches(data, 64)[0][2].sum() == 60
    with pytest.raises(mf.Error, match="every validation event is in an earlier split"):
        mf.sequences.eval_batches(data, 64, split="validation")


def test_without_timestamps_the_overlap_is_counted(caplog):
    overlapping(GROWTHS[1], with_timestamps=False)
    assert "60 held-out rows have the user, item and time of a row in an earlier" in caplog.text


def test_another_item_at_the_time_of_the_last_known_event_is_a_target():
    timed = WHOLE.assign(timestamp=np.minimum(TURN, 8))
    source = {"train": timed[TURN < 9], "test": timed[TURN == 9]}
    data = mf.expand("1x1", source=source, growth="long_tail", with_timestamps=True, repeats=True)
    ((_, target, weight),) = mf.sequences.eval_batches(data, 20)
    assert (target.tolist(), weight.sum()) == ([*range(9, 200, 10)], 20)


def test_mlperf_counts_its_users_anew_without_the_overlap():
    """Verifying an export that kept the overlap leaves its counts in the cache."""
    timed = WHOLE.assign(timestamp=TURN, item=199 - WHOLE.item)
    source = {"train": timed[TURN < 9], "test": timed[np.where(WHOLE.user < 5, 8, 9) == TURN]}
    options = {"growth": "long_tail", "with_timestamps": True, "repeats": True}
    plan = mf.expand("1x1", source=source, **options)._plan
    assert formats.job(plan, "mlperf", {}).sizes["num_users"] == 20
    assert formats.export(plan, "mlperf").sizes["num_users"] == 15
