"""Step 1 of the method: binarize, and hold out each user's last interactions."""

import dataclasses
import functools

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from movielens_fractal.config import Config
from movielens_fractal.errors import Error
from movielens_fractal.foundations import cache, randomness
from movielens_fractal.reading.events import Events, Reading

SPLITS = ("train", "test")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Source:
    """The matrix that is expanded: P users by Q items. Its arrays are read-only.

    Attributes:
        train: Ones at the train interactions.
        test: Ones at the held-out interactions.
        user_ids: The original id of each row.
        item_ids: The original id of each column.
        ratings: For each split, the rating of each stored entry; None if the source has none.
        reading: How the rows were read, and what was dropped.
        digest: The SHA-256 of the content, whatever form it came in.
        timestamps: With `with_timestamps`, each split's int64 time of each stored entry.
        times_digest: Their SHA-256, which `digest` leaves out.
    """

    train: scipy.sparse.csr_array
    test: scipy.sparse.csr_array
    user_ids: np.ndarray
    item_ids: np.ndarray
    ratings: dict[str, NDArray[np.float32]] | None
    reading: Reading
    digest: str
    timestamps: dict[str, NDArray[np.int64]] | None = None
    times_digest: str | None = None

    def __repr__(self) -> str:
        users, items = self.train.shape
        return f"<Source: {users:,} users, {items:,} items, {self.train.nnz:,} train interactions>"


def split(events: Events, config: Config, label: str) -> cache.Arrays:
    """Returns the stored form of a source: one CSR matrix, with a flag on each test entry.

    Without timestamps there are no flags; `assemble` then draws them by seed. The entries' "times"
    are there only if the config asks for them.
    """
    dropped, min_rating = events.reading.dropped, config.min_rating
    width = len(events.items.names)
    rows: cache.Arrays = {"pairs": events.users.codes.astype(np.int64) * width + events.items.codes}
    if events.ratings is not None:
        rows["ratings"] = events.ratings
    if events.times is not None:
        rows["times"] = events.times
    elif config.with_timestamps:
        raise Error(
            f"with_timestamps is set, but no column of {label} holds the time of its events. "
            "If one does, name it with columns='timestamp=NAME'."
        )

    if min_rating is not None:
        if events.ratings is None:
            raise Error(f"min_rating is set, but {label} has no rating column; see columns=")
        unrated, low = np.isnan(events.ratings), events.ratings < np.float32(min_rating)
        dropped["rows with no rating"] = int(unrated.sum())
        dropped["rows below min_rating"] = int(low.sum())
        rows = _select(rows, ~(unrated | low))
        if not len(rows["pairs"]):
            raise Error(f"{label}: no rating is at least min_rating={min_rating:g}")

    count = len(rows["pairs"])
    rows = _latest_of_each_pair(_select(rows, np.argsort(rows["pairs"])))
    dropped["repeats of a user and item"] = count - len(rows["pairs"])
    rows["users"], rows["items"] = (x.astype(np.int32) for x in np.divmod(rows.pop("pairs"), width))

    starts, sizes = _runs(rows["users"])
    if min_rating is not None:
        dropped["users with no rating of min_rating"] = len(events.users.names) - len(starts)
    if (times := rows.pop("times", None)) is not None:
        last = np.maximum.reduceat(times, starts)
        stays = np.minimum.reduceat(times, starts) < last
        dropped["users with fewer than two distinct timestamps"] = int((~stays).sum())
        dropped["rows of those users"] = int(sizes[~stays].sum())
        if not stays.any():
            raise Error(
                f"{label}: no user has two distinct timestamps, so nothing is left to train on. "
                "To hold out by seed instead, pass columns='timestamp='."
            )
        rows["is_test"] = times == np.repeat(last, sizes)
        rows |= {"times": times} if config.with_timestamps else {}
        if not stays.all():
            rows = _select(rows, np.repeat(stays, sizes))
        starts, sizes = _runs(rows["users"])
    elif sizes.max() < 2:
        raise Error(f"{label}: no user has two interactions. Is this a file of ratings?")
    else:
        events.reading.notes.append(
            "no timestamps: one seeded interaction of each user who has two or more is held out"
        )

    used = np.bincount(rows["items"], minlength=width) > 0
    dropped["items that only dropped rows name"] = int((~used).sum())
    if "ratings" in rows:
        # One bit pattern for every NaN, and for both zeros, so that equal ratings hash equally.
        missing = np.isnan(rows["ratings"])
        rows["ratings"] = np.where(missing, np.float32("nan"), rows["ratings"] + np.float32(0))
    return {
        "indptr": np.append(starts, len(rows["items"])).astype(np.int32),
        "indices": (np.cumsum(used, dtype=np.int32) - 1)[rows.pop("items")],
        "user_ids": _pack_ids(events.users.names[rows.pop("users")[starts]]),
        "item_ids": _pack_ids(events.items.names[used]),
        **rows,
    }


def _select(rows: cache.Arrays, which: np.ndarray) -> cache.Arrays:
    return {name: column[which] for name, column in rows.items()}


def _runs(values: np.ndarray) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Returns where each run of equal values starts, and its length."""
    starts = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1]]))
    return starts, np.diff(starts, append=len(values))


def _latest_of_each_pair(rows: cache.Arrays) -> cache.Arrays:
    """Merges sorted repeats. Among equally late ones the highest rating wins, in any row order."""
    starts, sizes = _runs(rows["pairs"])
    if len(starts) == len(rows["pairs"]):
        return rows
    merged = {"pairs": rows["pairs"][starts]}
    ratings = rows.get("ratings")
    if "times" in rows:
        merged["times"] = np.maximum.reduceat(rows["times"], starts)
        if ratings is not None:
            is_latest = rows["times"] == np.repeat(merged["times"], sizes)
            ratings = np.where(is_latest, ratings, np.float32("nan"))
    if ratings is not None:
        merged["ratings"] = np.fmax.reduceat(ratings, starts)
    return merged


def _pack_ids(names: np.ndarray) -> np.ndarray:
    return cache.pack(names.tolist())


def _unpack_ids(packed: np.ndarray) -> np.ndarray:
    names = cache.unpack(packed)
    return _frozen(np.array(names, np.int64 if isinstance(names[0], int) else object))


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def assemble(
    stored: cache.Arrays, digest: str, times_digest: str | None, reading: Reading, seed: int
) -> Source:
    """Returns the `Source` of what `split` stored."""
    user_ids, item_ids = _unpack_ids(stored["user_ids"]), _unpack_ids(stored["item_ids"])
    indptr = stored["indptr"]
    is_test = stored["is_test"] if "is_test" in stored else _hold_out(indptr, seed)
    test_indptr = np.searchsorted(np.flatnonzero(is_test), indptr).astype(np.int32)
    masks = {"train": ~is_test, "test": is_test}
    matrix = functools.partial(_ones, (len(user_ids), len(item_ids)))
    ratings, times = (
        {name: _frozen(stored[kind][mask]) for name, mask in masks.items()}
        if kind in stored
        else None
        for kind in ("ratings", "times")
    )
    return Source(
        train=matrix(indptr - test_indptr, stored["indices"][masks["train"]]),
        test=matrix(test_indptr, stored["indices"][masks["test"]]),
        user_ids=user_ids,
        item_ids=item_ids,
        ratings=ratings,
        reading=reading,
        digest=digest,
        timestamps=times,
        times_digest=times_digest,
    )


def _ones(
    shape: tuple[int, int], indptr: np.ndarray, indices: np.ndarray
) -> scipy.sparse.csr_array:
    matrix = scipy.sparse.csr_array((np.ones(len(indices), np.float32), indices, indptr), shape)
    matrix.has_canonical_format = True
    for array in (matrix.data, matrix.indices, matrix.indptr):
        _frozen(array)
    return matrix


def _hold_out(indptr: np.ndarray, seed: int) -> NDArray[np.bool_]:
    sizes = np.diff(indptr)
    users = np.flatnonzero(sizes > 1)
    key = randomness.derive_key(seed, randomness.Purpose.HOLD_OUT)
    is_test = np.zeros(indptr[-1], bool)
    is_test[indptr[users] + randomness.choices(key, users, sizes[users])] = True
    return is_test
