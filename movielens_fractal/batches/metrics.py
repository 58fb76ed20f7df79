"""Hit rate, NDCG and recall, in NumPy."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from movielens_fractal.errors import Error, check_array, check_int
from movielens_fractal.foundations import caveats
from movielens_fractal.foundations.arrays import Float32s


class Metrics(NamedTuple):
    hit_rate: Float32s
    ndcg: Float32s


def metrics(
    scores: ArrayLike, item_ids: ArrayLike, k: int = 10, seen: scipy.sparse.sparray | None = None
) -> Metrics:
    """Returns HR@k and NDCG@k for each row. Average them with the rows' weights.

    The positive loses ties, and loses to or as a NaN, so a constant or broken model gets no credit.

    Args:
        scores: For sampled negatives, [users, 1 + negatives]. For all items, [users, num_items].
        item_ids: For sampled negatives, those of the batch, with the positive last; a negative
            that was drawn twice counts once. For all items, each user's positive, [users].
        k: The length of the list that a user is shown.
        seen: For all items, those to leave out of each ranking: a sparse [users, num_items]
            matrix, such as rows of `data.users`. A positive is always ranked, so with repeats,
            where users come back to items, leave this out.

    >>> mf.ncf.metrics([[0.2, 0.9, 0.5]], [[4, 5, 7]], k=2).hit_rate.tolist()
    [1.0]
    """
    k = check_int("k", k, 1)
    scores = _array("scores", scores)
    item_ids = _array("item_ids", item_ids)
    if scores.ndim != 2 or item_ids.shape not in (scores.shape, scores.shape[:1]):
        raise Error(
            "scores and item_ids must both be [users, 1 + negatives], or be [users, num_items] "
            f"and [users]; got {scores.shape} and {item_ids.shape}"
        )
    if item_ids.dtype.kind not in "iu":
        raise Error(f"item_ids must be integers, got {item_ids.dtype}")
    if item_ids.ndim == 1:
        rank = _rank_among_all(scores, item_ids, seen)
    elif seen is None:
        rank = _rank_among_sampled(scores, item_ids)
    else:
        raise Error("seen is for a ranking of all items, and not of sampled negatives")
    hit = rank < k
    return Metrics(hit.astype(np.float32), (hit / np.log2(rank + 2)).astype(np.float32))


class Ranking(NamedTuple):
    recall: Float32s
    ndcg: Float32s
    hit_rate: Float32s


def ranking(top_items: ArrayLike, truth: scipy.sparse.sparray) -> Ranking:
    """Returns recall, NDCG and hit rate at k for each user, against all their held-out items.

    A user who has none gets NaN, so average with `np.nanmean`.

    Args:
        top_items: Each user's k recommendations, the best first: [users, k]. A negative id fills a
            short list, and an item that comes twice counts once.
        truth: A sparse [users, num_items] matrix, such as rows of `data.users(..., "test")`. Each
            stored entry is a held-out item, whatever its value.

    >>> mf.metrics.ranking([[2, 0]], scipy.sparse.csr_array([[0, 1, 1]])).recall.tolist()
    [0.5]
    """
    top = _array("top_items", top_items, "; fill the short ones with -1")
    if (
        not scipy.sparse.issparse(truth)
        or (top.ndim, truth.ndim) != (2, 2)
        or len(top) != truth.shape[0]
    ):
        raise Error(
            "top_items must be [users, k], and truth a sparse [users, num_items]; "
            f"got {top.shape} and a {type(truth).__name__} of {getattr(truth, 'shape', 'no shape')}"
        )
    if top.dtype.kind not in "iu":
        raise Error(f"top_items must be item ids, not scores; got {top.dtype}")
    (users, k), width = top.shape, truth.shape[1]
    check_int("k, the width of top_items,", k, 1)
    check_int("top_items", top.max(initial=0), 0, width - 1)
    rows, items = scipy.sparse.coo_array(truth).coords
    held = np.unique(rows.astype(np.int64) * width + items)
    cells = np.where(top < 0, -1, np.arange(users)[:, None] * width + top.astype(np.int64))
    distinct, firsts = np.unique(cells, return_index=True)
    hits = np.zeros(top.shape, bool)
    hits.flat[firsts] = np.isin(distinct, held, assume_unique=True)
    sizes, gains = np.bincount(held // width, minlength=users), 1 / np.log2(np.arange(k) + 2)
    best = np.cumsum(gains)[np.minimum(sizes, k) - 1]
    figures = hits.sum(axis=1) / np.maximum(sizes, 1), hits @ gains / best, hits.any(axis=1)
    return Ranking(*(np.where(sizes > 0, x, np.nan).astype(np.float32) for x in figures))


def _array(name: str, values: Any, remedy: str = "") -> np.ndarray:
    """Takes a PyTorch tensor too: on any device, with a gradient, or in bfloat16."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        values = values.float() if values.is_floating_point() and values.itemsize < 4 else values
    return check_array(name, values, remedy)


def _rank_among_sampled(scores: np.ndarray, item_ids: np.ndarray) -> np.ndarray:
    ahead = np.where(scores[:, :-1] < scores[:, -1:], -1, item_ids[:, :-1].astype(np.int64))
    return np.count_nonzero(np.diff(np.sort(ahead), prepend=-1), axis=1)


def _rank_among_all(
    scores: np.ndarray, positives: np.ndarray, seen: scipy.sparse.sparray | None
) -> np.ndarray:
    for extreme in (positives.min(initial=0), positives.max(initial=0)):
        check_int("item_ids", extreme, 0, scores.shape[1] - 1)
    users = np.arange(len(scores))
    behind = scores < scores[users, positives][:, None]
    behind[users, positives] = True
    if seen is not None:
        seen = seen if scipy.sparse.issparse(seen) else _array("seen", seen)
        if np.shape(seen) != scores.shape:
            raise Error(f"seen must have the shape of scores, {scores.shape}, got {np.shape(seen)}")
        seen_users, seen_items = scipy.sparse.coo_array(seen).coords  # a stored 0 counts too
        behind[seen_users, seen_items] = True
        returning_users = np.unique(seen_users[seen_items == positives[seen_users]])
        if 0 < len(returning_users) < len(users):
            caveats.once(
                "some positives are in seen= and others are not. Hiding all of a user's past items "
                "but the answer makes the hit rate too high, so with repeats, leave seen= out. "
                "Without repeats, leave out the rows of weight 0, whose targets are only padding."
            )
    return scores.shape[1] - np.count_nonzero(behind, axis=1)
