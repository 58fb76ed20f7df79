"""A small source, expanded past 2**31 items and 2**32 interactions."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
import tensorflow_datasets as tfds

import movielens_fractal as mf
from movielens_fractal.foundations import randomness
from movielens_fractal.streams.graph import arithmetic
from tests import reference, support


@pytest.fixture(scope="module")
def giant():
    items = np.arange(400_000)
    table = pd.DataFrame({"user": items // 200, "item": items % 100_003, "time": items})
    data = mf.expand("12x30000", source=table, mean_keep_rate=0.2, block_rate=0.2)
    assert data.num_items > 2**31
    assert data.num_interactions() > 2**32
    return data


def test_array_calls(giant):
    size = giant.num_interactions()
    assert size == np.rint(giant.keep_rates * giant.source.train.nnz).astype(np.int64).sum()
    users, items = giant.interactions(np.r_[size - 500 : size, 2**32 - 500 : 2**32 + 500])
    assert users.dtype == items.dtype == np.int64
    assert giant.contains(users, items).all()
    row = giant.users(users[0], users[0] + 1)
    assert row.indices.dtype == np.int64
    assert 2**31 < items[0] in row.indices
    assert giant.contains(users[0], row.indices).all()

    i, j = np.argwhere(giant.keep_rates)[-1].tolist()
    expected = reference.shuffled(giant, reference.dropped(giant, "test", i, j), i, j)
    last = giant.num_interactions("test")
    height, width = expected.shape
    np.testing.assert_array_equal(
        giant.interactions(np.arange(last - expected.nnz, last), "test"),
        [i * height + expected.row, j * width + expected.col.astype(np.int64)],
    )


def test_training_rows_past_32_bits(giant):
    steps = -(-5 * giant.num_interactions() // 50_000)
    dataset = mf.ncf.train_dataset(giant, 50_000, start_step=steps - 2)
    (ids, labels, _), (_, _, weights) = dataset.as_numpy_iterator()
    assert ids["user_id"].dtype == ids["item_id"].dtype == np.int64
    assert weights.sum() == 5 * giant.num_interactions() - 50_000 * (steps - 1)
    np.testing.assert_array_equal(giant.contains(ids["user_id"], ids["item_id"]), labels)
    assert labels.mean() == pytest.approx(0.2, abs=0.01)
    for label in (0, 1):
        assert (ids["item_id"][labels == label] > 2**31).mean() > 0.1


def test_the_order_of_rows_past_32_bits_is_the_plain_permutation():
    for size in (6_121_397_005, randomness.MAX_RANGE - 3):
        numbers = [0, 2**32 - 1, 2**32, size // 2, size - 1]
        found = arithmetic.Grid.of(size).permute(tf.constant(numbers, tf.int64), arithmetic.u32(9))
        assert found.numpy().tolist() == [reference.Grid(size).permute(x, 9) for x in numbers]


def test_pairs_and_evaluation(giant):
    pairs = next(giant.as_pairs(shuffle_seed=0).as_numpy_iterator())
    assert pairs["item_id"].max() > 2**31
    assert giant.contains(pairs["user_id"], pairs["item_id"]).all()
    ids, labels, _ = next(mf.ncf.eval_dataset(giant, 32, 99).as_numpy_iterator())
    assert ids["item_id"][:, -1].max() > 2**31
    np.testing.assert_array_equal(giant.contains(ids["user_id"], ids["item_id"], "test"), labels)


def test_records_hold_int64(giant, tmp_path):
    settings = tfds.download.DownloadConfig(max_examples_per_split=2)
    builder = tfds.builder("movielens_fractal", config=giant.config, data_dir=tmp_path)
    builder.download_and_prepare(download_config=settings)
    stored = tfds.builder_from_directory(builder.data_dir).as_dataset("train")
    assert stored.element_spec == giant.as_dataset().element_spec
    records = support.records(stored)
    assert records == support.records(giant.as_dataset().take(2))
    assert records[0]["item_ids"] == giant.users(0, 1).indices.tolist()
    assert max(records[0]["item_ids"]) > 2**31


def test_past_the_limit(giant, monkeypatch):
    monkeypatch.setattr("movielens_fractal.expansion.plan.MAX_INTERACTIONS", 2**32)
    with pytest.raises(mf.Error, match="at most 4,294,967,296 interactions"):
        mf.expand(giant.config)
    with pytest.raises(mf.Error, match=r"interactions x \(1 \+ num_negatives\) must be at most"):
        mf.ncf.train_dataset(giant, 8, num_negatives=10**5)
