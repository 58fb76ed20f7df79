"""Scoring data in which users come back to items."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import movielens_fractal as mf
from movielens_fractal.foundations import caveats
from tests import support
from tests.source.test_logs import CUT, LOG
from tests.source.test_splits import SPLITS

GROWTHS = {
    "long_tail": {"growth": "long_tail"},
    "natural": {"growth": "natural"},
    "histories": {"keep": "histories", "mean_keep_rate": 0.7},
}


@pytest.fixture(scope="module", params=GROWTHS)
def data(request):
    options = {"with_timestamps": True, "repeats": True, **CUT, **GROWTHS[request.param]}
    return mf.expand("3x2", source=LOG, **options)


def check_negatives(data, split, users, negatives):
    """Given thousands of draws, a user gets every item but their own of the scored split."""
    drawn = np.zeros((data.num_users, data.num_items), bool)
    drawn[users[:, None], negatives] = True
    np.testing.assert_array_equal(drawn[users], ~support.dense(data, split)[users])
    assert (drawn & support.dense(data)).any()


@pytest.mark.parametrize("split", SPLITS[1:])
def test_a_negative_is_any_item_but_the_users_held_out_ones(data, split):
    rows = support.joined(mf.ncf.eval_batches(data, 16, 4000, split=split))
    users, items, _, weights = rows
    real = weights[:, 0] > 0
    check_negatives(data, split, users[real, 0], items[real, :-1])
    stream = mf.ncf.eval_dataset(data, 16, 4000, split=split)  # of a grid, this is the graph
    np.testing.assert_equal(support.joined(stream), rows)

    batches = mf.sequences.event_batches(data, 64, 1, split, num_negatives=4000)
    users, items, _, weights = support.joined(batches)
    check_negatives(data, split, users[weights > 0], items[weights > 0, :-1])


def test_negatives_in_training_are_still_no_train_items(data):
    batches = mf.sequences.event_batches(data, 64, 1, num_negatives=4000)
    users, items, _, weights = support.joined(batches)
    assert not support.dense(data)[users[:, None], items[:, :-1]][weights > 0].any()


def test_a_user_who_has_had_every_item_can_be_scored():
    log = pd.DataFrame({"user": 1, "item": [1, 2, 3, 2], "time": range(4)})
    data = mf.expand("1x1", source=log, growth="long_tail", repeats=True)
    assert set(mf.ncf.eval_batches(data, 1, 99)[0][0]["item_id"][0, :-1]) == {0, 2}


def test_bought_it_before_does_not_find_the_target_in_a_real_shop(real_data):
    options = {"growth": "long_tail", "repeats": True, "drop_missing": True}
    data = mf.expand("1x1", source=real_data / "online-retail/online-retail.csv.gz", **options)
    users, items, _, weights = support.joined(mf.ncf.eval_batches(data, 512))
    users, items = users[weights[:, 0] > 0], items[weights[:, 0] > 0]
    had_before = data.contains(users, items)
    assert had_before[:, -1].mean() > 0.4
    assert mf.ncf.metrics(had_before, items, k=1).hit_rate.mean() < 0.05


@pytest.mark.parametrize(
    ("positives", "warns"), [([1, 2], True), ([1, 0], False), ([2, 2], False)], ids=str
)
def test_hiding_all_past_items_but_the_answer_gets_a_warning(caplog, positives, warns):
    caveats.once.cache_clear()
    seen = scipy.sparse.csr_array([[1, 1, 0], [1, 0, 0]])
    mf.ncf.metrics(np.ones((2, 3)), positives, seen=seen)
    assert ("leave seen= out" in caplog.text) == warns


def test_the_report_hides_no_past_item(tmp_path):
    """Everybody has items 0 to 29 and is tested on the rarest, which ten others outrank."""
    pairs = [(user, item) for user in range(20) for item in range(30)]
    pairs += [(user, item) for user in range(20, 25) for item in range(29)]
    train = pd.DataFrame(pairs, columns=["user", "item"]).assign(time=1)
    test = pd.DataFrame({"user": range(20), "item": 29, "time": 2})
    options = {"growth": "long_tail", "repeats": True, "with_timestamps": True}
    data = mf.expand("2x1", source={"train": train, "test": test}, **options)
    (tmp_path / "recipe.json").write_text(json.dumps(data.recipe))
    assert support.command("report", tmp_path, "--out", tmp_path / "r.html") == 0
    facts = json.loads((tmp_path / "r.json").read_text())
    assert facts["expansion"]["recall_popular"] == facts["expansion"]["hit_rate_popular"] == 0
    assert facts["next_item"]["expansion"] < 1
