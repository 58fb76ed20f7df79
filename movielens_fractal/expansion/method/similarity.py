"""Lines of users and of items in which neighbours are alike, for `shuffle="similar"`.

A recipe does not hold the lines, so they must come out the same on every machine. Everything
here is a compiled loop of additions, multiplications, divisions and square roots in a fixed
order, which IEEE 754 defines to the last bit. Do not bring in BLAS, `fastmath`, or `log`.
"""

import numpy as np
import scipy.sparse

from movielens_fractal.expansion.method.algorithm2_shuffle import SIMILAR_GROUP_BITS
from movielens_fractal.foundations import parallel, randomness
from movielens_fractal.foundations.arrays import Float64s, Int32s
from movielens_fractal.foundations.compiler import allocating

RANK = 16
SWEEPS = 6
_POWER_STEPS = 12
# Tuned on ml-latest-small and MovieTweetings. The first direction is little more than the degree,
# and at full weight it would leave few halvings for taste.
_FIRST_WEIGHT, _DEGREE_WEIGHT = 0.4, 0.3


def lines(train: scipy.sparse.csr_array) -> tuple[Int32s, Int32s]:
    """Returns the line of the users and the line of the items."""
    by_item = scipy.sparse.csr_array(train.T)
    key = randomness.derive_key(0, randomness.Purpose.START)
    items = randomness.noise(key, (train.shape[1], RANK))
    for _ in range(SWEEPS):  # subspace iteration, which ends near U Σ and V Σ
        users = _times(train, _orthonormal(items))
        items = _times(by_item, _orthonormal(users))
    sides = ((users, train), (items, by_item))
    user_line, item_line = parallel.ordered_map(lambda side: _line(*side), sides)
    return user_line, item_line


def _line(embedding: Float64s, matrix: scipy.sparse.csr_array) -> Int32s:
    return _halve(_features(embedding, np.diff(matrix.indptr)), 1 << SIMILAR_GROUP_BITS)


def _times(matrix: scipy.sparse.csr_array, vectors: Float64s) -> Float64s:
    return _row_sums(matrix.indptr, matrix.indices, vectors)


@allocating
def _row_sums(indptr: np.ndarray, indices: np.ndarray, vectors: Float64s) -> Float64s:
    sums = np.zeros((len(indptr) - 1, vectors.shape[1]))
    for row in range(len(sums)):
        for column in indices[indptr[row] : indptr[row + 1]]:
            for d in range(vectors.shape[1]):
                sums[row, d] += vectors[column, d]
    return sums


@allocating
def _dot(a: Float64s, b: Float64s) -> float:
    total = 0.0
    for t in range(len(a)):
        total += a[t] * b[t]
    return total


@allocating
def _orthonormal(vectors: Float64s) -> Float64s:
    """Gram-Schmidt on the columns. One that depends on the earlier ones becomes zero."""
    basis = vectors.T.copy()
    for d in range(len(basis)):
        before = _dot(basis[d], basis[d])
        for earlier in range(d):
            basis[d] -= _dot(basis[d], basis[earlier]) * basis[earlier]
        after = _dot(basis[d], basis[d])
        basis[d] *= 1 / np.sqrt(after) if after > 1e-20 * before else 0.0
    return basis.T.copy()


@allocating
def _features(embedding: Float64s, degrees: np.ndarray) -> Float64s:
    """Stretches the strong directions of an embedding, and adds one for the degree."""
    directions = embedding.T.copy()
    strengths = np.array([np.sqrt(_dot(direction, direction)) for direction in directions])
    weights = np.sqrt(strengths / (strengths[1] if strengths[1] else 1.0))
    weights[0] *= _FIRST_WEIGHT
    points = np.zeros((len(embedding), len(weights) + 1))
    for t in range(len(points)):
        points[t, :-1] = embedding[t] * weights
        points[t, -1] = _DEGREE_WEIGHT * np.sqrt(degrees[t])
    return points


@allocating
def _halve(points: Float64s, group: int) -> Int32s:
    """Orders points by halving them again and again across their main direction."""
    line = np.arange(len(points)).astype(np.int32)
    pending = [(0, len(points))]
    while pending:
        start, stop = pending.pop()
        if stop - start > group:
            members = line[start:stop].copy()
            line[start:stop] = members[np.argsort(_main_axis(points[members]), kind="mergesort")]
            middle = start + (stop - start + group - 1) // group // 2 * group  # whole groups
            pending.append((start, middle))
            pending.append((middle, stop))
    return line


@allocating
def _main_axis(points: Float64s) -> Float64s:
    """Returns each point's coordinate along the direction of most variance. Centres `points`."""
    mean = np.zeros(points.shape[1])
    for point in points:
        mean += point
    points -= mean / len(points)
    coordinates = np.array([_dot(point, point) for point in points])
    direction = points[np.argmax(coordinates)].copy()
    for _ in range(_POWER_STEPS):
        direction /= np.sqrt(_dot(direction, direction)) + 1e-100
        for t in range(len(points)):
            coordinates[t] = _dot(points[t], direction)
        direction[:] = 0
        for t in range(len(points)):
            for d in range(len(direction)):
                direction[d] += coordinates[t] * points[t, d]
    return coordinates
