"""A column that is declared in the reader's events is found in every batch and file."""

import numpy as np
import pandas as pd
import pytest
import tensorflow_datasets as tfds

import movielens_fractal as mf
from movielens_fractal.foundations.schema import RATING, Attribute
from movielens_fractal.reading import read
from tests import support


@pytest.mark.parametrize("keep", ["interactions", "histories"])
def test_a_new_column_reaches_everything(tmp_path, monkeypatch, keep):
    def with_points(*arguments):
        events = from_memory(*arguments)
        events.carried[Attribute("points", "int32")] = (2 * events.carried[RATING]).astype("i4")
        return events

    def check(points, ratings):
        assert np.any(points)
        np.testing.assert_array_equal(points, 2 * np.array(ratings))

    from_memory = read.from_memory
    monkeypatch.setattr(read, "from_memory", with_points)
    options = {"source": support.ratings(), "keep": keep, "with_timestamps": True, **support.TINY}
    data = mf.expand("3x4", data_dir=tmp_path, **options)
    for found in (data.histories(0, 50), data.histories_of([3, 9, 70], length=4)):
        check(found.columns["points"], found.ratings)
    for make in (mf.sequences.train_batches, mf.sequences.eval_batches, mf.sequences.event_batches):
        features, _, _ = make(data, 32, 5)[0]
        check(features["history_points"], features["ratings"])
    for options in ({"local": True}, {"xla": False}):
        pairs = next(data.as_pairs(batch_size=64, **options).as_numpy_iterator())
        check(pairs["points"], pairs["rating"])

    builder = tfds.builder("movielens_fractal", config=data.config, data_dir=tmp_path)
    builder.download_and_prepare()
    for records in (data.as_dataset(), builder.as_dataset("train"), builder.as_data_source("test")):
        lists = pd.DataFrame(support.records(records))
        check(lists.points.sum(), lists.ratings.sum())
    assert (
        support.command("export", builder.data_dir, "--format=parquet", "--out", tmp_path / "p")
        == 0
    )
    table = pd.read_parquet(tmp_path / "p/train")
    check(table.points, table.rating)
    assert support.command("verify", builder.data_dir) == 0
