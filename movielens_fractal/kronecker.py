"""The paper's general operators, for matrices of your own. Each takes dense or sparse ones."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from movielens_fractal.config.growths import check_blocks
from movielens_fractal.errors import Error, check_int, check_seed
from movielens_fractal.expansion.method import algorithm1_fractal, algorithm3_reduction
from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.arrays import Float64s

__all__ = ["fractal", "predict", "product", "sampler", "sketch"]

_Sketcher = Callable[[scipy.sparse.csr_array, int], Any]


def product(a: Any, b: Any) -> scipy.sparse.csr_array:
    """Returns the plain Kronecker product A ⊗ B. `fractal` gives it a block row at a time.

    >>> mf.kronecker.product([[1, 2]], [[1, 3]]).toarray().tolist()
    [[1.0, 3.0, 2.0, 6.0]]
    """
    return scipy.sparse.kron(_matrix("a", a), _matrix("b", b), format="csr")


def fractal(
    a: Any, b: Any, f: algorithm1_fractal.BlockFunction | None = None, seed: int = 0
) -> Iterator[scipy.sparse.csr_array]:
    """Algorithm 1: yields the block rows of the matrix whose blocks are f(a[i, j], B, seed_ij).

    `f` gets B as a CSR array and a different seed under 2**31 for each block, and returns
    matrices of one shape. Without it, a block is a[i, j] * B.

    >>> (block_row,) = mf.kronecker.fractal([[1, 2]], [[1, 3]], lambda a, b, seed: b / a)
    """
    left = _matrix("a", a)
    check_blocks(*left.shape)
    return algorithm1_fractal.block_rows(
        left.toarray(),
        _matrix("b", b),
        f or (lambda weight, matrix, _: weight * matrix),
        check_seed("seed", seed),
    )


def sketch(b: Any, a: Any, g: _Sketcher, seed: int = 0) -> Iterator[scipy.sparse.csr_array]:
    """B ⊗_G A: yields the block rows of the matrix whose blocks are b[i, j] * g(A, seed_ij).

    >>> (block_row,) = mf.kronecker.sketch([[1, 2]], [[1, 3]], mf.kronecker.sampler(1, 1))
    """
    _matrix("b", b), _matrix("a", a)  # so that an error names the right argument
    return fractal(b, a, lambda weight, matrix, omega: weight * g(matrix, omega), seed)


def sampler(rows: int, cols: int) -> _Sketcher:
    """Returns the G that picks this many distinct rows and columns at random.

    >>> mf.kronecker.sampler(1, 2)(scipy.sparse.csr_array(np.eye(3)), 0).shape
    (1, 2)
    """
    counts = check_int("rows", rows, 1), check_int("cols", cols, 1)

    def g(matrix: scipy.sparse.csr_array, seed: int) -> scipy.sparse.csr_array:
        if counts[0] > matrix.shape[0] or counts[1] > matrix.shape[1]:
            raise Error(f"cannot sample {rows} rows and {cols} columns from shape {matrix.shape}")
        picks = [
            randomness.sample(randomness.derive_key(seed, axis), matrix.shape[axis], counts[axis])
            for axis in (0, 1)
        ]
        return matrix[picks[0]][:, picks[1]]

    return g


class Prediction(NamedTuple):
    row_sums: Float64s  # in the order of the product's rows
    column_sums: Float64s
    singular_values: Float64s  # the largest that are not zero, descending


def predict(a: Any, b: Any, k: int = 64) -> Prediction:
    """Returns the sums and the top k singular values of A ⊗ B, without forming it.

    Each is the set of all products of the factors' own: the paper's Proposition 1 and Theorem 1.

    >>> mf.kronecker.predict([[1, 2]], [[1, 3]]).row_sums.tolist()
    [12.0]
    """
    factors, k = (_matrix("a", a), _matrix("b", b)), check_int("k", k, 1)
    rows, columns = (np.kron(*(x.sum(axis=axis) for x in factors)) for axis in (1, 0))
    values = np.kron(
        *(algorithm3_reduction.leading_triplets(x, min(k, *x.shape)).s for x in factors)
    )
    return Prediction(rows, columns, np.sort(values)[::-1][:k])


def _matrix(name: str, matrix: Any) -> scipy.sparse.csr_array:
    try:
        values = matrix if scipy.sparse.issparse(matrix) else np.asarray(matrix, np.float64)
        result = scipy.sparse.csr_array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise Error(f"{name} must be a matrix of numbers: {error}") from None
    if result.ndim != 2 or 0 in result.shape or not np.isfinite(result.data).all():
        raise Error(f"{name} must be a two-dimensional matrix of finite numbers, and not empty")
    return result
