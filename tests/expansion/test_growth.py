"""The contract that each way to grow must meet, and the digests that pin it."""

import hashlib

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import movielens_fractal as mf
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
def test_three_access_paths_agree_with_the_plain_version(each_growth, split):
    check_against_reference(each_growth, split)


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
    check_every_split(data)


def check_every_split(data):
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
    monkeypatch.setattr("movielens_fractal.expansion.listing.chunking._CHUNK", chunk)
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
