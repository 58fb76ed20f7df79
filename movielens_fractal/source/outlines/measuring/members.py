"""The rows of a log's users, and of its items: groups of a like size and life, with their means."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32

from movielens_fractal.foundations import parallel
from movielens_fractal.foundations.arrays import Float32s, Float64s, Int32s, Int64s
from movielens_fractal.foundations.compiler import allocating, inline
from movielens_fractal.source.outlines.measuring.shares import FEWEST_USERS, Shares, cap_among

SESSION_GAP = 1800  # seconds
_SIZE_EDGES = np.cumprod(np.full(100, 1.25))
_MOST_LIVES = 5  # rows of one size
_USERS_AT_ONCE = 4096


class Events(NamedTuple):
    """A log by user, in any order within each."""

    indptr: Int64s
    items: Int32s
    seconds: Int64s
    clock: Float32s  # the share of all traffic that is over, or NaN on a hidden day


def size_bins(sizes: np.ndarray) -> Int64s:
    """Returns the bin of each size, on a grid whose cells are a quarter wide."""
    return np.searchsorted(_SIZE_EDGES, sizes, side="right")


def of_users(events: Events, pairs: Shares) -> Float64s:
    """Returns rows of `USER_FIELDS`. `pairs` has each user's events by item."""
    spans = parallel.spans(0, len(events.indptr) - 1, _USERS_AT_ONCE)
    sessions = np.concatenate([*parallel.ordered_map(lambda x: _sessions(events, *x), spans)])
    sizes, lives = np.diff(pairs.indptr), _lives(sessions[:, 1:])
    rows = _rows_of(sizes, lives, lambda size: FEWEST_USERS)
    counts, figures = np.bincount(rows), (sizes, np.diff(events.indptr) - sizes, sessions[:, 0])
    means = (Shares.one_each(rows, len(counts), x).totals() / counts for x in (*figures, lives))
    return np.column_stack([counts, *means])


def item_shares(pairs: Shares) -> Shares:
    """Returns each item that counts as an amount of 1, divided among its users."""
    sizes = pairs.crowds()
    counted = np.where(_are_past_the_cap(pairs, sizes), -1, np.arange(len(sizes)))
    return _one_for_each_item(pairs, sizes).regrouped(counted, len(sizes))


def _one_for_each_item(pairs: Shares, sizes: Int64s) -> Shares:
    return pairs._replace(amounts=(1 / np.maximum(sizes, 1))[pairs.cells])


def of_items(events: Events, pairs: Shares) -> tuple[Float64s, Float64s]:
    """Returns rows of `ITEM_FIELDS`, and how many items have one user and two."""
    sizes, lives = pairs.crowds(), _lives(_first_times(events, pairs.num_cells))
    counted = np.flatnonzero((sizes > 0) & ~_are_past_the_cap(pairs, sizes))
    rows = np.full(len(sizes), -1)
    rows[counted] = _rows_of(sizes[counted], lives[counted], _fewest_items)
    members, of_one = np.bincount(rows[counted]), _one_for_each_item(pairs, sizes)

    def totals(amounts: Float64s) -> Float64s:
        return pairs._replace(amounts=amounts).regrouped(rows, len(members)).totals()

    counts, num_pairs = np.round(totals(of_one.amounts)), totals(np.ones(len(pairs.cells)))
    mean_sizes = np.bincount(rows[counted], sizes[counted]) / members
    of_pairs = (
        totals(x) / np.maximum(num_pairs, 1) for x in (pairs.amounts - 1, lives[pairs.cells])
    )
    table = np.column_stack([counts, mean_sizes, *of_pairs])
    table[:, 3] = np.minimum(table[:, 3], 1)
    rare = of_one.regrouped(np.where((rows >= 0) & (sizes < 3), sizes - 1, -1), 2).totals()
    return table[counts > 0], np.round(rare)


def _fewest_items(size: int) -> int:
    """An item with enough users may have a row to itself."""
    return 1 if size >= FEWEST_USERS else 5 * FEWEST_USERS


def _are_past_the_cap(pairs: Shares, sizes: Int64s) -> np.ndarray:
    """Marks items that one user has alone, where that user has more of those than anybody may.

    A crawler's thousands would otherwise decide how the rows of rare items are cut.
    """
    is_alone, is_past = (sizes == 1)[pairs.cells], np.zeros(len(sizes), bool)
    counts = np.diff(np.searchsorted(np.flatnonzero(is_alone), pairs.indptr))
    cap = int(cap_among(counts))
    for user in np.flatnonzero(counts > cap):
        theirs = slice(*pairs.indptr[user : user + 2])
        is_past[pairs.cells[theirs][is_alone[theirs]][cap:]] = True
    return is_past


def _rows_of(sizes: Int64s, lives: Float64s, fewest: Callable[[int], int]) -> Int64s:
    """Returns each member's row. Bins of size are joined until they hold `fewest(size)`.

    Each is then cut by life, into as many rows as it can fill.
    """
    bins, rows, count = size_bins(sizes), np.empty(len(sizes), np.int64), 0
    order, start = np.argsort(-bins.astype(np.int8), kind="stable"), 0
    for stop in np.cumsum(np.unique(bins, return_counts=True)[1][::-1]):
        members, left = order[start:stop], len(order) - stop
        needed = fewest(sizes[members].min())
        if left and (len(members) < needed or left < FEWEST_USERS):
            continue
        parts = np.clip(len(members) // needed, 1, _MOST_LIVES if lives[members].any() else 1)
        for part in np.array_split(members[np.argsort(lives[members], kind="stable")], parts):
            rows[part], count = count, count + 1
        start = stop
    return rows


def _lives(moments: Float64s) -> Float64s:
    """Returns the length of an even spread of times that has the same standard deviation.

    A row of `moments` is how many times there are, their sum, and the sum of their squares.
    """
    count, total, squares = moments.T
    variances = (squares - total**2 / np.maximum(count, 1)) / np.maximum(count - 1, 1)
    return np.minimum(np.sqrt(12 * np.maximum(variances, 0)), 1).round(4)


@allocating
def _sessions(events: Events, start: int, stop: int) -> Float64s:
    """Returns for each of some users their sessions, and the moments of the clock as those open."""
    result = np.zeros((stop - start, 4))
    for user in range(start, stop):
        theirs, row = slice(events.indptr[user], events.indptr[user + 1]), result[user - start]
        seconds, clock, previous = events.seconds[theirs], events.clock[theirs], 0
        for t in np.argsort(seconds, kind="mergesort"):
            if row[0] == 0 or float(seconds[t]) - float(previous) > SESSION_GAP:
                row[0] += 1
                _add_moments(row[1:], clock[t])
            previous = seconds[t]
    return result


@allocating
def _first_times(events: Events, num_items: int) -> Float64s:
    """Returns for each item the moments of the clock, as each of its users first has it."""
    moments, firsts = np.zeros((num_items, 3)), np.full(num_items, -1, np.int32)
    for user in range(len(events.indptr) - 1):
        begin, end = events.indptr[user], events.indptr[user + 1]
        for t in range(begin, end):
            item = u32(events.items[t])
            if firsts[item] < begin or events.seconds[t] < events.seconds[firsts[item]]:
                firsts[item] = t
        for t in range(begin, end):
            if firsts[u32(events.items[t])] == t:
                _add_moments(moments[u32(events.items[t])], events.clock[t])
    return moments


@inline
def _add_moments(moments: Float64s, time: float) -> None:
    if not np.isnan(time):
        moments[0] += 1
        moments[1] += time
        moments[2] += np.float64(time) * np.float64(time)
