"""Every event with its history; windows, layouts and times; SparseCore's limits; the movies."""

import collections
import json
import os
import sys
import types
import zipfile
import zlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import movielens_fractal as mf
from movielens_fractal.batches import batches as batches_module
from movielens_fractal.expansion import caveats, ranges
from tests import support

SPLITS = ("train", "validation", "test")
DAY = 86_400


@pytest.fixture(scope="module", params=["interactions", "histories"])
def data(request, tiny_csv):
    options = {"keep": request.param, "with_timestamps": True, "with_validation": True}
    return mf.expand("3x4", source=tiny_csv, shuffle="similar", **options, **support.TINY)


def rows(batches):
    """Returns each real row's (user, item, time, rating), its history and its negatives."""
    found = []
    for x, label, weight in batches:
        np.testing.assert_array_equal(label, np.outer(weight, np.eye(label.shape[1])[-1]))
        assert not x["mask"][weight == 0].any()
        for k in np.flatnonzero(weight):
            event = x["user_id"][k], x["item_id"][k, -1], x["timestamp"][k], x["rating"][k]
            history = (x[name][k][x["mask"][k]] for name in ("item_ids", "timestamps", "ratings"))
            found.append((event, list(zip(*history, strict=True)), x["item_id"][k, :-1]))
    return found


@settings(max_examples=20)
@given(seed=st.integers(0, 999), length=st.none() | st.integers(1, 12), count=st.integers(0, 40))
def test_the_histories_of_any_users_as_of_any_times(data, seed, length, count):
    rng, events = np.random.RandomState(seed), support.events(data)
    users = rng.randint(data.num_users, size=count)
    before = 1_500_000_000 + DAY * rng.randint(-1, 10, count) + rng.randint(2, size=count)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ranges, "_ENTRIES_AT_ONCE", 300)
        indptr, *columns = data.histories_of(users, before=before, length=length)
    for k, user in enumerate(users):
        found = zip(*(x[indptr[k] : indptr[k + 1]] for x in columns), strict=True)
        assert list(found) == [x for x in events[user] if x[1] < before[k]][-(length or 999) :]
    np.testing.assert_equal(data.histories_of([3, 4]), data.histories(3, 5))


@pytest.mark.parametrize("period", [None, DAY, 3 * DAY + 1])
@pytest.mark.parametrize("split", SPLITS)
def test_each_event_comes_once_with_all_that_is_strictly_earlier(data, split, period):
    if period and data.config.keep == "interactions":
        with pytest.raises(mf.Error, match="period needs whole histories"):
            mf.sequences.event_batches(data, 8, period=period)
        return
    splits = [support.events(data, x) for x in SPLITS[: SPLITS.index(split) + 1]]
    known = [
        sorted((x for own in parts for x in own), key=lambda x: x[1])
        for parts in zip(*splits, strict=True)
    ]
    batches = mf.sequences.event_batches(data, 50, 6, split, period, num_negatives=9, epochs=2)
    epochs = rows(batches[: batches.steps_per_epoch]), rows(batches[batches.steps_per_epoch :])
    for epoch in epochs:
        expected = [(user, *x) for user, own in enumerate(splits[-1]) for x in own]
        assert sorted(event for event, _, _ in epoch) == sorted(expected)
        for (user, _, time, _), history, negatives in epoch:
            assert history == [x for x in known[user] if x[1] < time][-6:]
            assert not {x[0] for x in known[user]} & set(negatives)
        times = np.array([event[2] for event, _, _ in epoch])
        assert (np.diff(times // (period or DAY)) >= 0).all() == bool(period)
    first, second = ([event for event, _, _ in epoch] for epoch in epochs)
    assert np.mean([a == b for a, b in zip(first, second, strict=True)]) < 0.1


def test_within_a_period_the_copies_of_an_event_do_not_sit_together():
    data = mf.expand("demo_sequences", rows=16, cols=16)
    x, _, _ = mf.sequences.event_batches(data, 4096, 1, period=DAY)[9]
    origins = np.column_stack(data.origins(x["user_id"], x["item_id"][:, -1]))
    assert (origins[1:] == origins[:-1]).all(axis=1).mean() < 0.01
    assert len(np.unique(x["user_id"][:200] // 1000)) > 8


@settings(max_examples=15)
@given(st.integers(1, 10 * DAY), st.integers(-3, 3), st.floats(0.05, 0.9), st.integers(0, 99))
def test_any_period_in_any_unit_gives_each_event_once(period, power, rate, seed):
    table, scale = support.ratings(9, 12, 0.5, seed), 1000 ** max(power, 0)
    table["timestamp"] = (table.timestamp - 1_500_300_000 * (power < 0)) * scale  # across 1970
    options = {"keep": "balanced", "mean_keep_rate": rate, "with_ratings": True, "seed": seed}
    data = mf.expand("5x3", source=table, with_timestamps=True, **options)
    found = [event for event, _, _ in rows(mf.sequences.event_batches(data, 17, 1, period=period))]
    assert sorted(found) == sorted(
        (user, *x) for user, own in enumerate(support.events(data)) for x in own
    )
    assert (np.diff([event[2] // (period * scale) for event in found]) >= 0).all()


def test_pinned_digests_of_events_and_windows():
    data, found = mf.expand("demo_realistic"), []
    for batches in (
        mf.sequences.event_batches(data, 64, 9, num_negatives=2, seed=3, epochs=2),
        mf.sequences.event_batches(data, 64, 9, period=DAY, seed=3, epochs=2),
        mf.sequences.train_batches(
            data, 64, 9, seed=3, epochs=2, windows="random", layout="spread"
        ),
    ):
        x, _, _ = batches[-2]
        found.append([zlib.crc32(x[name].astype("<i8")) for name in sorted(x) if "item" in name])
    assert found == [[3549777079, 3477269676], [3390960910, 1428309750], [1632300319]]


def test_random_windows_reach_every_event_about_equally(data):
    events, targets = support.events(data), collections.Counter()
    for x, following, weight in mf.sequences.train_batches(
        data, 256, 4, epochs=150, windows="random"
    ):
        for k in np.flatnonzero(x["mask"].any(axis=1)):
            own, mask = events[user := x["user_id"][k]], x["mask"][k]
            window = list(
                zip(*(x[n][k][mask] for n in ("item_ids", "timestamps", "ratings")), strict=True)
            )
            assert window == own[own.index(window[0]) :][:4]
            assert len(window) == min(4, len(own))
            assert following[k][weight[k] > 0].tolist() == [event[0] for event in window[1:]]
            targets.update((user, item) for item in following[k][weight[k] > 0])
    assert targets.keys() == {(user, x[0]) for user, own in enumerate(events) for x in own[1:]}
    ends = [
        targets[u, own[k][0]] * (len(own) + 1)
        for u, own in enumerate(events)
        if len(own) > 8
        for k in (1, -1)
    ]
    assert np.mean(ends) == pytest.approx(150 * 3, rel=0.1)


@pytest.mark.parametrize("kind", ["train_batches", "eval_batches", "event_batches"])
def test_the_layouts_hold_the_same_events(data, kind):
    made = (
        getattr(mf.sequences, kind)(data, 64, 40, layout=x) for x in ("padded", "spread", "jagged")
    )
    padding = []
    for padded, spread, jagged in zip(*(made := list(made)), strict=True):
        arrays = [{**x[0], "label": x[1], "weight": x[2]} for x in (padded, spread, jagged)]
        mask = arrays[0].pop("mask")
        np.testing.assert_array_equal(
            arrays[2].pop("lengths"), mask.sum(axis=1, dtype="i4"), strict=True
        )
        assert "ratings" in arrays[0].keys() == arrays[2].keys()
        for name, values in arrays[0].items():
            flat = values[mask] if values.shape == mask.shape else values
            np.testing.assert_array_equal(arrays[2][name], flat, strict=True)
            real = {"item_ids": mask, "label": arrays[0]["weight"] > 0}.get(name, slice(None))
            np.testing.assert_array_equal(arrays[1][name][real], values[real])
        padding += arrays[1]["item_ids"][~mask].tolist()
    counts = np.bincount(padding)
    assert len(counts) == data.num_items
    assert counts.max() < 2 * counts.mean()
    for batches in (made[0][1::2], made[2]):
        dataset = mf.sequences.as_dataset(batches)
        assert dataset.cardinality() == len(batches)
        np.testing.assert_equal(list(dataset.as_numpy_iterator()), list(batches))


@pytest.mark.parametrize("scale", [1, 1000, 10**9])
def test_times_in_seconds_fit_and_jax_is_warned_of_once(monkeypatch, caplog, scale):
    table = support.ratings().assign(timestamp=lambda x: x.timestamp * scale)
    data = mf.expand("2x8", source=table, keep="histories", with_timestamps=True)
    jax = types.SimpleNamespace(config=types.SimpleNamespace(jax_enable_x64=False))
    monkeypatch.setitem(sys.modules, "jax", jax)
    caveats._warn_of_jax.cache_clear()
    short, _, _ = mf.sequences.event_batches(data, 64, times="seconds")[0]
    assert "JAX" not in caplog.text
    long, _, _ = mf.sequences.event_batches(data, 64)[0]
    mf.sequences.train_batches(data, 8)
    assert caplog.text.count("the timestamps do not fit in int32") == (scale > 1)
    for name, real in (("timestamp", slice(None)), ("timestamps", long["mask"])):
        expected = (long[name][real] // scale - 1_500_000_000).astype(np.int32)
        np.testing.assert_array_equal(short[name][real], expected, strict=True)


def plain_limits(batches, cores):
    most = collections.defaultdict(lambda: (1, 1))
    for x, _, _ in batches:
        for name in {"user_id", "item_id", "item_ids"} & x.keys():
            jagged = name == "item_ids" and "lengths" in x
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
    monkeypatch.setattr(batches_module, "_VALUES_SURVEYED", 1)
    assert len(batches) > 128
    assert batches.partition_limits(4, exact=True) == needed
    for name, limits in batches.partition_limits(4).items():
        assert np.all(
            (np.divide(limits, needed[name]) >= 1) & (np.divide(limits, needed[name]) <= 1.5)
        )
    with pytest.raises(mf.Error, match="cannot be cut for 3 cores"):
        batches.partition_limits(3)


SPARSECORE = """
import json, jax, numpy as np, movielens_fractal as mf
from jax_tpu_embedding.sparsecore.lib.nn import embedding, embedding_spec

def dropped(batches, name, limits, bound):
    total = 0
    for features, _, _ in batches:
        rows = features[name].reshape(-1, 1)
        if "lengths" in features and name == "item_ids":
            rows = np.array(np.split(features[name], np.cumsum(features["lengths"])[:-1]), object)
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
print(json.dumps(found))
"""


@pytest.mark.slow
def test_sparsecores_own_preprocessing_drops_nothing_within_the_limits():
    support.needs("jax_tpu_embedding")
    printed = support.run("-c", SPARSECORE, env=os.environ | {"JAX_PLATFORMS": "cpu"}).stdout
    within, fewer_ids, fewer_unique = np.transpose(json.loads(printed))
    assert within.tolist() == [0] * 9
    assert fewer_ids.all()
    assert fewer_unique.all()


def test_movies_are_in_the_order_of_the_columns(archive):
    data = mf.expand("4x16_small", manual_dir=archive.parent, keep="histories")
    with zipfile.ZipFile(archive) as zipped, zipped.open("ml-latest-small/movies.csv") as file:
        expected = pd.read_csv(file, index_col="movieId").loc[data.source.item_ids]
    movies = data.movies()
    assert movies["item_id"].to_pylist() == expected.index.tolist()
    assert movies["title"].to_pylist() == expected.title.tolist()
    assert [
        "|".join(x) or "(no genres listed)" for x in movies["genres"].to_pylist()
    ] == expected.genres.tolist()
    users, items = data.interactions(np.arange(0, data.num_interactions(), 999))
    np.testing.assert_array_equal(items % len(movies), data.origins(users, items)[1])


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("movies.dat", "9::Misérables, Les (1995)::Drama|Musical"),
        ("u.item", "9|Misérables, Les (1995)|01-Jan-1995||x" + "|0" * 8 + "|1|0|0|0|1" + "|0" * 6),
    ],
)
def test_movies_of_the_older_releases(tmp_path, name, line):
    (tmp_path / "ratings.csv").write_text(support.ratings().to_csv())
    with pytest.raises(mf.Error, match=r"comes with no movies\.csv"):
        mf.expand("1x1", source=tmp_path).movies()
    (tmp_path / name).write_text(line + "\r\n", "latin-1")
    for source in (tmp_path, tmp_path / "ratings.csv"):
        assert mf.expand("1x1", source=source).movies().to_pylist()[:2] == [
            {"item_id": 2, "title": None, "genres": None},
            {"item_id": 9, "title": "Misérables, Les (1995)", "genres": ["Drama", "Musical"]},
        ]
