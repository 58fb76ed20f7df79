"""What each user adds to each cell of a table, and the totals that show none of them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy import uint32 as u32

from movielens_fractal.foundations.arrays import Float64s, Int32s, Int64s
from movielens_fractal.foundations.compiler import allocating

FEWEST_USERS = 10  # behind any figure
_MOST_HIDDEN = 0.1
_ONES = np.empty(0)


class Shares(NamedTuple):
    """A CSR matrix of users by cells, in which a user has a cell at most once."""

    indptr: Int64s
    cells: Int32s
    amounts: Float64s
    num_cells: int

    @classmethod
    def of(
        cls, indptr: np.ndarray, cells: np.ndarray, num_cells: int, amounts: Float64s = _ONES
    ) -> "Shares":
        """Adds up each user's amounts, which are 1 by default. The cell -1 is left out."""
        narrow = np.require(cells, np.int32, "W")
        return cls(*_added_up(indptr.astype(np.int64), narrow, amounts, num_cells), num_cells)

    @classmethod
    def one_each(cls, cells: np.ndarray, num_cells: int, amounts: np.ndarray) -> "Shares":
        """User k has `amounts[k]` in `cells[k]`."""
        return cls.of(np.arange(len(cells) + 1), cells, num_cells, amounts.astype(np.float64))

    def regrouped(self, groups: np.ndarray, num_groups: int) -> "Shares":
        """Returns the shares of wider cells. `groups` has that of each cell, or -1."""
        return Shares.of(self.indptr, groups.astype(np.int32)[self.cells], num_groups, self.amounts)

    def crowds(self) -> Int64s:
        """Returns how many users each cell has."""
        return np.bincount(self.cells, minlength=self.num_cells)

    def totals(self) -> Float64s:
        """Returns each cell's sum, by the first two rules."""
        return _capped_sums(self.cells, self.amounts, self.num_cells)

    def narrowest(self, grids: Iterable[np.ndarray]) -> tuple[int, Float64s] | None:
        """Returns the first grid that hides under a tenth of the shares, by place, and its totals.

        A grid has the wider cell of each cell. A user's say in the choice is capped too.
        """
        sizes = np.diff(self.indptr)
        says = np.minimum(cap_among(sizes) / np.maximum(sizes, 1), 1)
        crowds = np.bincount(self.cells, np.repeat(says, sizes), self.num_cells)
        for place, grid in enumerate(grids):
            totals = self.regrouped(grid, int(grid.max()) + 1).totals()
            if crowds[totals[grid] == 0].sum() < _MOST_HIDDEN * crowds.sum():
                return place, totals
        return None


def cap_among(amounts: np.ndarray) -> float:
    """Returns the most that one user counts for, given an amount for each."""
    return 2 * float(np.partition(amounts, -3)[-3])


def two_digits(value: Any) -> Any:
    """Rounds a number, or nested lists of them, to two significant digits."""
    if np.ndim(value):
        return [two_digits(x) for x in value]
    rounded = float(f"{float(f'{value:.9g}'):.2g}")  # the order of a sum must not tip a half
    return int(rounded) if rounded % 1 == 0 else rounded


@allocating
def _added_up(
    indptr: Int64s, cells: Int32s, amounts: Float64s, num_cells: int
) -> tuple[Int64s, Int32s, Float64s]:
    starts, count = np.zeros(len(indptr), np.int64), 0
    distinct, sums = np.empty(len(cells), np.int32), np.empty(len(cells))
    latest = np.full(num_cells, -1, np.int32)  # where each cell was last written
    for user in range(len(indptr) - 1):
        for t in range(indptr[user], indptr[user + 1]):
            cell = cells[u32(t)]
            if cell < 0:
                continue
            if latest[u32(cell)] < starts[user]:
                latest[u32(cell)], distinct[u32(count)], sums[u32(count)] = count, cell, 0
                count += 1
            sums[u32(latest[u32(cell)])] += amounts[u32(t)] if len(amounts) else 1
        starts[user + 1] = count
    return starts, distinct[:count], sums[:count]


@allocating
def _capped_sums(cells: Int32s, amounts: Float64s, num_cells: int) -> Float64s:
    """Only a cell's two largest can be over the cap, so they are kept apart from the rest."""
    tallies = np.zeros((num_cells, 5))  # the three largest, all but the first two, and the users
    for t in range(len(cells)):
        tally, amount = tallies[u32(cells[t])], amounts[t]
        if amount > tally[1]:
            amount, tally[1] = tally[1], min(amount, tally[0])
            tally[0] = max(amounts[t], tally[0])
        tally[2] = max(tally[2], amount)
        tally[3] += amount
        tally[4] += 1
    sums = np.zeros(num_cells)
    for cell in range(num_cells):
        largest, second, third, rest, users = tallies[cell]
        if users >= FEWEST_USERS:
            sums[cell] = rest + min(largest, 2 * third) + min(second, 2 * third)
    return sums
