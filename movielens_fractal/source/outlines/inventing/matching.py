"""Which user has which item: the slots of both sides are put in line, and matched."""

from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32

from movielens_fractal.foundations.arrays import Int32s, Int64s, Integer
from movielens_fractal.foundations.compiler import allocating, inline, inner, kernel
from movielens_fractal.foundations.intrinsics import prefetch
from movielens_fractal.foundations.randomness import GOLDEN, absorb, below, derive_key
from movielens_fractal.source.outlines.inventing.population import MOMENTS, Items, Users

_TASTES, _GROUPS, _LOYALTY = 1 << 16, 8, 0.75  # that share of its slots has an owner's own taste
_TRADES = 40  # tries for a pair that comes twice
_AHEAD = 16  # slots; how long before its use memory is asked for
_TRADED_AT_ONCE = 256
_EMPTY = -1


class Pairs(NamedTuple):
    """The slots in their line. One whose pair comes twice has the item `~item`."""

    users: Int32s
    sessions: Int32s
    items: Int32s


def owners(starts: Int32s) -> Int32s:
    """Returns the owner of each slot, or of each session."""
    return np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts))


@allocating
def moments_within(lives: Int32s, starts: Int32s, key: int) -> Int32s:
    """Places each owner's life at random, and returns a random moment in it for each slot."""
    moments = np.empty(starts[-1], np.int32)
    for owner in range(len(lives)):
        owner_key = absorb(key, owner)
        birth = below(owner_key, MOMENTS - lives[owner])
        for slot in range(starts[owner], starts[owner + 1]):
            moments[slot] = birth + below(absorb(owner_key, slot), lives[owner])
    return moments


def lined_up(users: Users, items: Items, session_moments: Int32s, key: int) -> Pairs:
    """Returns the pairs that the two lines make, some of which come twice."""
    sessions = _sessions_of_slots(users, derive_key(key, 0))
    sessions = _in_line(users.slot_starts, session_moments[sessions], sessions, derive_key(key, 1))
    moments = moments_within(items.lives, items.slot_starts, derive_key(key, 2))
    line = _in_line(items.slot_starts, moments, owners(items.slot_starts), derive_key(key, 3))
    return Pairs(owners(users.session_starts)[sessions], sessions, line)


@allocating
def _sessions_of_slots(users: Users, key: int) -> Int32s:
    sessions = np.empty(users.slot_starts[-1], np.int32)
    for user in range(len(users.lives)):
        first, stop = users.session_starts[user], users.session_starts[user + 1]
        for slot in range(users.slot_starts[user], users.slot_starts[user + 1]):
            sessions[slot] = first + below(absorb(key, slot), stop - first)
    return sessions


def _in_line(starts: Int32s, moments: Int32s, names: Int32s, key: int) -> Int32s:
    """Returns the slots' names, ordered by taste into equal groups, and each group by time."""
    packed = _packed(starts, moments, names, key)
    packed.sort()
    return packed.astype(np.int32)


@allocating
def _packed(starts: Int32s, moments: Int32s, names: Int32s, key: int) -> Int64s:
    """Returns each slot's group << 60 | moment << 32 | name."""
    packed, ranks = np.empty(len(names), np.int64), np.zeros(_TASTES + 1, np.int64)
    for owner in range(len(starts) - 1):
        owner_key = absorb(key, owner)
        for slot in range(starts[owner], starts[owner + 1]):
            lot = absorb(owner_key, slot)
            packed[slot] = (owner_key if lot < _LOYALTY * 2**32 else lot) % _TASTES
            ranks[packed[slot] + 1] += 1
    ranks = np.cumsum(ranks)
    for slot in range(len(packed)):
        taste = packed[slot]
        group = ranks[taste] * _GROUPS // len(packed)
        ranks[taste] += 1
        packed[slot] = group << 60 | np.int64(moments[slot]) << 32 | names[slot]
    return packed


class _Sets(NamedTuple):
    """The items of each user, in a hash table with twice as many cells as they have slots."""

    slot_starts: Int32s
    cells: Int32s


def trade_doubles(pairs: Pairs, users: Users, key: int) -> None:
    """Lets a pair that comes twice trade items with a slot nearby, and then ever farther away."""
    sets = _Sets(users.slot_starts, np.full(2 * len(pairs.items), _EMPTY, np.int32))
    _fill(sets, pairs)
    doubles, bits = np.flatnonzero(pairs.items < 0).astype(np.int32), len(pairs.items).bit_length()
    for turn in range(_TRADES):
        reach = 1 << bits * (turn + 10) // (_TRADES + 9)
        doubles = doubles[: _trade(sets, pairs, doubles, reach, derive_key(key, turn))]


@kernel
def _fill(sets: _Sets, pairs: Pairs) -> None:
    users, items = pairs.users, pairs.items
    for slot in range(len(items)):
        later, sooner = min(slot + 2 * _AHEAD, len(items) - 1), min(slot + _AHEAD, len(items) - 1)
        prefetch(sets.slot_starts, users[later])
        prefetch(sets.cells, _home(sets, users[sooner], items[sooner]))
        cell = _cell_of(sets, users[slot], items[slot])
        if sets.cells[cell] == _EMPTY:
            sets.cells[cell] = items[slot]
        else:
            items[slot] = ~items[slot]


@allocating
def _trade(sets: _Sets, pairs: Pairs, doubles: Int32s, reach: int, key: int) -> int:
    """Gives each double one try. Those that are left move to the front, and are counted."""
    users, items, others, left = pairs.users, pairs.items, np.empty(_TRADED_AT_ONCE, np.int64), 0
    for start in range(0, len(doubles), _TRADED_AT_ONCE):
        slots = doubles[start : start + _TRADED_AT_ONCE]
        _find_partners(sets, pairs, slots, reach, key, others)
        for k in range(len(slots)):
            slot, other = u32(slots[k]), u32(others[k])
            given, taken = ~items[slot], items[other]
            if taken < 0 or _has(sets, users[other], given) or _has(sets, users[slot], taken):
                doubles[left] = slot
                left += 1
            else:
                _remove(sets, users[other], taken)
                sets.cells[_cell_of(sets, users[other], given)] = items[other] = given
                sets.cells[_cell_of(sets, users[slot], taken)] = items[slot] = taken
    return left


@inner
def _find_partners(
    sets: _Sets, pairs: Pairs, slots: Int32s, reach: int, key: int, others: Int64s
) -> None:
    """Draws another slot for each, and asks for all the memory that their trades will read."""
    users, items = pairs.users, pairs.items
    for k in range(len(slots)):
        step = below(absorb(key, slots[k]), 2 * reach + 1) - reach
        others[k] = (slots[k] + step) % len(items)
        prefetch(users, others[k])
        prefetch(items, others[k])
    for k in range(len(slots)):
        slot, other = u32(slots[k]), u32(others[k])
        prefetch(sets.cells, _home(sets, users[other], ~items[slot]))
        prefetch(sets.cells, _home(sets, users[other], items[other]))
        prefetch(sets.cells, _home(sets, users[slot], items[other]))


@inline
def _home(sets: _Sets, user: Integer, item: Integer) -> np.int64:
    """Returns the cell at which the search for a user's item starts."""
    first, stop = sets.slot_starts[u32(user)], sets.slot_starts[u32(user + 1)]
    return 2 * first + below(u32(u32(item) * u32(GOLDEN)), 2 * (stop - first))


@inline
def _next(sets: _Sets, user: Integer, cell: Integer) -> np.int64:
    is_last = cell + 1 == 2 * sets.slot_starts[u32(user + 1)]
    return np.int64(2 * sets.slot_starts[u32(user)] if is_last else cell + 1)


@inline
def _cell_of(sets: _Sets, user: Integer, item: Integer) -> np.int64:
    """Returns the cell that has a user's item, or else the empty one where it belongs."""
    cell = _home(sets, user, item)
    while sets.cells[u32(cell)] != item and sets.cells[u32(cell)] != _EMPTY:
        cell = _next(sets, user, cell)
    return cell


@inline
def _has(sets: _Sets, user: Integer, item: Integer) -> bool:
    return bool(sets.cells[_cell_of(sets, user, item)] == item)


@inline
def _remove(sets: _Sets, user: Integer, item: Integer) -> None:
    """The items that follow it are put in again, as the new gap would hide them."""
    cell = _cell_of(sets, user, item)
    sets.cells[cell] = _EMPTY
    cell = _next(sets, user, cell)
    while sets.cells[cell] != _EMPTY:
        moved, sets.cells[cell] = sets.cells[cell], _EMPTY
        sets.cells[_cell_of(sets, user, moved)] = moved
        cell = _next(sets, user, cell)
