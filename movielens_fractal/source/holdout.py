"""The rules that say which interactions are held out. Each returns a mask for each such split."""

import numpy as np

from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.arrays import Bools, Int64s

SPLITS = ("train", "test")

Masks = dict[str, Bools]


def runs(values: np.ndarray) -> tuple[Int64s, Int64s]:
    """Returns where each run of equal values starts, and its length."""
    starts = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1]]))
    return starts, np.diff(starts, append=len(values))


def by_last_time(users: np.ndarray, times: np.ndarray) -> Masks:
    """The paper's rule: a user's rows at their last time. A user's rows must be together."""
    starts, sizes = runs(users)
    return {"test": times == np.repeat(np.maximum.reduceat(times, starts), sizes)}


def by_seed(indptr: np.ndarray, seed: int) -> Masks:
    """For a source with no times: one interaction of each user who has two or more."""
    sizes = np.diff(indptr)
    users = np.flatnonzero(sizes > 1)
    key = randomness.derive_key(seed, randomness.Purpose.HOLD_OUT)
    is_test = np.zeros(indptr[-1], bool)
    is_test[indptr[users] + randomness.choices(key, users, sizes[users])] = True
    return {"test": is_test}
