"""The tf.data streams, against the compiled kernels."""

import collections
import functools
import zlib

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import movielens_fractal as mf
from movielens_fractal.streams import arithmetic
from tests import support
from tests.support import SPLITS


def joined(dataset):
    """Returns the users, items, labels and weights of all batches."""
    batches = [(x["user_id"], x["item_id"], *rest) for x, *rest in dataset.as_numpy_iterator()]
    return [np.concatenate(column) for column in zip(*batches, strict=True)]


@functools.cache
def two_epochs(data):
    return joined(mf.ncf.train_dataset(data, 96, seed=3, epochs=2))


def host(number, hosts, replicas):
    return tf.distribute.InputContext(hosts, number, replicas)


@pytest.mark.parametrize("split", SPLITS)
def test_as_dataset_lists_every_user(tiny, split):
    dataset = tiny.as_dataset(split)
    assert dataset.cardinality() == tiny.num_users
    assert support.records(dataset) == support.expected_records(tiny, split)


@pytest.mark.parametrize(("split", "seed"), [("train", None), ("test", 5)])
def test_as_pairs_agrees_with_the_kernels(each_shuffle, split, seed):
    data, size = each_shuffle, each_shuffle.num_interactions(split)
    dataset = data.as_pairs(split, 100, seed)
    assert dataset.cardinality() == -(-size // 100)
    assert all(spec.shape == [100] for spec in dataset.element_spec.values())
    batches = list(dataset.as_numpy_iterator())
    pairs = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
    np.testing.assert_array_equal(pairs["weight"], np.arange(len(batches) * 100) < size)
    found = list(zip(pairs["user_id"][:size], pairs["item_id"][:size], strict=True))
    expected = list(zip(*data.interactions(np.arange(size), split), strict=True))
    assert (found == expected) == (seed is None)
    assert sorted(found) == sorted(expected)
    ratings = data.users(0, data.num_users, split).toarray()
    np.testing.assert_array_equal(pairs["rating"][:size], ratings[tuple(np.transpose(found))])


def test_an_epoch_has_each_interaction_once_and_true_negatives(each_shuffle):
    train = support.dense(each_shuffle)
    for users, items, labels, weights in zip(
        *(np.split(x, 2) for x in two_epochs(each_shuffle)), strict=True
    ):
        assert weights.sum() == 5 * train.sum()
        positives = np.zeros(train.shape, int)
        np.add.at(positives, (users[labels == 1], items[labels == 1]), 1)
        np.testing.assert_array_equal(positives, train)
        negative = (labels == 0) & (weights == 1)
        assert not train[users[negative], items[negative]].any()
        np.testing.assert_array_equal(
            np.bincount(users[negative], minlength=len(train)), 4 * train.sum(1)
        )


def test_each_epoch_has_a_new_order_and_new_negatives(tiny):
    users, items, labels, _ = (np.split(x, 2) for x in two_epochs(tiny))
    assert (users[0] == users[1]).mean() < 0.05
    assert abs(np.corrcoef(users[0], np.arange(len(users[0])))[0, 1]) < 0.05
    first, second = (
        collections.Counter(zip(users[e][labels[e] == 0], items[e][labels[e] == 0], strict=True))
        for e in (0, 1)
    )
    assert (first & second).total() < 0.5 * first.total()
    other_seed = joined(mf.ncf.train_dataset(tiny, 96, seed=4))[0]
    assert (other_seed == users[1]).mean() < 0.05  # an epoch is not just added to the seed


def test_padding_is_spread_and_shapes_are_static(tiny):
    dataset = mf.ncf.train_dataset(tiny, 2**14)
    assert dataset.cardinality() == 1
    assert all(spec.shape == [2**14] for spec in tf.nest.flatten(dataset.element_spec))
    users, items, labels, weights = joined(dataset)
    padding = weights == 0
    assert padding.sum() == 2**14 - 5 * tiny.num_interactions()
    assert not labels[padding].any()
    for ids, bound in ((users, tiny.num_users), (items, tiny.num_items)):
        assert ids.max() < bound
        assert np.ptp(np.bincount(ids[padding], minlength=bound)) <= 1
    real = two_epochs(tiny)[3] == 1
    same_rows = joined(mf.ncf.train_dataset(tiny, 2**14, seed=3))[1][~padding]
    np.testing.assert_array_equal(same_rows, two_epochs(tiny)[1][real][: len(same_rows)])


def test_negatives_are_uniform_even_for_a_user_who_has_nearly_all():
    users, items = np.divmod(np.arange(4 * 60), 60)
    table = pd.DataFrame({"user": users, "item": items, "time": items})
    data = mf.expand("1x2", source=table, mean_keep_rate=0.95)
    train = support.dense(data)
    assert train.mean() > 0.9
    users, items, labels, weights = joined(mf.ncf.train_dataset(data, 4096, num_negatives=40))
    counts = np.zeros(train.shape)
    np.add.at(counts, (users, items), (1 - labels) * weights)
    assert not counts[train].any()
    for drawn, has in zip(counts, train, strict=True):
        assert scipy.stats.chisquare(drawn[~has]).pvalue > 1e-3


@pytest.mark.parametrize("xla", [None, False])
def test_pinned_digests_of_the_streams(tiny, xla):
    """A checkpoint holds only a step count, so a seed's rows must never change."""
    train = joined(mf.ncf.train_dataset(tiny, 96, seed=3, epochs=2, xla=xla))
    pairs = next(tiny.as_pairs("train", 512, 1, xla=xla).as_numpy_iterator())["item_id"]
    ids = [*train[:2], joined(mf.ncf.eval_dataset(tiny, 16, 20, xla=xla))[1], pairs]
    found = [zlib.crc32(x.astype("<i8").tobytes()) for x in ids]
    assert found == [2205392000, 2365496534, 3282091898, 2438727235]


@pytest.mark.parametrize("epochs", [2, None])
def test_a_symbolic_checkpoint_resumes_the_stream(tiny, tmp_path, epochs):
    dataset = mf.ncf.train_dataset(tiny, 96, epochs=epochs).with_options(support.symbolic())
    support.check_resumes(dataset, tmp_path)


@given(st.integers(1, 2**22), st.integers(1, 2**22))
def test_division_by_multiplying_is_exact(divisor, bound):
    edge = (bound - 1) // divisor * divisor
    numbers = np.array([0, bound - 1, edge, max(edge - 1, 0)], np.uint32)
    found = arithmetic.divide(tf.constant(numbers), divisor, bound)
    np.testing.assert_array_equal(found, numbers // divisor)


def test_start_step_resumes(tiny):
    whole, steps = two_epochs(tiny), -(-5 * tiny.num_interactions() // 96)
    resumed = mf.ncf.train_dataset(tiny, 96, seed=3, epochs=2, start_step=steps - 3)
    assert resumed.cardinality() == steps + 3
    np.testing.assert_array_equal(joined(resumed), [x[96 * (steps - 3) :] for x in whole])
    endless = mf.ncf.train_dataset(tiny, 96, seed=3, epochs=None, start_step=steps)
    assert endless.cardinality() == tf.data.INFINITE_CARDINALITY
    beyond = joined(endless.take(steps + 1))
    np.testing.assert_array_equal([x[:-96] for x in beyond], [x[96 * steps :] for x in whole])


def test_hosts_share_each_global_batch(tiny):
    shares = [
        mf.ncf.train_dataset(tiny, 96, seed=3, epochs=2, input_context=host(number, 2, 4))
        for number in range(2)
    ]
    assert shares[0].element_spec[1].shape == [24]
    assert shares[0].cardinality() == shares[1].cardinality()
    for whole, *parts in zip(two_epochs(tiny), *map(joined, shares), strict=True):
        np.testing.assert_array_equal(np.hstack([x.reshape(-1, 48) for x in parts]).ravel(), whole)


def test_evaluation_rows(each_shuffle):
    train, test = (support.dense(each_shuffle, split) for split in SPLITS)
    dataset = mf.ncf.eval_dataset(each_shuffle, 16, num_negatives=50)
    users, items, labels, weights = joined(dataset)
    assert users.shape == (16 * dataset.cardinality(), 51)
    real = weights[:, 0] == 1
    assert (weights == real[:, None]).all()
    assert (users == users[:, :1]).all()
    np.testing.assert_array_equal(users[real, 0], np.flatnonzero(test.any(axis=1)))
    np.testing.assert_array_equal(labels, real[:, None] & (np.arange(51) == 50))
    assert test[users[real, -1], items[real, -1]].all()
    assert not (train | test)[users[real, :-1], items[real, :-1]].any()
    held = each_shuffle._plan.splits["test"].rows(0, each_shuffle.source.test.shape[0])
    picks = held.items[held.pick(0)[held.sizes > 0]]
    np.testing.assert_array_equal(items[: len(picks), -1], picks)


def test_evaluation_is_the_same_on_several_hosts_and_changes_with_the_seed(tiny):
    whole = joined(mf.ncf.eval_dataset(tiny, 16, 20))
    parts = [joined(mf.ncf.eval_dataset(tiny, 16, 20, 0, host(n, 2, 2))) for n in range(2)]
    for column, *halves in zip(whole, *parts, strict=True):
        stacked = np.hstack([x.reshape(-1, 8, 21) for x in halves]).reshape(column.shape)
        np.testing.assert_array_equal(stacked[whole[3] == 1], column[whole[3] == 1])
    reseeded = joined(mf.ncf.eval_dataset(tiny, 16, 20, seed=1))
    assert (reseeded[1][:, -1] != whole[1][:, -1]).any()


def test_metrics():
    items = [[1, 2, 3, 9], [1, 1, 1, 9], [1, 2, 3, 9], [1, 2, 3, 9], [1, 2, 3, 9]]
    scores = [[0, 0, 0, 1], [5, 5, 5, 1], [5, 5, 0, 1], [1, 1, 1, 1], [0, 0, 0, np.nan]]
    scores = tf.constant(scores, tf.float32)
    np.testing.assert_array_equal(mf.ncf.hit_rate(scores, items, k=2), [1, 1, 0, 0, 0])
    np.testing.assert_allclose(
        mf.ncf.ndcg(scores, items, k=3), [1, 1 / np.log2(3), 0.5, 0, 0], 1e-6
    )
    with pytest.raises(mf.Error, match="must both be"):
        mf.ncf.hit_rate(scores[0], items)


def test_model_garden_layout(tiny):
    batch = next(iter(mf.ncf.train_dataset(tiny, 96, seed=3, layout="model_garden")))
    types = {"user_id": tf.int32, "item_id": tf.int32, "duplicate_mask": tf.int32}
    types |= {"train_labels": tf.bool, "valid_point_mask": tf.bool}
    assert {name: (x.dtype, x.shape) for name, x in batch.items()} == {
        name: (dtype, [96, 1]) for name, dtype in types.items()
    }
    np.testing.assert_array_equal(batch["train_labels"][:, 0], two_epochs(tiny)[2][:96] == 1)

    (batch,) = mf.ncf.eval_dataset(tiny, 128, 50, layout="model_garden").as_numpy_iterator()
    assert batch["duplicate_mask"].dtype == bool
    rows = (
        batch[name].reshape(128, 51) for name in ("item_id", "duplicate_mask", "valid_point_mask")
    )
    for items, repeated, valid in zip(*rows, strict=True):
        if valid.all():
            assert repeated.tolist() == [item in items[:at] for at, item in enumerate(items)]
        else:
            assert repeated.sum() == 50


@pytest.mark.parametrize(
    "make",
    [
        lambda data: data.as_pairs(shuffle_seed=1),
        lambda data: mf.ncf.train_dataset(data, 64, epochs=None),
        lambda data: mf.ncf.eval_dataset(data, 4),
    ],
)
def test_graphs_call_no_python_and_draw_no_random_numbers(tiny, make):
    graph = tf.compat.v1.GraphDef.FromString(make(tiny)._as_serialized_graph().numpy())
    ops = {node.op for function in graph.library.function for node in function.node_def}
    assert "BitwiseXor" in ops
    assert not [op for op in ops if "Py" in op or "Random" in op]
    assert not [node.op for node in graph.node if "Shuffle" in node.op or "Generator" in node.op]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda data: mf.ncf.train_dataset(data, 0), "batch_size must be at least 1"),
        (lambda data: mf.ncf.train_dataset(data, 8.0), "batch_size must be an integer"),
        (lambda data: mf.ncf.train_dataset(data, 8, -1), "num_negatives must be at least 0"),
        (lambda data: mf.ncf.train_dataset(data, 8, epochs=0), "epochs must be at least 1"),
        (
            lambda data: mf.ncf.train_dataset(data, 8, start_step=10**6),
            "start_step must be at most",
        ),
        (lambda data: mf.ncf.train_dataset(data, 9, input_context=host(0, 2, 4)), "multiple of"),
        (lambda data: mf.ncf.train_dataset(data, 8, layout="garden"), "layout must be one of"),
        (lambda data: mf.ncf.eval_dataset(data, 0), "users_per_batch must be at least 1"),
        (lambda data: mf.ncf.eval_dataset(data, 8, 0), "num_negatives must be at least 1"),
        (lambda data: data.as_pairs(shuffle_seed=-1), "shuffle_seed must be at least 0"),
    ],
)
def test_bad_arguments_fail_when_the_data_set_is_made(tiny, make, message):
    with pytest.raises(mf.Error, match=message):
        make(tiny)
