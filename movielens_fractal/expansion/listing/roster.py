"""`Roster`: the users who have an item, numbered in id order, at two bits for each user."""

from collections.abc import Callable

import numpy as np
from numpy import uint64 as u64
from numpy.typing import NDArray

from movielens_fractal.foundations import parallel, progress
from movielens_fractal.foundations.arrays import Bools, Int64s
from movielens_fractal.foundations.compiler import kernel
from movielens_fractal.foundations.intrinsics import count_ones


class Roster:
    def __init__(
        self, occupied: Callable[[int], Bools], m: int, height: int, copies: int = 1
    ) -> None:
        """The users of `m` block rows may come several times over."""
        self._height, self._bits = height, np.zeros((m, -(-height // 64)), "<u8")

        def mark(i: int) -> None:
            packed = np.packbits(occupied(i), bitorder="little")
            self._bits[i].view(np.uint8)[: len(packed)] = packed

        with progress.waiting("Finding the users who have an item"):
            parallel.each(mark, range(m))
        self._through = np.cumsum(np.bitwise_count(self._bits), dtype=np.int64)
        self.size = copies * int(self._through[-1])

    def users(self, numbers: Int64s) -> Int64s:
        users = np.empty(len(numbers), np.int64)
        _find(self._bits, self._through, self._height, numbers, users)
        return users


@kernel
def _find(
    bits: NDArray[np.uint64], through: Int64s, height: int, numbers: Int64s, users: Int64s
) -> None:
    """`bits` has a row of words for each block row, and `through` counts their ones."""
    for t in range(len(numbers)):
        copy, number = divmod(numbers[t], through[-1])
        at, left = 0, len(through)
        while left > 1:
            half = left >> 1
            at = at + half if through[at + half - 1] <= number else at
            left -= half
        i, column = divmod(at, bits.shape[1])
        word, place, wanted = bits[i, column], u64(0), through[at] - number  # counted from the top
        for width in (32, 16, 8, 4, 2, 1):
            is_above = np.int64(count_ones(word >> (place + u64(width)))) >= wanted
            place = place + u64(width) if is_above else place
        users[t] = (copy * len(bits) + i) * height + 64 * column + np.int64(place)
