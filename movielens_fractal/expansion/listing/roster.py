"""`Roster`: the users who have an item, numbered in id order, at two bits for each user."""

from collections.abc import Callable

import numpy as np
from numpy import uint64 as u64
from numpy.typing import NDArray

from movielens_fractal.foundations import parallel, progress
from movielens_fractal.foundations.arrays import Bools, Int64s
from movielens_fractal.foundations.compiler import kernel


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
        copies, numbers = np.divmod(numbers, self._through[-1])
        words = np.searchsorted(self._through, numbers, side="right")
        places = self._through[words] - numbers
        _find_bits(self._bits.ravel()[words], places)
        i, words = np.divmod(words, self._bits.shape[1])
        return (copies * len(self._bits) + i) * self._height + 64 * words + places


@kernel
def _find_bits(words: NDArray[np.uint64], counts: Int64s) -> None:
    """Replaces each count with the place of that one of its word, counted from the top."""
    for t in range(len(words)):
        place = 64
        while counts[t]:
            place -= 1
            counts[t] -= np.int64(words[t] >> u64(place) & u64(1))
        counts[t] = place
