"""The items that a source has not seen yet: how many more users would bring, and their sizes.

The items that one or two users have tell of those, as rare species do in a sample of animals. The
platform's `pow` and `log` decide nothing here, as their last bits differ between machines.
"""

import decimal
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from movielens_fractal.foundations.arrays import Float64s, Int64s

_HALVINGS = 44  # of the exponent's range, which is then known to eleven digits


class RareItems(NamedTuple):
    """How many of a source's items have one user in train, and how many have two."""

    once: int
    twice: int

    @classmethod
    def among(cls, degrees: Int64s) -> "RareItems":
        """`degrees` has each item's users in train."""
        return cls(int(np.count_nonzero(degrees == 1)), int(np.count_nonzero(degrees == 2)))

    def unseen(self, times: int | Fraction) -> int:
        """Returns how many new items come with `times` the users."""
        with decimal.localcontext(decimal.Context(prec=40)):
            exponent = 1 - decimal.Decimal(2 * self.twice) / (self.once + 1)
            logarithm = (decimal.Decimal(times.numerator) / times.denominator).ln()
            for_each = ((exponent * logarithm).exp() - 1) / exponent if exponent else logarithm
            return round(self.once * for_each)


def sizes(once: int, count: int, times: int | Fraction) -> Int64s:
    """Returns rows of a size and how many of `count` new items have it, largest first.

    A size is an item's users in train. They are the quantiles of a power law from 1 to `times`, and
    add up to about the pairs that Good and Turing give to the unseen, or to one each.
    """
    if not count:
        return np.empty((0, 2), np.int64)
    law = np.cumsum(_power_law(math.ceil(times), max(float((times - 1) * once / count), 1)))
    how_many = np.diff(np.floor(law / law[-1] * count + 0.5).astype(np.int64), prepend=0)
    places = np.flatnonzero(how_many)[::-1]
    return np.column_stack([places + 1, how_many[places]])


def _power_law(largest: int, mean: float) -> Float64s:
    """Returns weights size ** -a of the sizes from 1, with the a in [-20, 44] nearest to a mean.

    It bisects, and a step of half the length is a square root, which every machine rounds alike.
    The sums run in order for the same reason.
    """
    size = np.arange(1.0, largest + 1)
    fourth = np.square(np.square(size))
    sixteenth = np.square(np.square(fourth))
    weights, step = sixteenth * fourth, 1 / np.square(sixteenth)
    for _ in range(_HALVINGS):
        steeper = weights * step
        if np.cumsum(steeper * size)[-1] >= mean * np.cumsum(steeper)[-1]:
            weights = steeper
        step = np.sqrt(step)
    return weights
