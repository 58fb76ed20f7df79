"""Natural growth's chooser of items: a permutation of an owner's slots says which pairs move.

An owner with d users in train has a *slot* for each later copy of each. A keyed permutation ranks
the slots, and its new items take consecutive ranges of the lowest ranks, so their sizes are exact.

A source item has d + 1 consecutive marks: one for each of those users, and a last for all others.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import int32 as i32
from numpy import uint32 as u32

from movielens_fractal.expansion.kernels import copies, source_rows
from movielens_fractal.expansion.kernels.copies import Catalogue
from movielens_fractal.expansion.kernels.copy_draws import Coded
from movielens_fractal.expansion.kernels.negatives import Tile
from movielens_fractal.expansion.kernels.source_rows import RowIndex, SourceRows
from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.arrays import Bools, Int32s, Int64s, Integer
from movielens_fractal.foundations.compiler import allocating, implements, inline, kernel
from movielens_fractal.foundations.intrinsics import interleave, prefetch
from movielens_fractal.foundations.randomness import absorb, low_bits

_HOLDER_BITS = 16
_MOST_LISTED = 1 << 25  # held-out events, to find their holders; that takes under a second
_OWNER = np.dtype(
    [
        ("first_mark", np.int32),
        ("degree", np.int32),  # its users in train
        ("item", np.int32),  # its own id, which those of its new items follow
        ("new_items", np.int32),
        ("moved", np.int64),  # the sum of their sizes
        ("key", np.uint32),  # of its permutation
        ("bits", np.int32),  # `low_bits` of its slots
    ]
)


class Slots(NamedTuple):
    owners: np.ndarray  # a record for each source item, which one cache miss brings whole
    owner_index: RowIndex  # from a mark to its source item
    size_ends: Int64s  # as `owners.allot` gives it
    later_copies: int
    # Only for negatives. For each item, bit c % 16 is set if copy c may have it.
    holders: np.ndarray = np.empty(0, np.uint16)

    @classmethod
    def of(
        cls, degrees: Int64s, catalogue: Catalogue, size_ends: Int64s, times: int, key: int
    ) -> "Slots":
        """`degrees` has each source item's users in train, of which there are `times` copies."""
        owners, columns = np.empty(len(degrees), _OWNER), np.arange(len(degrees))
        mark_starts = np.append(0, np.cumsum(degrees + 1))
        owners["first_mark"], owners["degree"] = mark_starts[:-1], degrees
        owners["item"], owners["new_items"] = catalogue.spans >> 32, u32(catalogue.spans) - 1
        owners["moved"] = size_ends[owners["item"] + owners["new_items"]]
        owners["key"] = randomness.hashes(key, columns)
        _set_bits(owners, times - 1)
        return cls(owners, RowIndex.of(mark_starts, columns.astype(np.int32)), size_ends, times - 1)

    def train_counts(self) -> Int64s:
        """Returns how many users each item has in train."""
        owners, counts = self.owners, np.empty_like(self.size_ends)
        np.subtract(self.size_ends[1:], self.size_ends[:-1], out=counts[1:])
        all_pairs = owners["degree"].astype(np.int64) * (self.later_copies + 1)
        counts[owners["item"]] = all_pairs - owners["moved"]
        return counts


@kernel
def _set_bits(owners: np.ndarray, later_copies: int) -> None:
    for owner in owners:
        owner["bits"] = low_bits(later_copies * owner["degree"])


@implements(copies.item_of, Slots)
def _item_of(chooser: Slots, copy: Integer, row: Integer, mark: Integer) -> i32:
    owner = chooser.owners[source_rows.row_of(chooser.owner_index, mark)]
    if copy == 0:
        return i32(owner["item"])
    num_slots = chooser.later_copies * owner["degree"]
    if mark < owner["first_mark"] + owner["degree"]:
        slot = _slot_of(copy, mark, owner)
        rank = randomness.permute_wide(slot, num_slots, owner["bits"], owner["key"])
    else:  # a pair that train lacks moves as often as the others do
        high = absorb(absorb(owner["key"], copy), row)
        rank = (np.int64(high) << 31 ^ np.int64(absorb(high, row))) % num_slots
    if rank >= owner["moved"]:
        return i32(owner["item"])
    return _holder_of(rank, chooser.size_ends, owner["item"] + 1, owner["new_items"])


@inline
def _holder_of(rank: Integer, size_ends: Int64s, first: Integer, count: Integer) -> i32:
    """Returns the one of `count` items from `first` on whose range of ranks has this one."""
    item, left = np.int64(first), np.int64(count)
    while left > 1:
        half = left >> 1
        item = item + half if size_ends[u32(item + half - 1)] <= rank else item
        left -= half
    return i32(item)


@implements(copies.items_of, Slots)
def _items_of(
    chooser: Slots, their_copies: Int32s, rows: Int32s, marks: Int32s, work: Int64s
) -> None:
    """Ranks all as if they were train's, and asks `item_of` only about those that may move."""
    columns, ranks, num_slots, bits, keys = work[0], work[1], work[2], work[3], work[4]
    for t in range(len(marks)):
        columns[t] = source_rows.row_of(chooser.owner_index, marks[t])
        prefetch(chooser.owners, columns[t])
    for t in range(len(marks)):
        owner = chooser.owners[u32(columns[t])]
        ranks[t] = _slot_of(their_copies[t], marks[t], owner)
        num_slots[t] = chooser.later_copies * owner["degree"]
        bits[t], keys[t] = owner["bits"], owner["key"]
    for t in range(len(marks)):
        ranks[t] = randomness.permute_wide(ranks[t], num_slots[t], bits[t], keys[t])
        interleave()
    for t in range(len(marks)):
        owner = chooser.owners[u32(columns[t])]
        if ranks[t] < owner["moved"] or marks[t] == owner["first_mark"] + owner["degree"]:
            marks[t] = copies.item_of(chooser, their_copies[t], rows[t], marks[t])
        else:
            marks[t] = owner["item"]


@inline
def _slot_of(copy: Integer, mark: Integer, owner: Any) -> Any:
    return (np.int64(copy) - 1) * owner["degree"] + (mark - owner["first_mark"])


@implements(copies.mark_possible, Slots)
def _mark_possible(chooser: Slots, tile: Tile, size: int) -> None:
    """Most new items are small, and so are in few of the copies."""
    is_possible, items, their_copies = tile.suspect, tile.items, tile.owners
    for t in range(size):
        is_possible[t] = chooser.holders[u32(items[t])]
    for t in range(size):
        is_possible[t] = is_possible[t] >> (their_copies[t] & (_HOLDER_BITS - 1)) & 1


def with_holders(chooser: Slots, held_out: Sequence[Coded]) -> Slots:
    """Returns a chooser that can draw negatives beside train and some held-out splits."""
    holders = np.full(len(chooser.size_ends), 2**_HOLDER_BITS - 1, np.uint16)
    num_marked = sum(np.count_nonzero(split.codes < 0) for split in held_out)
    if num_marked * chooser.later_copies <= _MOST_LISTED:
        _find_train_holders(chooser, holders)
        for split in held_out:
            _add_holders(chooser, split, holders)
    return chooser._replace(holders=holders)


@kernel
def _find_train_holders(chooser: Slots, holders: np.ndarray) -> None:
    """Leaves the source's items as they are, and new ones that would set most bits anyway."""
    for owner in chooser.owners:
        for item in range(owner["item"] + 1, owner["item"] + 1 + owner["new_items"]):
            first, stop = chooser.size_ends[item - 1], chooser.size_ends[item]
            if stop - first < _HOLDER_BITS:
                holders[item] = 0
                for rank in range(first, stop):
                    copy = 1 + _slot_at(rank, owner, chooser.later_copies) // owner["degree"]
                    holders[item] |= 1 << copy % _HOLDER_BITS


@kernel
def _add_holders(chooser: Slots, split: Coded, holders: np.ndarray) -> None:
    """Goes through every copy of a split's marked entries, since a hash cannot be undone."""
    indptr = split.matrix.indptr
    for row in range(len(indptr) - 1):
        for code in split.codes[indptr[row] : indptr[row + 1]]:
            if code < 0:
                for copy in range(1, chooser.later_copies + 1):
                    item = copies.item_of(chooser, i32(copy), i32(row), ~code)
                    holders[item] |= 1 << copy % _HOLDER_BITS


@inline
def _slot_at(rank: Integer, owner: Any, later_copies: int) -> np.int64:
    num_slots = later_copies * owner["degree"]
    return randomness.unpermute_wide(rank, num_slots, owner["bits"], owner["key"])


@allocating
def codes(chooser: Slots, train: SourceRows, matrix: SourceRows) -> Int32s:
    """Returns the code of each entry of a split. Only pairs that move in some copy get a mark."""
    owners, may_move = chooser.owners, _marks_that_may_move(chooser)
    result = np.empty(len(matrix.indices), np.int32)
    latest_rows, latest_marks = np.full((2, len(owners)), -1, np.int32)
    latest_marks += owners["first_mark"]
    for row in range(len(train.indptr) - 1):
        for column in train.indices[train.indptr[row] : train.indptr[row + 1]]:
            if latest_rows[u32(column)] != row:
                latest_rows[u32(column)] = row
                latest_marks[u32(column)] += 1
        for entry in range(matrix.indptr[row], matrix.indptr[row + 1]):
            column = u32(matrix.indices[entry])
            owner, mark = owners[column], latest_marks[column]
            if latest_rows[column] != row:
                mark = owner["first_mark"] + owner["degree"]
            result[entry] = ~mark if may_move[u32(mark)] else owner["item"]
    return result


@allocating
def _marks_that_may_move(chooser: Slots) -> Bools:
    """Finds the slots behind the ranks that move, unless those are as many as an owner's pairs."""
    last = chooser.owners[-1]
    may_move = np.zeros(last["first_mark"] + last["degree"] + 1, np.bool_)
    for owner in chooser.owners:
        degree, moved = np.int64(owner["degree"]), owner["moved"]
        marks = may_move[owner["first_mark"] :][: degree + 1]
        marks[degree] = moved > 0
        if moved >= degree:
            marks[:degree] = True
        else:
            for rank in range(moved):
                marks[_slot_at(rank, owner, chooser.later_copies) % degree] = True
    return may_move
