"""The method, against the plain version in `reference.py` and the paper's claims."""

import hashlib
import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import movielens_fractal as mf
from movielens_fractal.expansion.method import algorithm3_reduction
from movielens_fractal.foundations import randomness
from tests import reference, support
from tests.support import SPLITS


def check_against_reference(data, split):
    users, items, values = reference.interactions(data, split)
    expected = np.full((data.num_users, data.num_items), np.nan)
    expected[users, items] = values
    assert data.num_interactions(split) == len(users) == np.isfinite(expected).sum()

    by_number = data.interactions(np.arange(len(users)), split)
    np.testing.assert_array_equal(by_number, [users, items])
    by_user = data.users(0, data.num_users, split).tocoo()
    assert by_user.nnz == len(users)
    np.testing.assert_array_equal(expected[by_user.coords], by_user.data)
    assert len(set(zip(*by_user.coords, strict=True))) == len(users)
    asked = data.contains(np.arange(data.num_users)[:, None], np.arange(data.num_items), split)
    np.testing.assert_array_equal(asked, np.isfinite(expected))
    np.testing.assert_array_equal(data.user_counts(split), asked.sum(axis=1))
    np.testing.assert_array_equal(data.item_counts(split), asked.sum(axis=0))
    source, entries = getattr(data.source, split).tocoo(), reference.copies(data, split)[2]
    np.testing.assert_array_equal(data.origins(users, items), np.take(source.coords, entries, 1))


@pytest.mark.parametrize("split", SPLITS)
def test_three_access_paths_agree_with_the_plain_version(each_mode, split):
    check_against_reference(each_mode, split)


@settings(max_examples=40)
@given(
    shape=st.tuples(st.integers(1, 4), st.integers(1, 5)),
    size=st.tuples(st.integers(8, 40), st.integers(8, 90)),
    seed=st.integers(0, 2**64 - 1),
    shuffle=st.sampled_from(["uniform", "similar", "none"]),
    rate=st.none() | st.floats(0.01, 0.9),
    block_rate=st.floats(0.55, 1),
    keep=st.sampled_from(["interactions", "histories", "balanced"]),
)
def test_any_config_agrees_with_the_plain_version(
    shape, size, seed, shuffle, rate, block_rate, keep
):
    table = support.ratings(*size, density=0.6, seed=seed % 1000)
    data = mf.expand(
        mf.Config(*shape, table, seed, shuffle, rate, block_rate),
        keep=keep,
        with_timestamps=True,
        with_validation=bool(seed % 2),
    )
    for split in data.source.splits:
        check_against_reference(data, split)
        records = support.expected_records(data, split)
        found = [list(zip(x["item_ids"], x["timestamps"], strict=True)) for x in records]
        assert found == reference.histories(data, split)


def test_blocks_tile_the_matrix(each_mode):
    tiles = [[each_mode.block(i, j) for j in range(4)] for i in range(3)]
    whole = each_mode.users(0, each_mode.num_users)
    np.testing.assert_array_equal(scipy.sparse.block_array(tiles).toarray(), whole.toarray())


def test_equals_the_papers_sign_trick(tiny_csv):
    data = mf.expand("2x3", source=tiny_csv, mean_keep_rate=0.4)
    for i, j in np.ndindex(2, 3):
        signed = reference.dropped(data, "train", i, j) - reference.dropped(data, "test", i, j)
        block = reference.shuffled(data, signed.tocoo(), i, j).toarray()
        np.testing.assert_array_equal(data.block(i, j, "train").toarray(), block > 0)
        np.testing.assert_array_equal(data.block(i, j, "test").toarray(), block < 0)


def test_train_and_test_are_disjoint(each_mode):
    train, test = (support.dense(each_mode, split) for split in SPLITS)
    assert test.any()
    assert not (train & test).any()


@pytest.mark.parametrize("shuffle", ["uniform", "similar"])
def test_a_test_entry_has_no_effect_on_train(shuffle):
    table = support.ratings()
    row = table[table.userId == 1].timestamp.idxmax()
    changed = table.copy()
    changed.loc[row, "movieId"] = min(set(table.movieId) - set(table.movieId[table.userId == 1]))
    options = {"shuffle": shuffle, "mean_keep_rate": 0.9}
    before, after = (mf.expand("3x4", source=x, **options) for x in (table, changed))
    assert support.lists(before) == support.lists(after)
    assert support.lists(before, "test") != support.lists(after, "test")


@pytest.mark.parametrize(("threads", "chunk"), [(1, 1), (5, 300)])
def test_output_does_not_depend_on_threads_or_chunks(tiny, monkeypatch, threads, chunk):
    expected = support.lists(tiny)
    monkeypatch.setenv("MOVIELENS_FRACTAL_THREADS", str(threads))
    monkeypatch.setattr("movielens_fractal.expansion.split._CHUNK", chunk)
    assert support.lists(tiny) == expected
    middle = tiny.users(40, 100)
    assert middle.indices.tolist() == [item for items in expected[40:100] for item in items]
    assert tiny.users(7, 7).shape == (0, tiny.num_items)


def digest(data):
    result = hashlib.sha256()
    for split in SPLITS:
        rows = data.users(0, data.num_users, split)
        for array in (rows.indptr, rows.indices, rows.data * 2):
            result.update(array.astype("<i8").tobytes())
    return result.hexdigest()[:16]


# Format 1. A change to one of these breaks every stored recipe.
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "c6b2b5be814eecf2"),
        ({"shuffle": "similar", "seed": 2**40 + 1}, "60a095b90e9389b8"),
        ({"shuffle": "none", "with_ratings": True, "block_rate": 0.5}, "45d750f3ffc9357c"),
    ],
)
def test_pinned_digests(options, expected):
    assert digest(mf.expand("demo", **options)) == expected


@pytest.mark.parametrize(
    ("shuffle", "expected"), [("uniform", "c78fef4d0d69f142"), ("similar", "ba14bdafceb4cbe7")]
)
def test_pinned_digests_of_real_data(archive, shuffle, expected):
    data = mf.expand("4x16_small", manual_dir=archive.parent, shuffle=shuffle)
    assert (data.source.train.nnz, data.source.test.nnz) == (99_947, 889)
    assert digest(data) == expected


def test_pinned_digest_without_timestamps():
    assert (
        digest(mf.expand("2x3", source=support.ratings().drop(columns="timestamp")))
        == "2ea90f054e2b962d"
    )


@pytest.mark.parametrize("shape", [(3, 4), (5, 2), (2, 50), (60, 3)])
def test_reduced_matrix_is_algorithm_3(tiny_csv, shape):
    data = mf.expand(mf.Config(*shape, tiny_csv))
    np.testing.assert_allclose(
        data.reduced, reference.reduced(data.source.train, *shape), atol=1e-8
    )


def test_reduced_matrix_has_the_sources_top_singular_values():
    data = mf.expand("demo", rows=6, cols=9)
    source = np.linalg.svd(data.source.train.toarray().astype(float), compute_uv=False)[:6]
    reduced = np.linalg.svd(data.reduced, compute_uv=False)
    np.testing.assert_allclose(reduced / reduced[0], source / source[0], rtol=1e-9)


def test_lanczos_agrees_with_the_dense_solver(tiny, monkeypatch):
    monkeypatch.setattr(algorithm3_reduction, "_DENSE_SIDE", 0)
    triplets = algorithm3_reduction.leading_triplets(tiny.source.train, 3)
    np.testing.assert_allclose(algorithm3_reduction.reduce(triplets, 3, 4), tiny.reduced, atol=1e-9)


@given(st.integers(1, 70), st.integers(1, 70))
def test_both_forms_of_resize_are_local_averaging(old, new):
    vectors = np.random.default_rng(old).normal(size=(old, 3))
    expected = np.repeat(vectors, new, axis=0).reshape(new, old, 3).mean(axis=1)
    for resize in (algorithm3_reduction.resize, algorithm3_reduction._resize_sparsely):
        np.testing.assert_allclose(resize(vectors, new), expected, atol=1e-12)


@pytest.mark.parametrize("mean", [0.01, 0.12, 0.8])
def test_keep_rates_have_the_mean_asked_for(mean):
    data = mf.expand("demo", mean_keep_rate=mean)
    rates = data.keep_rates
    assert rates.mean() == pytest.approx(mean, abs=1e-4)
    assert 0.01 <= rates.min() <= rates.max() <= 0.95
    assert (np.diff(rates.ravel()[np.argsort(np.abs(data.reduced), axis=None)]) >= 0).all()


def test_unscaled_keep_rates():
    data = mf.expand("demo", mean_keep_rate=None)
    sizes = np.abs(data.reduced)
    np.testing.assert_allclose(data.keep_rates, np.clip(sizes / sizes.max(), 0.01, 0.95), atol=1e-4)


def test_block_rate_keeps_a_seeded_share(tiny_csv):
    full, first, second = (
        mf.expand("10x20", source=tiny_csv, block_rate=rate, seed=seed).keep_rates
        for rate, seed in ((1, 0), (0.25, 0), (0.25, 1))
    )
    assert np.count_nonzero(first) == np.count_nonzero(second) == 50
    assert (first[first > 0] == full[first > 0]).all()
    assert 3 < np.count_nonzero(first * second) < 25


def test_two_blocks_overlap_as_independent_ones_would():
    data = mf.expand("demo", reduced=np.ones((1, 24)), shuffle="none", mean_keep_rate=0.25)
    blocks = scipy.sparse.vstack([data.block(0, j).reshape((1, -1)) for j in range(24)])
    overlaps = (blocks @ blocks.T).toarray()[np.triu_indices(24, 1)]
    entries = data.source.train.nnz
    scores = (overlaps - entries / 16) / (np.sqrt(entries) * 0.25 * 0.75)  # hypergeometric
    assert abs(scores.mean()) < 0.3
    assert 0.75 < scores.std() < 1.25


@given(st.integers(1, 5000), st.integers(0, 2**32 - 1))
def test_a_permutation_hits_everything_once(size, key):
    np.testing.assert_array_equal(np.sort(randomness.sample(key, size, size)), np.arange(size))


@pytest.mark.parametrize("shape", ["1x1", "1x5", "5x1"])
def test_thin_shapes(tiny_csv, shape):
    data = mf.expand(shape, source=tiny_csv)
    assert data.keep_rates.mean() == pytest.approx(0.12, abs=1e-4)
    check_against_reference(data, "train")


def test_a_source_of_rank_one():
    users, items = np.divmod(np.arange(120), 12)
    data = mf.expand("4x4", source=pd.DataFrame({"user": users, "item": items, "time": items}))
    assert np.linalg.matrix_rank(data.reduced) == 1
    shares = np.tile([3, 3, 3, 2], (4, 1))  # the last item is held out, and so has no train entry
    np.testing.assert_allclose(data.keep_rates, 0.12 * shares / shares.mean(), atol=1e-4)
    check_against_reference(data, "train")


def test_a_users_own_reduced_matrix(tiny_csv):
    data = mf.expand(source=tiny_csv, reduced=[[1, 0, -2], [0, 4, 1]], mean_keep_rate=0.2)
    np.testing.assert_allclose(data.keep_rates, [[0.1, 0, 0.2], [0, 0.4, 0.1]], atol=1e-4)
    check_against_reference(data, "train")


def test_a_source_as_the_reduced_matrix(tiny_csv):
    data = mf.expand(source=tiny_csv, reduced=tiny_csv)
    np.testing.assert_array_equal(data.keep_rates > 0, data.source.train.toarray() > 0)


def test_a_recipe_rebuilds_the_data_with_no_svd(each_mode, tmp_path, monkeypatch):
    monkeypatch.delattr(algorithm3_reduction, "leading_triplets")
    (tmp_path / "recipe.json").write_text(json.dumps(each_mode.recipe))
    again = mf.expand(tmp_path / "recipe.json", data_dir=tmp_path / "elsewhere")
    assert digest(again) == digest(each_mode)


def test_a_source_that_is_named_beside_a_recipe_is_read_and_checked(
    tiny, tiny_csv, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "moved.csv").write_bytes(tiny_csv.read_bytes())
    assert mf.expand(tiny.recipe, source="moved.csv").config.source == str(tmp_path / "moved.csv")
    with pytest.raises(mf.Error, match="not the one that the recipe was made from"):
        mf.expand(tiny.recipe, source=support.ratings(seed=1))
    with pytest.raises(mf.Error, match="a recipe fixes seed"):
        mf.expand(tiny.recipe, seed=1)


def test_a_stored_recipe_of_format_1_opens(request, tmp_path):
    data = mf.expand(request.path.with_name("recipe_format_1.json"), data_dir=tmp_path)
    assert digest(data) == "c6b2b5be814eecf2"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 4}, "format version 4; upgrade"),
        ({"keep_rate_numerators": [[1]]}, "keep rates do not fit"),
        ({"source_digest": "0" * 64}, "not the one that the recipe was made from"),
        ({"config": {"rowz": 1}}, "not a usable recipe"),
    ],
)
def test_a_wrong_recipe_is_refused(tiny, change, message):
    with pytest.raises(mf.Error, match=message):
        mf.expand(tiny.recipe | change)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: data.users(5, 4), "stop must be at least 5"),
        (lambda data: data.users(0, 10**6), "stop must be at most"),
        (lambda data: data.block(3, 0), "i must be at most 2"),
        (lambda data: data.interactions([-1]), "indices must be at least 0"),
        (lambda data: data.interactions([0.5]), "must be integers"),
        (lambda data: data.contains([0, 1], [0, 1, 2]), "shape"),
        (lambda data: data.origins([0, 1], [[0, 1], [2, 3]]), r"Pass user_ids\[:, None\]"),
        (lambda data: data.origins([0, 1], [[0, 1]] * 3), r"Pass user_ids\[:, None\]"),
        (lambda data: data.contains([0, 1], [[0, 1], [2, 3]]), r"Pass user_ids\[:, None\]"),
        (lambda data: data.contains(0, data.num_items), "item_ids must be at most"),
        (lambda data: data.num_interactions("trian"), "Did you mean 'train'"),
    ],
)
def test_bad_arguments(tiny, call, message):
    with pytest.raises(mf.Error, match=message):
        call(tiny)
