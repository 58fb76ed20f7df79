"""The sums and the leading singular vectors of a split, in about two passes over its users."""

import queue
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import uint64 as u64

from movielens_fractal.expansion.kernels import list_users
from movielens_fractal.expansion.listing import chunking
from movielens_fractal.expansion.listing.split import Listing
from movielens_fractal.foundations import parallel, randomness
from movielens_fractal.foundations.arrays import Float32s, Float64s, Int64s, aligned
from movielens_fractal.foundations.compiler import inline, kernel
from movielens_fractal.foundations.intrinsics import add_row, prefetch

RANK = 64
_WIDTH = 80  # spare vectors speed up the convergence of the others
_MAX_THREADS = 4  # each holds its own copy of the vectors
_LOOK_AHEAD = 8
_BATCH = 16  # chunks of users that a thread multiplies together
_STRIPE = 1 << 14  # items, unless a block is wider
# The share of a large split's users in each step. The early steps only have to find the right
# directions roughly, and samples do that as well as the whole.
_SHARES = (32,) * 6 + (16,) * 2 + (8, 5, 1)
_LEAST_SAMPLE = 1 << 24  # interactions, in the first step


class Spectrum(NamedTuple):
    row_sums: Int64s
    column_sums: Int64s
    values: Float64s  # each is at most the true one
    vectors: Float32s  # the right ones, [items, len(values)]


def strides(split: Listing) -> list[int]:
    """Returns n for each step, which takes every n-th chunk. A small split has more steps."""
    most = split.size / _LEAST_SAMPLE / _SHARES[0]
    sampled = [int(np.clip(share * most, 1, share)) for share in _SHARES]
    return sampled + [1] * 9 if most < 1 / 32 else sampled


def measure(split: Listing, advance: Callable[[int], object]) -> Spectrum:
    """A randomized SVD: subspace iteration on AᵀA, which never holds a vector of the users."""
    key = randomness.derive_key(0, randomness.Purpose.REPORT)
    image = np.empty((split.shape.num_items, _WIDTH), np.float32)
    for start, stop in parallel.spans(0, split.shape.num_items, 1 << 14):
        image[start:stop] = randomness.noise(key ^ start, (stop - start, _WIDTH))
    spans = list(chunking.chunks(split, 0, split.shape.num_users))
    rough = split.shape.num_items > 1 << 17
    for step, stride in enumerate(strides(split)):
        basis = np.matmul(
            image, _whitening(_inner_products(image, image, rough)), out=_aligned(len(image))
        )
        del image
        image, row_sums, column_sums = _gram_times(
            split, spans[step % stride :: stride], basis, advance
        )
    # Nyström's estimate gets half a step more out of the last product than Rayleigh's would.
    factor = image @ _whitening(_inner_products(basis, image))
    squares, rotation = np.linalg.eigh(_inner_products(factor, factor))
    top = np.argsort(-squares)[:RANK]
    top = top[squares[top] > 1e-5 * squares.max()]  # the rest is rounding error
    values = np.sqrt(squares[top])
    return Spectrum(
        row_sums, column_sums, values, factor @ (rotation[:, top] / values).astype(np.float32)
    )


def _aligned(count: int) -> Float32s:
    """Returns zeros in which each vector fills five cache lines, and does not straddle six."""
    vectors = aligned((count, _WIDTH), np.float32)
    vectors.fill(0)
    return vectors


def _inner_products(left: Float32s, right: Float32s, rough: bool = False) -> Float64s:
    pieces = (slice(*span) for span in parallel.spans(0, len(left), 1 << 12))
    kind = "f4" if rough else "f8"
    return np.sum([np.matmul(left[at].T, right[at], dtype=kind) for at in pieces], 0, np.float64)


def _whitening(products: Float64s) -> Float32s:
    """Returns what makes vectors with these inner products orthonormal, far faster than QR."""
    squares, rotation = np.linalg.eigh(products)
    kept = squares > 1e-10 * squares.max()
    return (rotation * kept / np.sqrt(np.where(kept, squares, 1))).astype(np.float32)


def _gram_times(
    split: Listing, spans: list[tuple[int, int]], basis: Float32s, advance: Callable[[int], object]
) -> tuple[Float32s, Int64s, Int64s]:
    """Returns AᵀA times `basis`, the row sums and the column sums, where A has only some users."""
    threads = min(parallel.at_once(), _MAX_THREADS)
    images = [_aligned(len(basis)) for _ in range(threads)]
    row_sums = np.zeros(split.shape.num_users, np.int64)
    counts = np.zeros((threads, len(basis)), np.int64)
    stripe = split.shape.width * max(1, _STRIPE // split.shape.width)
    tasks = queue.SimpleQueue[list]()
    batch = min(_BATCH, -(-len(spans) // threads))
    for span in parallel.spans(0, len(spans), batch):
        tasks.put(spans[slice(*span)])

    def work(thread: int) -> int:
        try:
            rows = [split.rows(*span) for span in tasks.get_nowait()]
        except queue.Empty:
            return 0
        users, sizes, items = map(
            np.concatenate, zip(*((x.users, x.sizes, x.items) for x in rows), strict=True)
        )
        row_sums[users], indptr = sizes, np.append(0, np.cumsum(sizes))
        totals = np.zeros((len(sizes), basis.shape[1]), np.float32)
        _multiply(indptr[:-1].copy(), indptr[1:], items, stripe, totals, basis, False)
        _multiply(indptr[:-1].copy(), indptr[1:], items, stripe, totals, images[thread], True)
        list_users.tally(items, counts[thread])
        return len(items)

    while not tasks.empty():
        advance(sum(parallel.ordered_map(work, range(threads))))
    for other in images[1:]:
        images[0] += other
    return images[0], row_sums, counts.sum(axis=0)


@kernel
def _multiply(
    cursors: np.ndarray,
    ends: np.ndarray,
    items: np.ndarray,
    stripe: int,
    left: Float32s,
    right: Float32s,
    back: bool,
) -> None:
    """Adds A times `right` to `left`, or with `back`, Aᵀ times `left` to `right`.

    It goes through a stripe of block columns at a time, whose vectors then stay in the cache.
    """
    for end in range(stripe, len(right) + stripe, stripe):
        for user in range(len(cursors)):
            t, last = cursors[user], ends[user]
            prefetch(items, cursors[min(user + 2 * _LOOK_AHEAD, len(cursors) - 1)])
            if user + 1 < len(cursors):
                for ahead in items[cursors[user + 1] : ends[user + 1]][:_LOOK_AHEAD]:
                    _prefetch_row(right, ahead)
            while t < last and items[u64(t)] < end:
                if t + _LOOK_AHEAD < last and items[u64(t + _LOOK_AHEAD)] < end:
                    _prefetch_row(right, items[u64(t + _LOOK_AHEAD)])
                if back:
                    add_row(right, items[u64(t)], left, user, _WIDTH)
                else:
                    add_row(left, user, right, items[u64(t)], _WIDTH)
                t += 1
            cursors[user] = t


@inline
def _prefetch_row(vectors: Float32s, row: int) -> None:
    for d in range(0, _WIDTH, 16):
        prefetch(vectors, row * _WIDTH + d)
