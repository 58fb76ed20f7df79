"""The answers of a split: the items of some users, and some interactions."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from movielens_fractal.expansion.kernels.stretches import copy, copy_columns
from movielens_fractal.foundations import randomness, schema
from movielens_fractal.foundations.arrays import Bools, Int32s, Int64s
from movielens_fractal.foundations.schema import RATING, Carried


@functools.lru_cache(16)
def picking_key(seed: int) -> int:
    """Returns the key that picks one of a user's held-out events."""
    return randomness.derive_key(seed, randomness.Purpose.POSITIVE)


class Interactions(NamedTuple):
    """Some interactions."""

    users: Int64s
    items: Int64s
    carried: Carried


class Draft(NamedTuple):
    """The items of some users, counted but not yet written, so that they can go anywhere."""

    indptr: Int64s
    write: Callable[[np.ndarray, Carried], None]  # fills items, and whichever attributes it gets
    stretches: Int32s | None = None  # if `write` only copies these; a caller may then move them


class Rows(NamedTuple):
    """The items of some users, as in a CSR matrix."""

    users: Int64s
    indptr: Int64s
    items: np.ndarray
    carried: Carried

    @property
    def sizes(self) -> Int64s:
        return np.diff(self.indptr)

    def as_draft(self) -> Draft:
        """Returns a draft that copies these rows, each as one stretch."""
        stretches = np.zeros((len(self.users), 4), np.int32)
        stretches[:, :2], stretches[:, 2] = self.indptr[:-1, None], self.sizes

        def write(items: np.ndarray, out: Carried) -> None:
            copy(stretches, self.items, items, None)
            copy_columns(stretches, self.carried, out, None)

        return Draft(self.indptr, write, stretches)

    def as_matrix(self, width: int) -> scipy.sparse.csr_array:
        """Returns the rows for SciPy, with their ratings or else ones."""
        values = self.carried.get(RATING)
        if values is None:
            values = np.ones(len(self.items), np.float32)
        indptr = self.indptr
        if len(self.items) < 2**31:
            indptr = indptr.astype(self.items.dtype)  # or SciPy would widen the items to match
        return scipy.sparse.csr_array((values, self.items, indptr), (len(self.users), width))

    def pick(self, seed: int) -> Int64s:
        """Returns the index in `items` of one seeded item of each user who has any."""
        return self.indptr[:-1] + randomness.choices(picking_key(seed), self.users, self.sizes)

    def select(self, kept: Bools) -> "Rows":
        """Returns the same users with only some of the interactions."""
        return self.take(np.append(0, np.cumsum(kept))[self.indptr], kept)

    def take(self, indptr: Int64s, which: np.ndarray) -> "Rows":
        return Rows(self.users, indptr, self.items[which], schema.taken(self.carried, which))

    def distinct(self) -> "Rows":
        """Keeps the last of each user's interactions with an item."""
        owners = np.repeat(np.arange(len(self.users)), self.sizes)
        pairs = owners * (int(self.items.max(initial=0)) + 1) + self.items
        order, kept = np.argsort(pairs, kind="stable"), np.ones(len(pairs), bool)
        kept[order[:-1]] = np.diff(pairs[order]) != 0
        return self.select(kept)

    def followed_by(self, later: "Rows") -> "Rows":
        """Returns each user's interactions here, and then those of `later`."""
        at = np.repeat(self.indptr[1:], later.sizes)
        carried = {name: np.insert(x, at, later.carried[name]) for name, x in self.carried.items()}
        items = np.insert(self.items, at, later.items)
        return Rows(self.users, self.indptr + later.indptr, items, carried)
