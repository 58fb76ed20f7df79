"""`Source`, the matrix that is expanded, and the arrays in which it is stored.

The stored form is one CSR matrix, with a flag on each entry for each held-out split, and the name
of the rule if it is a later one than the paper's. Recipes hold the digest of those arrays, so their
names and types never change.
"""

import dataclasses
import functools

import numpy as np
import scipy.sparse

from movielens_fractal.config import SPLITS
from movielens_fractal.foundations import cache
from movielens_fractal.foundations.arrays import Arrays, Float32s, Int64s
from movielens_fractal.reading.events import Reading
from movielens_fractal.source import holdout

CUT, GIVEN, TWO_BY_SEED = "cut", "given", "two by seed"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Source:
    """The matrix that is expanded: P users by Q items. Its arrays are read-only.

    Attributes:
        splits: For each split, a matrix with ones at its interactions.
        user_ids: The original id of each row.
        item_ids: The original id of each column.
        ratings: For each split, the rating of each stored entry; None if the source has none.
        reading: How the rows were read, and what was dropped.
        digest: The SHA-256 of the content, whatever form it came in.
        timestamps: With `with_timestamps`, each split's int64 time of each stored entry.
        times_digest: Their SHA-256, which `digest` leaves out.
        per_user: Whether each user's own last events are held out, and not a cut or a given split.
    """

    splits: dict[str, scipy.sparse.csr_array]
    user_ids: np.ndarray
    item_ids: np.ndarray
    ratings: dict[str, Float32s] | None
    reading: Reading
    digest: str
    timestamps: dict[str, Int64s] | None = None
    times_digest: str | None = None
    per_user: bool = True

    @property
    def train(self) -> scipy.sparse.csr_array:
        return self.splits["train"]

    @property
    def validation(self) -> scipy.sparse.csr_array | None:
        return self.splits.get("validation")

    @property
    def test(self) -> scipy.sparse.csr_array:
        return self.splits["test"]

    def __repr__(self) -> str:
        users, items = self.train.shape
        return f"<Source: {users:,} users, {items:,} items, {self.train.nnz:,} train interactions>"


def stored(
    rows: Arrays, rule: str | None, user_names: np.ndarray, item_names: np.ndarray
) -> Arrays:
    """Returns the stored form of rows that are sorted by user and then by item."""
    rows = dict(rows)
    users, items = rows.pop("users"), rows.pop("items")
    starts, _ = holdout.runs(users)
    if "splits" in rows:
        rows |= _flags(rows.pop("splits"))
    if rule:
        rows["rule"] = cache.pack(rule)
    used = np.bincount(items, minlength=len(item_names)) > 0
    if "ratings" in rows:
        # One bit pattern for every NaN, and for both zeros, so that equal ratings hash equally.
        missing = np.isnan(rows["ratings"])
        rows["ratings"] = np.where(missing, np.float32("nan"), rows["ratings"] + np.float32(0))
    return {
        "indptr": np.append(starts, len(items)).astype(np.int32),
        "indices": (np.cumsum(used, dtype=np.int32) - 1)[items],
        "user_ids": cache.pack(user_names[users[starts]].tolist()),
        "item_ids": cache.pack(item_names[used].tolist()),
        **rows,
    }


def _flags(splits: np.ndarray) -> Arrays:
    masks = {f"is_{name}": splits == k for k, name in enumerate(SPLITS) if k != holdout.TRAIN}
    return {name: mask for name, mask in masks.items() if mask.any()}


def assemble(
    arrays: Arrays, digest: str, times_digest: str | None, reading: Reading, seed: int
) -> Source:
    """The inverse of `stored`. A source with no times has no flags, and they are drawn by seed."""
    user_ids, item_ids = _unpack_ids(arrays["user_ids"]), _unpack_ids(arrays["item_ids"])
    indptr, shape = arrays["indptr"], (len(user_ids), len(item_ids))
    rule = cache.unpack(arrays["rule"]) if "rule" in arrays else None
    if "is_test" not in arrays:
        arrays = arrays | _flags(holdout.by_seed(indptr, seed, rule == TWO_BY_SEED))
    held = {x: arrays[f"is_{x}"] for x in SPLITS if f"is_{x}" in arrays}
    masks = {"train": ~np.logical_or.reduce(list(held.values())), **held}
    indptrs = {x: np.searchsorted(np.flatnonzero(held[x]), indptr).astype(np.int32) for x in held}
    indptrs["train"] = functools.reduce(np.subtract, indptrs.values(), indptr)
    ratings, times = (
        {name: _frozen(arrays[kind][mask]) for name, mask in masks.items()}
        if kind in arrays
        else None
        for kind in ("ratings", "times")
    )
    splits = {x: _ones(shape, indptrs[x], arrays["indices"][mask]) for x, mask in masks.items()}
    per_user = rule not in (CUT, GIVEN)
    return Source(
        splits, user_ids, item_ids, ratings, reading, digest, times, times_digest, per_user
    )


def _unpack_ids(packed: np.ndarray) -> np.ndarray:
    names = cache.unpack(packed)
    return _frozen(np.array(names, np.int64 if isinstance(names[0], int) else object))


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def _ones(
    shape: tuple[int, int], indptr: np.ndarray, indices: np.ndarray
) -> scipy.sparse.csr_array:
    matrix = scipy.sparse.csr_array((np.ones(len(indices), np.float32), indices, indptr), shape)
    matrix.has_canonical_format = True
    for array in (matrix.data, matrix.indices, matrix.indptr):
        _frozen(array)
    return matrix
