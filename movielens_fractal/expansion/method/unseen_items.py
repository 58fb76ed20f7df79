"""Natural growth: the items that a source has not seen yet, their sizes and their owners.

The items that one or two users have tell how many more a larger crowd would bring, as rare species
do in a sample of animals. Each new item takes its pairs from the later copies of one source item,
its *owner*. The platform's `pow` and `log` decide nothing here, as their last bits differ.
"""

import decimal
from typing import NamedTuple

import numpy as np

from movielens_fractal.foundations.arrays import Float64s, Int32s, Int64s
from movielens_fractal.foundations.compiler import allocating
from movielens_fractal.foundations.randomness import below, hashed

_HALVINGS = 44  # of the exponent's range, which is then known to eleven digits
_NONE = -1


class RareItems(NamedTuple):
    """How many of a source's items have one user in train, and how many have two."""

    once: int
    twice: int

    @classmethod
    def among(cls, degrees: Int64s) -> "RareItems":
        """`degrees` has each item's users in train."""
        return cls(int(np.count_nonzero(degrees == 1)), int(np.count_nonzero(degrees == 2)))

    def unseen(self, times: int) -> int:
        """Returns how many new items come with `times` the users."""
        with decimal.localcontext(decimal.Context(prec=40)):
            exponent = 1 - decimal.Decimal(2 * self.twice) / (self.once + 1)
            logarithm = decimal.Decimal(times).ln()
            for_each = ((exponent * logarithm).exp() - 1) / exponent if exponent else logarithm
            return round(self.once * for_each)


def sizes(once: int, count: int, times: int) -> Int64s:
    """Returns rows of a size and how many of `count` new items have it, largest first.

    A size is an item's users in train. They are the quantiles of a power law from 1 to `times`, and
    add up to about the pairs that Good and Turing give to the unseen, or to one each.
    """
    if not count:
        return np.empty((0, 2), np.int64)
    law = np.cumsum(_power_law(times, max((times - 1) * once / count, 1)))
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


def allot(new_sizes: Int64s, room: Int64s, key: int) -> tuple[Int64s, Int64s]:
    """Gives each new item an owner. Returns how many ids each source item has, and a table by id.

    `room` has the pairs in each source item's later copies. An owner's id is followed by those of
    its new items. The table holds 0 for the owner, and then the running total of their sizes.
    """
    next_ids, no_table = np.ones(len(room), np.int64), np.empty(0, np.int64)
    _draw_owners(new_sizes, room.copy(), key, next_ids, no_table)
    counts = next_ids.copy()
    next_ids, size_ends = np.cumsum(counts) - counts + 1, np.zeros(counts.sum(), np.int64)
    _draw_owners(new_sizes, room.copy(), key, next_ids, size_ends)  # so that no draw is stored
    return counts, size_ends


@allocating
def _draw_owners(
    new_sizes: Int64s, room: Int64s, key: int, next_ids: Int64s, size_ends: Int64s
) -> None:
    """Largest first, each new item draws among the source items that have room for it.

    One that fits nowhere shrinks, as does one that would leave no pair for a later item. Each draw
    advances the owner's `next_ids`, and writes there in `size_ends` unless that is empty.
    """
    if not len(new_sizes):
        return
    largest, spare = new_sizes[0, 0], room.sum() - new_sizes[:, 1].sum()
    # Those with too little room wait in a linked list for each amount of it.
    first_with: Int32s = np.full(largest + 1, _NONE, np.int32)
    following, able = np.empty(len(room), np.int32), np.empty(len(room), np.int32)
    for item in range(len(room) - 1, -1, -1):
        amount = min(room[item], largest)
        following[item], first_with[amount] = first_with[amount], item
    num_able = waiting = drawn = row = 0
    for size in range(largest, 0, -1):
        item = first_with[size]
        while item != _NONE:
            able[num_able], item = item, following[item]
            num_able += 1
        if row < len(new_sizes) and new_sizes[row, 0] == size:
            waiting += new_sizes[row, 1]
            row += 1
        while waiting and num_able and size - 1 <= spare:
            place = below(hashed(key, drawn), num_able)
            owner = able[place]
            if len(size_ends):
                size_ends[next_ids[owner]] = size_ends[next_ids[owner] - 1] + size
            next_ids[owner] += 1
            room[owner] -= size
            if room[owner] < size:
                num_able -= 1
                able[place] = able[num_able]
                following[owner], first_with[room[owner]] = first_with[room[owner]], owner
            waiting, drawn, spare = waiting - 1, drawn + 1, spare - (size - 1)
