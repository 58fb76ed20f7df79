"""The paper's Algorithm 3: a small matrix with the source's leading singular values."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.arrays import Float64s

_DENSE_SIDE = 1024  # up to here, a dense eigensolver is quicker than Lanczos
_DENSE_WEIGHTS = 1 << 24  # 128 MB
_ZERO = 1e-6  # relative size under which a singular value is rounding error of the Gram matrix
_START_KEY = randomness.derive_key(0, randomness.Purpose.START)


class Triplets(NamedTuple):
    """Singular triplets, largest first: u is [P, k], s is [k], and v is [Q, k]."""

    u: Float64s
    s: Float64s
    v: Float64s


def leading_triplets(matrix: scipy.sparse.csr_array, k: int) -> Triplets:
    """Returns the top k triplets, converged to machine precision from a fixed start.

    Triplets whose value is zero are left out. Their vectors are arbitrary, and would differ
    from one BLAS to the next.
    """
    wide = matrix.shape[0] < matrix.shape[1]
    tall = (matrix.T if wide else matrix).astype(np.float64)
    side = tall.shape[1]
    if side <= max(_DENSE_SIDE, 3 * k):
        gram = (tall.T @ tall).toarray()
        squares, v = scipy.linalg.eigh(gram, subset_by_index=(side - k, side - 1))
    else:
        operator = scipy.sparse.linalg.LinearOperator(
            (side, side), lambda x: tall.T @ (tall @ x), dtype=np.float64
        )
        start = randomness.noise(_START_KEY, (side, 1)).ravel()
        squares, v = scipy.sparse.linalg.eigsh(operator, k, v0=start, tol=0)
    order = np.argsort(-squares)
    order = order[squares[order] > _ZERO**2 * squares.max()]
    s, v = np.sqrt(squares[order]), v[:, order]
    u = tall @ v / s
    return Triplets(v, s, u) if wide else Triplets(u, s, v)


def resize(vectors: Float64s, height: int) -> Float64s:
    """Resizes the columns of `vectors` by local averaging, up or down."""
    if len(vectors) * height > _DENSE_WEIGHTS:
        return _resize_sparsely(vectors, height)
    import skimage.transform  # slow, and a warm start never comes here

    # Each vector is a channel, so only its length changes.
    return skimage.transform.resize_local_mean(vectors, (height,), channel_axis=1)


def _resize_sparsely(vectors: Float64s, height: int) -> Float64s:
    """Resizes by local averaging with sparse weights. Dense ones take 8 GB for 36,864 columns."""
    old = len(vectors)
    # In units of 1 / (old * height), both sets of cell edges fall on integers.
    edges = np.union1d(np.arange(old + 1) * height, np.arange(height + 1) * old)
    cells = edges[:-1] // old, edges[:-1] // height
    return scipy.sparse.csr_array((np.diff(edges) / old, cells), (height, old)) @ vectors


def reduce_vectors(vectors: Float64s, height: int) -> Float64s:
    """Returns the matrix with orthonormal columns that is nearest to the resized `vectors`."""
    resized = resize(vectors, height)
    k = vectors.shape[1]
    if np.linalg.matrix_rank(resized, tol=1e-9 * np.abs(vectors).max()) < k:
        # Averaging has merged two vectors, so many matrices are nearest. Settle on one with a
        # nudge that is linear in the vectors, and so follows whatever signs the SVD gave them.
        mixed = randomness.noise(_START_KEY, (k, len(vectors))) @ vectors
        resized = resized + 1e-6 * randomness.noise(_START_KEY + 1, (height, k)) @ mixed
    return scipy.linalg.polar(resized)[0]


def reduce(triplets: Triplets, rows: int, cols: int) -> Float64s:
    """Returns the reduced matrix, [rows, cols], divided by its range."""
    product = reduce_vectors(triplets.u, rows) * triplets.s @ reduce_vectors(triplets.v, cols).T
    largest, spread = np.abs(product).max(), np.ptp(product)
    return product / (spread if spread > _ZERO * largest else largest)  # 1x1 has no range
