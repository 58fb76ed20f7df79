"""The paper's operators and theorems, against explicit products."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import movielens_fractal as mf

matrices = arrays(
    float,
    array_shapes(min_dims=2, max_dims=2, max_side=6),
    elements=st.integers(-9, 9).map(lambda x: x / 2),
)
A, B = np.array([[1, 0.5, 0], [2, 3, -1]]), np.arange(1.0, 21).reshape(4, 5)


def stacked(block_rows):
    return scipy.sparse.vstack(list(block_rows)).toarray()


@given(matrices, matrices)
def test_plain_product(a, b):
    np.testing.assert_array_equal(
        mf.kronecker.product(a, scipy.sparse.coo_array(b)).toarray(), np.kron(a, b)
    )
    np.testing.assert_array_equal(stacked(mf.kronecker.fractal(a, b)), np.kron(a, b))


@given(matrices, matrices, st.integers(1, 40))
def test_proposition_1_and_theorem_1(a, b, k):
    product, predicted = np.kron(a, b), mf.kronecker.predict(a, b, k)
    np.testing.assert_allclose(predicted.row_sums, product.sum(axis=1))
    np.testing.assert_allclose(predicted.column_sums, product.sum(axis=0))
    values = np.linalg.svd(product, compute_uv=False)[: min(k, np.linalg.matrix_rank(product))]
    np.testing.assert_allclose(predicted.singular_values, values, rtol=1e-5)


def test_algorithm_1_with_a_users_function():
    def noisy(weight, matrix, seed):
        matrix.data *= weight  # in place, which must not reach the next block
        return np.hstack([matrix.toarray(), np.full((4, 1), seed)])

    first, again, other = (stacked(mf.kronecker.fractal(A, B, noisy, seed)) for seed in (1, 1, 2))
    np.testing.assert_array_equal(np.delete(first, np.s_[5::6], axis=1), np.kron(A, B))
    np.testing.assert_array_equal(first, again)
    assert len({*first[::4, 5::6].flat, *other[::4, 5::6].flat}) == 12


def test_sketch_with_sampling():
    result = stacked(mf.kronecker.sketch(A[:, :2], B, mf.kronecker.sampler(2, 3)))
    assert result.shape == (4, 6)
    picks = set()
    for i, j in np.ndindex(2, 2):
        rows, columns = np.divmod(result[2 * i : 2 * i + 2, 3 * j : 3 * j + 3] / A[i, j] - 1, 5)
        assert (rows == rows[:, :1]).all()
        assert (columns == columns[:1]).all()
        assert (len(set(rows.flat)), len(set(columns.flat))) == (2, 3)
        picks.add((*rows[:, 0], *columns[0]))
    assert len(picks) > 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mf.kronecker.product([1, 2], B), "a must be a two-dimensional"),
        (lambda: mf.kronecker.predict(A, [[np.nan]]), "b must be a two-dimensional"),
        (lambda: stacked(mf.kronecker.sketch(A, B, mf.kronecker.sampler(9, 1))), "cannot sample"),
        (
            lambda: stacked(mf.kronecker.fractal(A, B, lambda a, b, _: b[: 1 + (a > 1)])),
            "has shape",
        ),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(mf.Error, match=message):
        call()
