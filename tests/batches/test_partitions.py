"""SparseCore's limits."""

import collections
import json
import os

import numpy as np
import pytest

import movielens_fractal as mf
from movielens_fractal.batches import batches as batches_module
from tests import support
from tests.batches.test_events import DAY

COLUMNS = "kind", "brand", "tags", "country"
IDS = {"user_id", "item_id", "item_ids", *COLUMNS, *(f"history_{name}" for name in COLUMNS)}


def plain_limits(batches, cores):
    most = collections.defaultdict(lambda: (1, 1))
    for x, _, _ in batches:
        for name in IDS & x.keys():
            jagged = name.startswith(("item_ids", "history_")) and "lengths" in x
            cuts = np.cumsum(x["lengths"]).reshape(cores, -1)[:-1, -1] if jagged else cores
            for own in np.split(x[name], cuts):
                sent = [
                    np.bincount(ids % cores).max(initial=0) for ids in (own.ravel(), np.unique(own))
                ]
                most[name] = tuple(np.maximum(most[name], sent))
    return most


LIMITED = {
    "ncf": lambda data, **x: mf.ncf.train_batches(data, 512, **x),
    "ncf eval": lambda data, **x: mf.ncf.eval_batches(data, 16, 99, **x),
    "padded": lambda data, **x: mf.sequences.train_batches(data, 16, 50, **x),
    "jagged eval": lambda data, **x: mf.sequences.eval_batches(data, 16, 50, layout="jagged", **x),
    "days": lambda data, **x: mf.sequences.event_batches(
        data, 256, 20, period=DAY, layout="jagged", **x
    ),
}


@pytest.mark.parametrize("kind", LIMITED)
def test_partition_limits_hold_for_an_epoch_and_are_not_loose(monkeypatch, kind):
    batches = LIMITED[kind](data := mf.expand("demo_sequences"))
    needed = plain_limits(batches, 4)
    assert LIMITED[kind](data, shard=(1, 2)).partition_limits(4) == needed
    monkeypatch.setattr(batches_module, "_BYTES_SURVEYED", 1)
    assert len(batches) > 128
    assert batches.partition_limits(4, exact=True) == needed
    for name, limits in batches.partition_limits(4).items():
        assert np.all(
            (np.divide(limits, needed[name]) >= 1) & (np.divide(limits, needed[name]) <= 1.5)
        )
    with pytest.raises(mf.Error, match="cannot be cut for 3 cores"):
        batches.partition_limits(3)


@pytest.mark.parametrize("layout", ["spread", "jagged"])
def test_every_feature_of_ids_or_codes_has_limits(layout):
    log, items, users = support.shop()
    options = {"with_timestamps": True, "repeats": True, "carry": ["kind", "dwell", "gift"]}
    data = mf.expand("3x", source=log, item_table=items, user_table=users, **options)
    batches = mf.sequences.event_batches(data, 64, 9, num_negatives=2, layout=layout, known="kind")
    assert batches.partition_limits(4) == plain_limits(batches, 4)
    assert batches.partition_limits(4).keys() == IDS - {"history_country"}


SPARSECORE = """
import json, jax, numpy as np, movielens_fractal as mf
from jax_tpu_embedding.sparsecore.lib.nn import embedding, embedding_spec

def bags(features, name):
    if "lengths" in features and name.startswith(("item_ids", "history_")):
        return np.array(np.split(features[name], np.cumsum(features["lengths"])[:-1]), object)
    return features[name].reshape(-1, 1)

def dropped(batches, name, limits, bound):
    total = 0
    for features, _, _ in batches:
        rows = bags(features, name)
        table = embedding_spec.TableSpec(
            name=name,
            vocabulary_size=bound,
            embedding_dim=8,
            initializer=jax.nn.initializers.zeros,
            optimizer=embedding_spec.SGDOptimizerSpec(),
            combiner="sum",
            max_ids_per_partition=limits[0],
            max_unique_ids_per_partition=limits[1],
        )
        shapes = {"input_shape": (len(rows), 1), "output_shape": (len(rows), 8)}
        specs = {name: embedding_spec.FeatureSpec(name=name, table_spec=table, **shapes)}
        embedding.prepare_feature_specs_for_training(specs, 2, 4)
        _, stats = embedding.preprocess_sparse_dense_matmul_input(
            {name: rows}, None, specs, 2, 2, num_sc_per_device=4, allow_id_dropping=True
        )
        total += sum(stats.id_drop_counters.values())
    return int(total)

data, found = mf.expand("demo_sequences"), []
for batches in (
    mf.ncf.train_batches(data, 65536),
    mf.ncf.eval_batches(data, 256, 99),
    mf.sequences.train_batches(data, 256, 50, layout="spread"),
    mf.sequences.event_batches(data, 8192, 20, period=86_400, layout="jagged"),
):
    for name, (ids, unique) in batches.partition_limits(8).items():
        limits = (ids, unique), (int(ids / 1.5), unique), (ids, int(unique / 1.5))
        found.append([dropped(batches, name, x, data.num_items) for x in limits])

def stacked(features, limits_by_name, limits):
    specs, rows = {}, {name: bags(features, name) for name in limits_by_name}
    for name, ids in rows.items():
        table = embedding_spec.TableSpec(
            name=name,
            vocabulary_size=data.num_items,
            embedding_dim=8,
            initializer=jax.nn.initializers.zeros,
            optimizer=embedding_spec.SGDOptimizerSpec(),
            combiner="sum",
        )
        shapes = {"input_shape": (len(ids), 1), "output_shape": (len(ids), 8)}
        specs[name] = embedding_spec.FeatureSpec(name=name, table_spec=table, **shapes)
    embedding.auto_stack_tables(specs, 2, 4, lambda *_: limits[0], lambda *_: limits[1])
    embedding.prepare_feature_specs_for_training(specs, 2, 4)
    _, stats = embedding.preprocess_sparse_dense_matmul_input(
        rows, None, specs, 2, 2, num_sc_per_device=4, allow_id_dropping=True
    )
    (count,) = stats.id_drop_counters.values()  # one stack
    return int(count)

data, stacks = mf.expand("demo_listens"), []
for batches in (
    mf.ncf.train_batches(data, 65536)[:20],
    mf.sequences.event_batches(data, 256, 50, period=86_400, layout="spread")[:60:3],
    mf.sequences.event_batches(data, 256, 50, layout="jagged", known="event_type")[:20],
):
    by_name = batches.partition_limits(8)
    limits = np.array([*by_name.values()])
    stacks.append([
        sum(stacked(x[0], by_name, y.tolist()) for x in batches)
        for y in (limits.sum(0), limits[:3].sum(0) if len(limits) > 3 else limits.max(0))
    ])
print(json.dumps([found, stacks]))
"""


@pytest.mark.slow
def test_sparsecores_own_preprocessing_drops_nothing_within_the_limits():
    support.needs("jax_tpu_embedding")
    printed = support.run("-c", SPARSECORE, env=os.environ | {"JAX_PLATFORMS": "cpu"}).stdout
    apart, stacks = json.loads(printed)
    within, fewer_ids, fewer_unique = np.transpose(apart)
    assert all(by_the_sum == 0 < by_less for by_the_sum, by_less in stacks)
    assert within.tolist() == [0] * 9
    assert fewer_ids.all()
    assert fewer_unique.all()
