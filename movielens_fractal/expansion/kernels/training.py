"""NCF's training rows, and its negatives. `streams/graph/training.py` is its twin."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import uint32 as u32
from numpy import uint64 as u64

from movielens_fractal.expansion.kernels import negatives
from movielens_fractal.expansion.kernels.negatives import LANES, TILE, Tile
from movielens_fractal.foundations.arrays import Float32s, Int32s, Int64s, Integer
from movielens_fractal.foundations.compiler import inline, inner, kernel
from movielens_fractal.foundations.intrinsics import interleave
from movielens_fractal.foundations.randomness import halves, hashed, permute_halves


class Positives(NamedTuple):
    """Work space for the interactions behind a tile's rows, which drawing leaves alone."""

    highs: Int32s  # the halves of each row's number
    lows: Int32s
    blocks: Int32s
    entries: Int32s
    ids: Int32s  # of the users, in their block row
    slots: Int32s  # the rows that are positives
    items: Int64s  # and their items

    @classmethod
    def new(cls) -> "Positives":
        return cls(*negatives.scratch(6, np.int32), *negatives.scratch(1, np.int64))


class Sampler:
    """Draws items that users do not have. A draw depends only on its key and its counter."""

    def __init__(
        self, compiled: Any, seats: Callable[[Int64s, np.ndarray], list[np.ndarray]]
    ) -> None:
        """`seats` gives a tile's first three fields, from users and their positives."""
        self._compiled, self._seats = compiled, seats

    def fill(
        self,
        keys: Int64s,
        counts: Int64s,
        users: np.ndarray,
        names: Int64s,
        positives: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """Fills `out`, [steps, rows, width], with negatives of each row's user, by the row's name.

        Each step has a key, and a count of real rows. For the others, any items will do.
        """
        seats = self._seats(users.reshape(-1).astype(np.int64), positives.reshape(-1))
        fields = np.array(seats, np.int32)
        negatives.fill(self._compiled, Tile.new(), keys, names, fields, counts, out)

    def train(
        self, order: tuple[int, int, int, int], epochs: Int64s, firsts: Int64s, *out: np.ndarray
    ) -> None:
        """Writes the users, items, labels and weights of steps of `epochs.ncf.Training`."""
        _training(self._compiled, Tile.new(), Positives.new(), order, epochs, firsts, *out)


@inline
def quotient(number: Integer | float, inverse: float) -> float:
    """Its whole part is exact for a number under 2**50, and it costs a fraction of a division."""
    return (float(number) + 0.5) * inverse


@kernel
def _training(
    sampler: Any,
    tile: Tile,
    positives: Positives,
    order: tuple[int, int, int, int],
    epochs: Int64s,
    firsts: Int64s,
    users: np.ndarray,
    items: np.ndarray,
    labels: Float32s,
    weights: Float32s,
) -> None:
    """Fills in the rows that are not padding."""
    base_key, total, bits, copies = order
    for k in range(len(firsts)):
        key = hashed(base_key, epochs[k])
        real = min(users.shape[1], total - firsts[k])
        for start in range(0, real, TILE):
            span, first = slice(start, min(start + TILE, real)), firsts[k] + start
            _order(tile, positives, first, span.stop - start, total, bits, key, copies)
            label, weight, wanted = labels[k][span], weights[k][span], tile.wanted
            for t in range(len(label)):
                label[t], weight[t] = wanted[t] == 0, 1
            count = locate_rows(sampler, tile, positives, users[k][span])
            tile_items, slots, positive_items = items[k][span], positives.slots, positives.items
            negatives.draw(sampler, tile, key, first, tile_items)
            for t in range(count):
                tile_items[u32(slots[t])] = positive_items[t]


@inner
def _order(
    tile: Tile,
    positives: Positives,
    first: int,
    size: int,
    total: int,
    bits: int,
    key: u32,
    copies: int,
) -> None:
    """Writes the interaction behind each position from `first` on, and which want a negative."""
    highs, lows, numbers, wanted = positives.highs, positives.lows, tile.numbers, tile.wanted
    first_high, first_low = u32(first >> bits), u32(first & ((1 << bits) - 1))
    for t in range(size):
        carry, low = halves(u32(first_low + LANES[t]), bits)
        highs[t], lows[t] = permute_halves(u32(first_high + carry), low, total, bits, key)
        interleave()
    scale, inverse = float(1 << bits), 1 / copies
    for t in range(size):  # in floats, as vector units have no division of integers
        row = highs[t] * scale + lows[t]
        number = np.floor(quotient(row, inverse))
        wanted[t] = number * copies != row
        numbers[t] = np.float64(number + 2.0**52).view(np.int64) & (2**52 - 1)


def locate_rows(sampler: Any, tile: Tile, positives: Positives, users: np.ndarray) -> Any:
    """Finds the interactions in `tile.numbers`. Each way to grow implements this.

    It writes their users, and the tile's fields of those. It lists the positives and their items,
    and returns their count.
    """


@inline
def list_positives(tile: Tile, positives: Positives, size: int) -> int:
    count, slots, wanted = u64(0), positives.slots, tile.wanted
    for t in range(size):  # with no branch to mispredict
        slots[count], count = t, count + u64(1) - u64(u32(wanted[t]))
    return int(count)
