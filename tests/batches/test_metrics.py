"""Hit rate, NDCG and recall."""

import numpy as np
import pytest
import pytrec_eval
import scipy.sparse
import scipy.stats
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import movielens_fractal as mf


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


def test_metrics_of_sampled_negatives():
    items = [[1, 2, 3, 9], [1, 1, 1, 9], [1, 2, 3, 9], [1, 2, 3, 9], [1, 2, 3, 9]]
    scores = [[0, 0, 0, 1], [5, 5, 5, 1], [5, 5, 0, 1], [1, 1, 1, 1], [0, 0, 0, np.nan]]
    tensors = (
        mf.ncf.hit_rate(scores := tf.constant(scores), items, 2),
        mf.ncf.ndcg(scores, items, 3),
    )
    assert all(map(tf.is_tensor, tensors))
    arrays = mf.ncf.metrics(scores, items, 2).hit_rate, mf.ncf.metrics(scores, items, 3).ndcg
    for found in (tensors, arrays):
        np.testing.assert_allclose(found, [[1, 1, 0, 0, 0], [1, 1 / np.log2(3), 0.5, 0, 0]], 1e-6)
    for metric in (mf.ncf.hit_rate, mf.ncf.metrics):
        with pytest.raises(mf.Error, match="must both be"):
            metric(scores[0], items)


@given(st.integers(0, 1000), st.integers(1, 12))
def test_metrics_of_all_items_agree_with_a_sort(seed, k):
    rng = np.random.RandomState(seed)
    scores, targets, seen = (
        rng.randint(9, size=(5, 20)),
        rng.randint(20, size=5),
        rng.rand(5, 20) < 0.3,
    )
    found = mf.ncf.metrics(scores, targets, k, seen=scipy.sparse.csr_array(seen))
    for user, target in enumerate(targets):
        rivals = [item for item in range(20) if item != target and not seen[user, item]]
        rank = sorted([*rivals, target], key=lambda item: -scores[user, item]).index(target)
        assert found.hit_rate[user] == (rank < k)
        assert found.ndcg[user] == pytest.approx((rank < k) / np.log2(rank + 2))


def test_ragged_lists_and_a_flat_truth_are_explained(timed):
    truth = timed.users(0, 2, "test")
    with pytest.raises(mf.Error, match="different lengths"):
        mf.metrics.ranking([[1, 2], [3]], truth)
    with pytest.raises(mf.Error, match="different lengths"):
        timed.histories_of([[1, 2], [3]])
    with pytest.raises(mf.Error, match="truth a sparse"):
        mf.metrics.ranking([[1, 2]], scipy.sparse.coo_array(np.ones(9)))
