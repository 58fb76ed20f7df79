"""The long tail's chooser of items: a hash of the user and the source item picks a variant."""

from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32

from movielens_fractal.expansion.kernels import copies
from movielens_fractal.foundations.arrays import Int64s, Integer
from movielens_fractal.foundations.compiler import implements
from movielens_fractal.foundations.randomness import absorb, below, hashed


class Variants(NamedTuple):
    """An entry's mark is its source item."""

    spans: Int64s  # as in `copies.Catalogue`
    height: int  # the source's users
    key: int


@implements(copies.item_of, Variants)
def _item_of(chooser: Variants, copy: Integer, row: Integer, mark: Integer) -> np.int32:
    """A user has the same variant in every split, and each time that they come back to it."""
    user_key = hashed(chooser.key, np.int64(copy) * chooser.height + row)
    span = chooser.spans[u32(mark)]
    return np.int32(u32(span >> 32) + u32(below(absorb(user_key, mark), u32(span))))
