"""The contract of NCF's rows, which NumPy and each mode of tf.data must meet."""

import collections
import functools
import types

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

import movielens_fractal as mf
from tests import support
from tests.support import SPLITS, joined


def graph(**mode):
    def stream(make, *arguments, shard=(0, 1), **options):
        context = tf.distribute.InputContext(shard[1], shard[0], shard[1])
        return make(*arguments, input_context=context, **mode, **options)

    return types.SimpleNamespace(
        train=functools.partial(stream, mf.ncf.train_dataset),
        eval=functools.partial(stream, mf.ncf.eval_dataset),
    )


NUMPY = types.SimpleNamespace(train=mf.ncf.train_batches, eval=mf.ncf.eval_batches)
BACK_ENDS = {
    "numpy": NUMPY,
    "xla": graph(xla=True),
    "plain": graph(xla=False),
    "local": graph(local=True),
}


@pytest.fixture(params=["numpy", "plain"])
def back_end(request):
    return BACK_ENDS[request.param]


def check_same(kind, *arguments, forms=("xla", "plain"), steps=None, **options):
    expected = list(getattr(NUMPY, kind)(*arguments, **options)[:steps])
    for form in (*forms, "local"):
        dataset = getattr(BACK_ENDS[form], kind)(*arguments, **options).take(steps or -1)
        found = list(dataset.as_numpy_iterator())
        assert len(found) == len(expected)
        for ours, theirs in zip(*map(tf.nest.flatten, (expected, found)), strict=True):
            np.testing.assert_array_equal(ours, theirs, strict=True)


def test_the_back_ends_give_the_same_bits(each_mode):
    check_same("train", each_mode, 96, seed=3, epochs=2)
    check_same("train", each_mode, 5000, 2, negatives="popular", shard=(1, 2), forms=["plain"])
    check_same("eval", each_mode, 16, 50, seed=2**63, shard=(1, 2), forms=["plain"])


def test_popular_negatives_and_evaluation_with_xla(timed):
    forms = ["xla"] * (timed.config.growth == "fractal")
    check_same("train", timed, 96, negatives="popular", forms=forms)
    check_same("eval", timed, 16, 2500, forms=forms)


@pytest.mark.slow
def test_the_same_bits_with_64_bit_ids():
    rng = np.random.RandomState(0)
    table = pd.DataFrame({"user": rng.randint(50, size=70_000), "item": np.arange(70_000)})
    data = mf.expand(source=table, reduced=np.eye(2, 2**15)[:, ::-1], mean_keep_rate=0.5)
    assert mf.ncf.train_batches(data, 8)[0][0]["item_id"].max() >= 2**31 - 2**30
    check_same("train", data, 4096, steps=2)
    check_same("eval", data, 8, 20, steps=2, forms=["plain"])


def test_the_same_bits_past_row_2_to_the_32():
    data = mf.expand("demo", reduced=np.ones((400, 400)), mean_keep_rate=0.5)
    step = 2**32 // 1000  # its rows lie on both sides
    found = mf.ncf.train_dataset(data, 1000, start_step=step, xla=False).take(1)
    np.testing.assert_array_equal(joined(found), joined([mf.ncf.train_batches(data, 1000)[step]]))


@pytest.mark.parametrize("negatives", ["uniform", "popular", "same_column"])
def test_an_epoch_has_each_interaction_once_and_true_negatives(each_growth, negatives):
    train = support.dense(each_growth)
    columns = joined(NUMPY.train(each_growth, 96, seed=3, epochs=2, negatives=negatives))
    for users, items, labels, weights in zip(*(np.split(x, 2) for x in columns), strict=True):
        assert weights.sum() == 5 * train.sum()
        positives = np.zeros(train.shape, int)
        np.add.at(positives, (users[labels == 1], items[labels == 1]), 1)
        np.testing.assert_array_equal(positives, train)
        negative = (labels == 0) & (weights == 1)
        assert not train[users[negative], items[negative]].any()
        drawn = np.bincount(users[negative], minlength=len(train))
        np.testing.assert_array_equal(drawn, 4 * train.sum(1))


@settings(max_examples=30)
@given(st.integers(1, 4), st.integers(1, 1500), st.integers(0, 6), st.integers(0, 2**64 - 1))
def test_rows_depend_on_neither_the_batch_size_nor_the_hosts(tiny, hosts, size, negatives, seed):
    whole = joined(NUMPY.train(tiny, 2**14, negatives, seed))
    shares = (
        NUMPY.train(tiny, hosts * size, negatives, seed, shard=(x, hosts)) for x in range(hosts)
    )
    found = joined(batch for step in zip(*shares, strict=True) for batch in step)
    np.testing.assert_array_equal(*([x[rows[3] > 0] for x in rows] for rows in (found, whole)))


def test_each_epoch_has_a_new_order_and_new_negatives(tiny, back_end):
    columns = joined(back_end.train(tiny, 96, seed=3, epochs=2))
    users, items, labels, _ = (np.split(x, 2) for x in columns)
    assert (users[0] == users[1]).mean() < 0.05
    assert abs(np.corrcoef(users[0], np.arange(len(users[0])))[0, 1]) < 0.05
    first, second = (
        collections.Counter(zip(users[e][labels[e] == 0], items[e][labels[e] == 0], strict=True))
        for e in (0, 1)
    )
    assert (first & second).total() < 0.5 * first.total()
    other_seed = joined(back_end.train(tiny, 96, seed=4))[0]
    assert (other_seed == users[1]).mean() < 0.05  # an epoch is not just added to the seed


def test_padding_is_spread(tiny, back_end):
    users, items, labels, weights = joined(back_end.train(tiny, 2**14))
    padding = weights == 0
    assert padding.sum() == 2**14 - 5 * tiny.num_interactions()
    assert not labels[padding].any()
    for ids, bound in ((users, tiny.num_users), (items, tiny.num_items)):
        assert ids.max() < bound
        assert np.ptp(np.bincount(ids[padding], minlength=bound)) <= 1


def drawn_negatives(data, back_end, **options):
    users, items, labels, weights = joined(back_end.train(data, 4096, **options))
    counts = np.zeros((data.num_users, data.num_items))
    np.add.at(counts, (users, items), (1 - labels) * weights)
    assert not counts[support.dense(data)].any()
    return counts


def crowded(rate):
    users, items = np.divmod(np.arange(4 * 60), 60)
    table = pd.DataFrame({"user": users, "item": items, "time": items})
    return mf.expand("1x2", source=table, mean_keep_rate=rate, shuffle="none")


def test_negatives_are_uniform_even_for_a_user_who_has_nearly_all(back_end):
    train = support.dense(data := crowded(0.95))
    assert train.mean() > 0.9
    for drawn, has in zip(drawn_negatives(data, back_end, num_negatives=40), train, strict=True):
        assert scipy.stats.chisquare(drawn[~has]).pvalue > 1e-3


def test_popular_negatives_follow_the_item_counts(tiny, back_end):
    counts = drawn_negatives(tiny, back_end, num_negatives=40, negatives="popular")
    chances = tiny.item_counts() * ~support.dense(tiny)
    expected = (chances / chances.sum(1, keepdims=True) * counts.sum(1, keepdims=True)).sum(0)
    assert not counts[:, expected == 0].any()
    assert scipy.stats.chisquare(counts.sum(0)[expected > 0], expected[expected > 0]).pvalue > 1e-3


def test_popular_negatives_end_for_a_user_who_has_every_item_that_anybody_has():
    table = pd.DataFrame({"user": 1, "item": range(9), "time": range(9)})
    check_same("train", mf.expand("1x1", source=table, mean_keep_rate=0.5), 8, negatives="popular")


def test_evaluation_rows(each_growth):
    train, test = (support.dense(each_growth, split) for split in SPLITS)
    users, items, labels, weights = joined(NUMPY.eval(each_growth, 16, num_negatives=50))
    real = weights[:, 0] == 1
    assert users.shape == (-(-real.sum() // 16) * 16, 51)
    assert (weights == real[:, None]).all()
    assert (users == users[:, :1]).all()
    np.testing.assert_array_equal(users[real, 0], np.flatnonzero(test.any(axis=1)))
    np.testing.assert_array_equal(labels, real[:, None] & (np.arange(51) == 50))
    assert test[users[real, -1], items[real, -1]].all()
    assert not (train | test)[users[real, :-1], items[real, :-1]].any()
