"""The rules that hold out each user's own last interactions. `cuts.py` has the other kind."""

import numpy as np

from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.arrays import Int64s

# A rule gives each row its split, as its place in `config.SPLITS`.
TRAIN, VALIDATION, TEST, GAP = range(4)


def runs(values: np.ndarray) -> tuple[Int64s, Int64s]:
    """Returns where each run of equal values starts, and its length."""
    starts = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1]]))
    return starts, np.diff(starts, append=len(values))


def by_last_time(users: np.ndarray, times: np.ndarray, with_validation: bool) -> np.ndarray:
    """The paper's rule: test is a user's rows at their last time. A user's rows are together."""
    (starts, sizes), splits = runs(users), np.full(len(users), TRAIN, np.int8)
    splits[times == np.repeat(np.maximum.reduceat(times, starts), sizes)] = TEST
    if with_validation:
        earlier = np.where(splits == TEST, times.min(), times)
        last = earlier == np.repeat(np.maximum.reduceat(earlier, starts), sizes)
        splits[last & (splits == TRAIN)] = VALIDATION
    return splits


def by_seed(indptr: np.ndarray, seed: int, with_validation: bool) -> np.ndarray:
    """For a source with no times: one interaction for each held-out split, while one is left."""
    sizes, splits = np.diff(indptr), np.full(indptr[-1], TRAIN, np.int8)
    users, key = np.arange(len(sizes)), randomness.derive_key(seed, randomness.Purpose.HOLD_OUT)
    test = randomness.choices(key, users, sizes)
    splits[(indptr[:-1] + test)[sizes > 1]] = TEST
    if with_validation:
        other = randomness.choices(randomness.derive_key(key), users, sizes - 1)
        splits[(indptr[:-1] + other + (other >= test))[sizes > 2]] = VALIDATION
    return splits
