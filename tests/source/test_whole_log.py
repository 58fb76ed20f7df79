"""`test_from="never"`, which keeps every user and event in train."""

import json

import numpy as np
import pandas as pd
import pytest
import tensorflow_datasets as tfds

import movielens_fractal as mf
from tests import support
from tests.source.test_logs import LOG
from tests.support import command

# The last two users have one time each, so the paper's split would drop them.
WHOLE = pd.concat([LOG, LOG[:2].assign(customer=[98, 99])])[["customer", "sku", "time"]]
NEVER = {"growth": "long_tail", "repeats": True, "with_timestamps": True, "test_from": "never"}


@pytest.fixture(scope="module")
def data():
    return mf.expand("3x2", source=WHOLE, **NEVER)


@pytest.fixture
def recipe(data, tmp_path):
    (tmp_path / "recipe.json").write_text(json.dumps(data.recipe))
    return tmp_path / "recipe.json"


@pytest.mark.parametrize("source", [WHOLE, {"train": WHOLE[:900], "test": WHOLE[900:]}])
def test_every_user_and_event_is_in_train(source):
    data = mf.expand("1x1", source=source, **NEVER)
    events = data.table(0, data.num_users).to_pandas()
    users, items = data.source.user_ids[events.user_id], data.source.item_ids[events.item_id]
    assert sorted(zip(users, items, events.timestamp, strict=True)) == sorted(
        WHOLE.itertuples(index=False)
    )
    assert list(data.source.splits) == ["train"]
    assert data.recipe["format_version"] == 5
    assert mf.expand(data.recipe).num_interactions() == len(WHOLE)


@pytest.mark.parametrize("keep", ["interactions", "histories"])
def test_a_grid_of_a_source_with_no_times_holds_nothing_out(keep):
    pairs = WHOLE[["customer", "sku"]].drop_duplicates()
    data = mf.expand("2x3", source=pairs, keep=keep, test_from="Never")
    assert data.source.train.nnz == len(pairs)
    assert support.joined(mf.ncf.train_batches(data, 64))[2].sum() == data.num_interactions()


@pytest.mark.parametrize(
    "call",
    [
        lambda data: data.num_interactions("test"),
        lambda data: data.users(0, 1, "test"),
        lambda data: data.as_dataset("test"),
        lambda data: data.as_pairs("test"),
        lambda data: data.item_counts("validation"),
        lambda data: mf.ncf.eval_batches(data, 8),
        lambda data: mf.ncf.eval_dataset(data, 8),
        lambda data: mf.sequences.eval_batches(data, 8),
        lambda data: mf.sequences.event_batches(data, 8, split="test"),
        lambda data: mf.expand(data, with_validation=True),
        lambda data: mf.expand(data, validation_from=0.5),
        lambda data: mf.expand(data, gap=60),
    ],
)
def test_what_needs_a_held_out_split_says_so(data, call):
    with pytest.raises(mf.Error, match="test_from='never'"):
        call(data)


def test_a_build_has_train_alone(data, tmp_path):
    options = {"builder_kwargs": {"config": data.config}, "data_dir": tmp_path}
    splits, info = tfds.load("movielens_fractal", with_info=True, **options)
    assert list(splits) == list(info.metadata["num_interactions"]) == ["train"]
    assert support.records(splits["train"]) == support.expected_records(data)
    assert command("verify", info.data_dir) == 0
    for load in (tfds.load, tfds.data_source):
        with pytest.raises(mf.Error, match="test_from='never'"):
            load("movielens_fractal", split="test", **options)


def test_parquet_has_train_alone(data, recipe, tmp_path):
    assert command("export", recipe, "--format=parquet", "--out", tmp_path / "out") == 0
    assert [x.name for x in (tmp_path / "out").iterdir() if x.is_dir()] == ["train"]
    assert len(pd.read_parquet(tmp_path / "out/train")) == 3 * len(WHOLE)


def test_info_and_the_report_say_that_there_is_no_test(recipe, tmp_path, capsys):
    assert command("info", recipe) == 0
    assert "none, as test_from is never" in capsys.readouterr().out
    assert command("report", recipe, "--out", tmp_path / "r.html") == 0
    assert "There is no test split" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("split", "share"),
    [({"test_from": "never"}, None), ({"test_from": 0.97}, None), ({"test_from": 0.8}, "21%")],
)
def test_the_profile_names_it_when_train_is_short(caplog, split, share):
    mf.expand("3x2", source=WHOLE, **NEVER | split).profile(64)
    assert ("test_from='never'" in caplog.text) == bool(share)
    assert not share or f"lacks {share} of the source's rows" in caplog.text


def test_the_profile_counts_the_rows_of_users_whom_the_split_dropped(caplog):
    visitors = pd.DataFrame(
        {"customer": np.arange(100, 500), "sku": "s1", "time": WHOLE.time.max()}
    )
    data = mf.expand("3x2", source=pd.concat([LOG, visitors]), **NEVER | {"test_from": None})
    assert data.source.test.nnz < 0.05 * data.source.train.nnz
    data.profile(64)
    assert f"lacks {1 - data.source.train.nnz / (len(LOG) + 400):.0%} of" in caplog.text
