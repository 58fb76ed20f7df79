"""The reduced matrix and the keep rates."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import movielens_fractal as mf
from movielens_fractal.expansion.method import algorithm3_reduction
from tests import reference
from tests.expansion.test_growth import check_against_reference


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
