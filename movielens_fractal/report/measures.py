"""Single numbers that say how skewed, how learnable and how repetitive a data set is."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from movielens_fractal.expansion.listing.split import Listing
from movielens_fractal.expansion.method import algorithm3_reduction
from movielens_fractal.foundations import parallel, randomness
from movielens_fractal.foundations.arrays import Int64s
from movielens_fractal.foundations.randomness import Purpose, derive_key
from movielens_fractal.report.spectrum import Spectrum

NEGATIVES = 999
_EVALUATED_USERS = 10_000
_SCORES, _SCORES_AT_ONCE = 2 * 10**9, 1 << 25  # of a user and an item
_ENERGY_INTERACTIONS = 10**7


class Task(NamedTuple):
    """Ranking each user's test items, given their known ones."""

    known: Listing
    test: Listing
    hides_known: bool  # not with repeats, where the answer is often among the known items


def gini(counts: np.ndarray) -> float:
    """Returns 0 if all counts are equal, and nearly 1 if one holds everything."""
    shares = np.cumsum(np.sort(counts)) / counts.sum()
    return float(1 + (1 - 2 * shares.sum()) / len(counts))


def hit_rates(task: Task, spectrum: Spectrum) -> dict[str, float | None]:
    """Returns HR@10 of most-popular and of the truncated SVD, by the rules of `ncf.hit_rate`."""
    known, test, hides_known = task
    key = derive_key(0, Purpose.REPORT, 1)
    users = randomness.sample(
        key, known.shape.num_users, min(known.shape.num_users, _EVALUATED_USERS)
    )

    def hits_of(span: tuple[int, int]) -> list[list[bool]]:
        seen, held = known.rows_of(users[slice(*span)]), test.rows_of(users[slice(*span)])
        outcomes, picks = [], held.pick(0)
        for k in np.flatnonzero(held.sizes):
            past, later = (x.items[x.indptr[k] : x.indptr[k + 1]] for x in (seen, held))
            taken = np.union1d(past, later) if hides_known else later
            if len(taken) < known.shape.num_items:
                negatives = _negatives(derive_key(key, seen.users[k]), taken, known.shape.num_items)
                items = np.append(negatives, held.items[picks[k]])
                taste = spectrum.vectors[past].sum(axis=0)
                scores = spectrum.column_sums[items], spectrum.vectors[items] @ taste
                outcomes.append([int(np.count_nonzero(x[:-1] >= x[-1])) < 10 for x in scores])
        return outcomes

    hits = [
        x
        for part in parallel.ordered_map(hits_of, parallel.spans(0, len(users), 100))
        for x in part
    ]
    popular, svd = np.mean(hits, axis=0).tolist() if hits else (None, None)
    return {"hit_rate_popular": popular, "hit_rate_svd": svd, "evaluated_users": len(hits)}


def recalls(task: Task, spectrum: Spectrum, k: int) -> dict[str, float | None]:
    """Returns the recall at k of most-popular and of the truncated SVD, among all items."""
    known, test, hides_known = task
    count = min(known.shape.num_users, _EVALUATED_USERS, _SCORES // known.shape.num_items)
    users = randomness.sample(derive_key(0, Purpose.REPORT, 4), known.shape.num_users, count)
    users = users[test.rows_of(users).sizes > 0]
    popularity, by_user = spectrum.column_sums.astype(np.float32), []
    for span in parallel.spans(0, len(users), max(1, _SCORES_AT_ONCE // known.shape.num_items)):
        seen, held = (part.rows_of(users[slice(*span)]) for part in (known, test))
        pasts, laters = (np.split(x.items, x.indptr[1:-1]) for x in (seen, held))
        tastes = np.array([spectrum.vectors[past].sum(axis=0) for past in pasts])
        for scores, past, later in zip(tastes @ spectrum.vectors.T, pasts, laters, strict=True):
            hidden = past if hides_known else past[:0]
            by_user.append([_recall(x, hidden, later, k) for x in (popularity, scores)])
    popular, svd = np.mean(by_user, axis=0).tolist() if by_user else (None, None)
    return {
        "recall_popular": popular,
        "recall_svd": svd,
        "recall_k": k,
        "ranked_users": len(by_user),
    }


def _recall(scores: np.ndarray, hidden: np.ndarray, held: np.ndarray, k: int) -> float:
    """Returns the share of `held` among the top k of all items but `hidden`. They lose ties."""
    hidden_scores, hits = scores[hidden], 0
    for score in np.sort(scores[held])[::-1]:
        if np.count_nonzero(scores >= score) - np.count_nonzero(hidden_scores >= score) > k:
            break
        hits += 1
    return hits / len(held)


def _negatives(key: int, taken: np.ndarray, num_items: int) -> Int64s:
    """Returns the distinct items among `NEGATIVES` uniform draws from those not taken."""
    nth_free = np.unique(randomness.choices(key, np.arange(NEGATIVES), num_items - len(taken)))
    free_before = np.sort(taken) - np.arange(len(taken))
    return nth_free + np.searchsorted(free_before, nth_free, side="right")


def kronecker_energy(split: Listing) -> dict[str, float | None]:
    """Returns the share of the squared norm that the nearest single Kronecker product holds.

    That is the top squared singular value of the matrix with one row for each flattened block.
    A large split is measured on the same sampled rows of each block.
    """
    count = min(split.shape.height, max(1, split.shape.height * _ENERGY_INTERACTIONS // split.size))
    sample = randomness.sample(derive_key(0, Purpose.REPORT, 2), split.shape.height, count)
    blocks, cells = [], []
    for i in range(split.shape.m):
        for span in parallel.spans(0, count, 4096):
            rows = split.rows_of(i * split.shape.height + np.sort(sample)[slice(*span)])
            j, columns = np.divmod(rows.items, split.shape.width)
            blocks.append(i * split.shape.n + j)
            cells.append(
                np.repeat(rows.users % split.shape.height, rows.sizes) * split.shape.width + columns
            )
    places = [np.unique(np.concatenate(x), return_inverse=True)[1] for x in (blocks, cells)]
    energy = None
    if size := len(places[0]):
        flattened = scipy.sparse.csr_array((np.ones(size), places))
        energy = float(algorithm3_reduction.leading_triplets(flattened, 1).s[0] ** 2 / size)
    return {"kronecker_energy": energy, "kronecker_energy_row_share": count / split.shape.height}
