"""Natural growth: the *owner* of each new item, from whose later copies it takes its pairs."""

import numpy as np

from movielens_fractal.foundations.arrays import Int32s, Int64s
from movielens_fractal.foundations.compiler import allocating
from movielens_fractal.foundations.randomness import below, hashed

_NONE = -1


def allot(new_sizes: Int64s, room: Int64s, key: int) -> tuple[Int64s, Int64s]:
    """Gives each new item an owner. Returns how many ids each source item has, and a table by id.

    `new_sizes` is from `unseen_items.sizes`, and `room` has the pairs in each source item's later
    copies. An owner's id is followed by those of its new items. The table holds 0 for the owner,
    and then the running total of their sizes.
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
