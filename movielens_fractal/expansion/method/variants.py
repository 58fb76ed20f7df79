"""The long tail: into how many items each of the source's is multiplied.

A service that gains users keeps its bestsellers, and gains rare items. So an item that d source
users have in train becomes T / d variants, with T such that all add up to the items wanted. It has
at least one, and no more than the copies of those users.
"""

import bisect

import numpy as np

from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.arrays import Int64s

_MOST_VARIANTS = 2**31 - 1


def counts(degrees: Int64s, rows: int, num_items: int, seed: int) -> Int64s:
    """Returns how many variants each item has.

    It rounds T down, then gives one more variant to random items until the total is `num_items`.
    """
    distinct, times = np.unique(degrees, return_counts=True)

    def at(t: int, d: Int64s) -> Int64s:
        return np.clip(t // d, 1, np.minimum(rows * d, _MOST_VARIANTS))

    every_t = range(int(distinct[-1]) * min(rows * int(distinct[-1]), _MOST_VARIANTS) + 1)
    t = bisect.bisect_right(every_t, num_items, key=lambda t: int(at(t, distinct) @ times)) - 1
    variants = at(t, degrees)
    rising = np.flatnonzero(at(t + 1, degrees) > variants)
    key = randomness.derive_key(seed, randomness.Purpose.SPARE_VARIANTS)
    variants[rising[randomness.sample(key, len(rising), num_items - int(variants.sum()))]] += 1
    return variants
