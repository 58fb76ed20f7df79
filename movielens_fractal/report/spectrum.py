"""The sums and the leading singular vectors of a split, in a few passes over its users."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from movielens_fractal.expansion.splits import Split
from movielens_fractal.foundations import parallel, randomness
from movielens_fractal.foundations.compiler import allocating
from movielens_fractal.foundations.intrinsics import prefetch

Vectors = NDArray[np.float32]

RANK = 64
_WIDTH = 80  # spare vectors speed up the convergence of the others
_MAX_THREADS = 4  # each holds its own copy of the vectors
_LOOK_AHEAD = 8
_BATCH = 32  # chunks of users that a thread multiplies together
_STRIPE = 1 << 14  # items, unless a block is wider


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

    stripe = split.width * max(1, _STRIPE // split.width)

    def work(thread: int, first: int) -> int:
        if not (own := spans[first + thread * _BATCH :][:_BATCH]):
            return 0
        rows = [split.rows(*span) for span in own]
        sizes = row_sums[own[0][0] : own[-1][1]] = np.concatenate([x.sizes for x in rows])
        indptr, items = np.append(0, np.cumsum(sizes)), np.concatenate([x.items for x in rows])
        totals = np.zeros((len(sizes), basis.shape[1]), np.float32)
        _multiply(indptr, items, stripe, totals, basis, False)
        _multiply(indptr, items, stripe, totals, images[thread], True)
        counts[thread] += np.bincount(items, minlength=split.num_items)
        return len(items)

    for first in range(0, len(spans), _BATCH * threads):
        advance(sum(parallel.ordered_map(functools.partial(work, first=first), range(threads))))
    for other in images[1:]:
        images[0] += other
    return images[0], counts.sum(axis=0)


@allocating
def _multiply(
    indptr: np.ndarray, items: np.ndarray, stripe: int, left: Vectors, right: Vectors, back: bool
) -> None:
    """Adds A times `right` to `left`, or with `back`, Aᵀ times `left` to `right`.

    It goes through a stripe of block columns at a time, whose vectors then stay in the cache.
    """
    cursors, width = indptr[:-1].copy(), left.shape[1]
    for end in range(stripe, len(right) + stripe, stripe):
        for user in range(len(cursors)):
            t, total = cursors[user], left[user]
            while t < indptr[user + 1] and items[t] < end:
                ahead = np.int64(items[min(t + _LOOK_AHEAD, indptr[user + 1] - 1)]) * width
                for d in range(0, width, 16):
                    prefetch(right, ahead + d)
                row = right[items[t]]
                if back:
                    for d in range(width):
                        row[d] += total[d]
                else:
                    for d in range(width):
                        total[d] += row[d]
                t += 1
            cursors[user] = t
