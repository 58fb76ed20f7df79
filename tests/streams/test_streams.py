"""What only the tf.data streams do. `test_ncf.py` has what both back ends must."""

import functools
import zlib

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import movielens_fractal as mf
from movielens_fractal.streams.graph import arithmetic, slow_kernels
from tests import support
from tests.support import SPLITS, joined


@functools.cache
def two_epochs(data):
    return joined(mf.ncf.train_batches(data, 96, seed=3, epochs=2))


@pytest.fixture(params=[{"xla": False}, {"local": True}], ids=["graph", "local"])
def mode(request):
    return request.param


def host(number, hosts, replicas):
    return tf.distribute.InputContext(hosts, number, replicas)


def serialized(dataset):
    return tf.compat.v1.GraphDef.FromString(dataset._as_serialized_graph().numpy())


@pytest.mark.parametrize("split", SPLITS)
def test_as_dataset_lists_every_user(tiny, timed, split):
    for data in (tiny, timed):
        dataset = data.as_dataset(split)
        assert dataset.cardinality() == data.num_users
        assert support.records(dataset) == support.expected_records(data, split)


def test_as_pairs_carries_timestamps(timed, mode):
    mode = mode if timed.config.growth == "fractal" else {}  # the long tail has no graph
    (batch,) = timed.as_pairs("train", 4096, 1, **mode).as_numpy_iterator()
    real = (batch[x][batch["weight"] > 0].tolist() for x in ("user_id", "item_id", "timestamp"))
    assert set(zip(*real, strict=True)) == {
        (x["user_id"], *event)
        for x in support.expected_records(timed)
        for event in zip(x["item_ids"], x["timestamps"], strict=True)
    }


@pytest.mark.parametrize(("split", "seed"), [("train", None), ("test", 5)])
def test_as_pairs_agrees_with_the_kernels(each_mode, split, seed):
    data, size = each_mode, each_mode.num_interactions(split)
    dataset = data.as_pairs(split, 100, seed)
    assert dataset.cardinality() == -(-size // 100)
    assert all(spec.shape == [100] for spec in dataset.element_spec.values())
    batches = list(dataset.as_numpy_iterator())
    local = data.as_pairs(split, 100, seed, local=True)
    assert (local.element_spec, local.cardinality()) == (dataset.element_spec, len(batches))
    np.testing.assert_equal(list(local.as_numpy_iterator()), batches)
    pairs = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
    np.testing.assert_array_equal(pairs["weight"], np.arange(len(batches) * 100) < size)
    found = list(zip(pairs["user_id"][:size], pairs["item_id"][:size], strict=True))
    expected = list(zip(*data.interactions(np.arange(size), split), strict=True))
    assert (found == expected) == (seed is None)
    assert sorted(found) == sorted(expected)
    ratings = data.users(0, data.num_users, split).toarray()
    np.testing.assert_array_equal(pairs["rating"][:size], ratings[tuple(np.transpose(found))])


@pytest.mark.parametrize("seed", [None, 5])
def test_as_pairs_has_epochs_and_hosts(tiny, seed):
    def columns(dataset):
        batches = list(dataset.as_numpy_iterator())
        return np.array([[x[name] for name in ("user_id", "item_id", "weight")] for x in batches])

    first = columns(tiny.as_pairs("train", 96, seed, local=True))
    whole = columns(tiny.as_pairs("train", 96, seed, epochs=None, local=True).take(3 * len(first)))
    epochs = [np.hstack(steps).T.tolist() for steps in np.split(whole, 3)]
    assert epochs[0] == np.hstack(first).T.tolist()
    assert sorted(epochs[0]) == sorted(epochs[1]) == sorted(epochs[2])
    assert len(set(map(str, epochs))) == (1 if seed is None else 3)
    for form in ({"local": True}, {"xla": seed is not None}):
        hosts = [
            columns(tiny.as_pairs("train", 96, seed, 3, host(k, 2, 4), **form)) for k in (0, 1)
        ]
        replicas = [of_host[k::2] for of_host in hosts for k in (0, 1)]
        np.testing.assert_array_equal(np.concatenate(replicas, axis=2), whole)


@pytest.mark.parametrize("mode", [{}, {"xla": False}, {"local": True}], ids=str)
def test_pinned_digests_of_the_streams(tiny, mode):
    """A checkpoint holds only a step count, so a seed's rows must never change."""
    train = joined(mf.ncf.train_dataset(tiny, 96, seed=3, epochs=2, **mode))
    pairs = next(tiny.as_pairs("train", 512, 1, **mode).as_numpy_iterator())["item_id"]
    ids = [*train[:2], joined(mf.ncf.eval_dataset(tiny, 16, 20, **mode))[1], pairs]
    found = [zlib.crc32(x.astype("<i8").tobytes()) for x in ids]
    assert found == [2205392000, 2365496534, 3282091898, 2438727235]


@pytest.mark.parametrize("epochs", [2, None])
def test_a_symbolic_checkpoint_resumes_the_stream(tiny, tmp_path, epochs, mode):
    dataset = mf.ncf.train_dataset(tiny, 96, epochs=epochs, **mode)
    support.check_resumes(dataset.with_options(support.symbolic()), tmp_path)


@given(st.integers(1, 2**22), st.integers(1, 2**22))
def test_division_by_multiplying_is_exact(divisor, bound):
    edge = (bound - 1) // divisor * divisor
    numbers = np.array([0, bound - 1, edge, max(edge - 1, 0)], np.uint32)
    found = arithmetic.divide(tf.constant(numbers), divisor, bound)
    np.testing.assert_array_equal(found, numbers // divisor)


@given(st.sampled_from([np.int32, np.int64]), st.integers(1, 40), st.integers(0, 30))
def test_a_lookup_without_xla_is_indexing(dtype, size, rows):
    random, bounds = np.random.default_rng(rows), np.iinfo(dtype)
    values = random.integers(bounds.min, bounds.max, size, dtype)
    indices = random.integers(0, size, (rows, 3), np.uint32)
    found = slow_kernels.take(tf.constant(values), tf.constant(indices))
    np.testing.assert_array_equal(found.numpy(), values[indices], strict=True)


def test_start_step_resumes(tiny, mode):
    whole, steps = two_epochs(tiny), -(-5 * tiny.num_interactions() // 96)
    resumed = mf.ncf.train_dataset(tiny, 96, seed=3, epochs=2, start_step=steps - 3, **mode)
    assert resumed.cardinality() == steps + 3
    np.testing.assert_array_equal(joined(resumed), [x[96 * (steps - 3) :] for x in whole])
    endless = mf.ncf.train_dataset(tiny, 96, seed=3, epochs=None, start_step=steps, **mode)
    assert endless.cardinality() == tf.data.INFINITE_CARDINALITY
    beyond = joined(endless.take(steps + 1))
    np.testing.assert_array_equal([x[:-96] for x in beyond], [x[96 * steps :] for x in whole])


def test_hosts_share_each_global_batch(tiny, mode):
    shares = [
        mf.ncf.train_dataset(tiny, 96, seed=3, epochs=2, input_context=host(number, 2, 4), **mode)
        for number in range(2)
    ]
    assert shares[0].element_spec[1].shape == [24]
    assert shares[0].cardinality() == shares[1].cardinality()
    for whole, *parts in zip(two_epochs(tiny), *map(joined, shares), strict=True):
        np.testing.assert_array_equal(np.hstack([x.reshape(-1, 48) for x in parts]).ravel(), whole)


def test_a_host_resumes_with_its_own_replicas_rows(tiny):
    options = {"seed": 3, "epochs": 2, "start_step": 5, "input_context": host(1, 2, 4)}
    found = joined(mf.ncf.train_dataset(tiny, 96, **options, local=True))
    np.testing.assert_array_equal(
        found, [x.reshape(-1, 96)[5:, 48:].ravel() for x in two_epochs(tiny)]
    )


def test_evaluation_is_the_same_on_several_hosts_and_changes_with_the_seed(tiny, mode):
    whole = joined(mf.ncf.eval_batches(tiny, 16, 20))
    parts = [joined(mf.ncf.eval_dataset(tiny, 16, 20, 0, host(n, 2, 2), **mode)) for n in range(2)]
    for column, *halves in zip(whole, *parts, strict=True):
        stacked = np.hstack([x.reshape(-1, 8, 21) for x in halves]).reshape(column.shape)
        np.testing.assert_array_equal(stacked[whole[3] == 1], column[whole[3] == 1])
    reseeded = joined(mf.ncf.eval_dataset(tiny, 16, 20, seed=1, **mode))
    assert (reseeded[1][:, -1] != whole[1][:, -1]).any()


def test_model_garden_layout(tiny, mode):
    batch = next(iter(mf.ncf.train_dataset(tiny, 96, seed=3, layout="model_garden", **mode)))
    types = {"user_id": tf.int32, "item_id": tf.int32, "duplicate_mask": tf.int32}
    types |= {"train_labels": tf.bool, "valid_point_mask": tf.bool}
    assert {name: (x.dtype, x.shape) for name, x in batch.items()} == {
        name: (dtype, [96, 1]) for name, dtype in types.items()
    }
    np.testing.assert_array_equal(batch["train_labels"][:, 0], two_epochs(tiny)[2][:96] == 1)

    (batch,) = mf.ncf.eval_dataset(tiny, 128, 50, layout="model_garden", **mode).as_numpy_iterator()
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
    graph = serialized(make(tiny))
    ops = {node.op for function in graph.library.function for node in function.node_def}
    assert "BitwiseXor" in ops
    assert not [op for op in ops if "Py" in op or "Random" in op]
    assert not [node.op for node in graph.node if "Shuffle" in node.op or "Generator" in node.op]


@pytest.mark.parametrize("xla", [True, False])
def test_only_a_graph_without_xla_avoids_the_slow_kernels(tiny, xla):
    graph = serialized(tiny.as_pairs("train", 65_536, 1, xla=xla))
    nodes = [node for function in graph.library.function for node in function.node_def]
    assert any(node.op == "SparseFillEmptyRowsGrad" for node in nodes) != xla
    assert {"_forward_input" in node.attr for node in nodes if node.op == "RightShift"} == {not xla}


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
        (lambda data: mf.ncf.train_dataset(data, 8, xla=False, local=True), "leave xla= out"),
        (lambda data: data.as_pairs(local=1), "local must be True or False"),
        (lambda data: data.as_pairs(shuffle_seed=-1), "shuffle_seed must be at least 0"),
    ],
)
def test_bad_arguments_fail_when_the_data_set_is_made(tiny, make, message):
    with pytest.raises(mf.Error, match=message):
        make(tiny)
