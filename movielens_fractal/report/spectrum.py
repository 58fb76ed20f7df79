"""The sums and the leading singular vectors of a split, in a few passes over its users."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from movielens_fractal import parallel, randomness
from movielens_fractal.compiler import kernel
from movielens_fractal.expansion.intrinsics import prefetch
from movielens_fractal.expansion.splits import Split

Vectors = NDArray[np.float32]

RANK = 64
_WIDTH = 80  # spare vectors speed up the convergence of the others
_MAX_THREADS = 4  # each holds its own copy of the vectors
_LOOK_AHEAD = 8


class Spectrum(NamedTuple):
    row_sums: NDArray[np.int64]
    column_sums: NDArray[np.int64]
    values: NDArray[np.float64]  # each is at most the true one
    vectors: Vectors  # the right ones, [items, len(values)]


def passes(split: Split) -> int:
    """Returns how often `measure` reads the split: a small one can afford to converge."""
    return int(np.clip(6 * 10**8 // max(split.size, 1), 6, 20))


def measure(split: Split, advance: Callable[[int], object]) -> Spectrum:
    """A randomized SVD: subspace iteration on AᵀA, which never holds a vector of the users."""
    key = randomness.derive_key(0, randomness.Purpose.REPORT)
    width = min(_WIDTH, split.num_items)
    image = np.empty((split.num_items, width), np.float32)
    for start, stop in parallel.spans(0, split.num_items, 1 << 14):
        image[start:stop] = randomness.noise(key ^ start, (stop - start, width))
    row_sums = np.zeros(split.num_users, np.int64)
    for _ in range(passes(split)):
        basis = _orthonormal(image)
        del image
        image, column_sums = _gram_times(split, basis, row_sums, advance)
    squares, rotation = np.linalg.eigh((basis.T @ image).astype(np.float64))
    top = np.argsort(-squares)[:RANK]
    top = top[squares[top] > 1e-5 * squares.max()]  # the rest is rounding error
    vectors = basis @ rotation[:, top].astype(np.float32)
    return Spectrum(row_sums, column_sums, np.sqrt(squares[top]), vectors)


def _orthonormal(vectors: Vectors) -> Vectors:
    """Returns a basis of the columns' span. Two products are ten times faster than a QR."""
    pieces = (
        vectors[slice(*span)].astype(np.float64)
        for span in parallel.spans(0, len(vectors), 1 << 14)
    )
    squares, rotation = np.linalg.eigh(sum(piece.T @ piece for piece in pieces))
    kept = squares > 1e-10 * squares.max()
    return vectors @ (rotation[:, kept] / np.sqrt(squares[kept])).astype(np.float32)


def _gram_times(
    split: Split, basis: Vectors, row_sums: np.ndarray, advance: Callable[[int], object]
) -> tuple[Vectors, NDArray[np.int64]]:
    """Returns AᵀA times `basis` and the column sums, and fills in `row_sums`."""
    threads = min(parallel.cores(), _MAX_THREADS)
    images = [np.zeros_like(basis) for _ in range(threads)]
    counts = np.zeros((threads, split.num_items), np.int64)
    spans = list(split.chunks(0, split.num_users))

    def work(thread: int, batch: list[tuple[int, int]]) -> int:
        for start, stop in batch[thread::threads]:
            rows = split.rows(start, stop)
            row_sums[start:stop] = rows.sizes
            _add_rows(rows.indptr, rows.items, basis, images[thread], counts[thread])
        return sum(int(row_sums[start:stop].sum()) for start, stop in batch[thread::threads])

    for first, last in parallel.spans(0, len(spans), 32 * threads):
        tasks = [(thread, spans[first:last]) for thread in range(threads)]
        advance(sum(parallel.ordered_map(lambda task: work(*task), tasks)))
    for other in images[1:]:
        images[0] += other
    return images[0], counts.sum(axis=0)


@kernel
def _add_rows(
    indptr: np.ndarray, items: np.ndarray, basis: Vectors, image: Vectors, counts: np.ndarray
) -> None:
    width = basis.shape[1]
    total = np.empty(width, np.float32)
    for user in range(len(indptr) - 1):
        own = items[indptr[user] : indptr[user + 1]]
        total[:] = 0
        for t in range(len(own)):
            ahead = np.int64(own[min(t + _LOOK_AHEAD, len(own) - 1)]) * width
            for d in range(0, width, 16):
                prefetch(basis, ahead + d)
                prefetch(image, ahead + d)
            row = basis[own[t]]
            for d in range(width):
                total[d] += row[d]
        for item in own:
            counts[item] += 1
            row = image[item]
            for d in range(width):
                row[d] += total[d]
