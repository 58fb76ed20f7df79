"""The invented users and items, before they meet: how much each has, and how long each lives."""

import decimal
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from movielens_fractal.config.outline import Outline, total
from movielens_fractal.errors import Error
from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.arrays import Float64s, Int32s, Int64s
from movielens_fractal.foundations.randomness import derive_key
from movielens_fractal.source import unseen_items
from movielens_fractal.source.outlines.inventing import size

MOMENTS = 1 << 28  # a moment is a share of all traffic, in so many steps
_MOST_EXCESS = 1.25  # over the limit, as a row's users cannot be divided
_RARE = 2.5  # users; an item with fewer keeps its size when the others are scaled
_SURE_TO_STAY = 30  # users that an item is expected to keep in a sample


class Users(NamedTuple):
    slot_starts: Int32s  # each has a slot for each of their distinct items
    session_starts: Int32s
    repeats: Int32s
    lives: Int32s  # in moments


class Items(NamedTuple):
    slot_starts: Int32s  # each has a slot for each of its users
    lives: Int32s  # in moments
    repeat_weights: Int32s  # how likely a user is to come back to it, beside their other items


def apportioned(weights: Float64s, count: int) -> Int64s:
    """Returns whole numbers in proportion to some weights, which add up to `count`."""
    ends = np.cumsum(weights)
    return np.diff(np.round(ends / ends[-1] * count).astype(np.int64), prepend=0)


def _starts(sizes: np.ndarray) -> Int32s:
    return np.append(0, np.cumsum(sizes)).astype(np.int32)


def _members(counts: Int64s, key: int) -> Int32s:
    """Returns the row of each member, in a random order, so that an id says nothing."""
    rows = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    return rows[randomness.sample(key, len(rows), len(rows))]


def _in_moments(lives: Float64s) -> Int32s:
    return (lives * (MOMENTS - 1)).astype(np.int32)


def users(outline: Outline, count: int, num_items: int, key: int) -> Users:
    """Each figure is its row's mean, rounded up or down at random."""
    weights, mean_sizes, mean_repeats, mean_sessions, lives = outline.users.T
    counts = apportioned(weights, count)
    events = counts * (mean_sizes + mean_repeats)
    if total(events) > _MOST_EXCESS * size.MOST_EVENTS:
        raise Error(
            f"the few users of the outline's users.rows[{events.argmax()}] have too many events "
            f"to stay within the limit of {size.MOST_EVENTS:,} that are invented"
        )
    rows = _members(counts, derive_key(key, 0))

    def rounded(means: Float64s, part: int) -> Int32s:
        shares = randomness.hashes(derive_key(key, part), np.arange(count)) / 2**32
        return (means[rows] + shares).astype(np.int32)

    sizes = np.minimum(rounded(mean_sizes, 1), num_items)
    # Rounding must not leave somebody with nothing to be tested on.
    fewest_events = np.where(mean_sizes + mean_repeats > 1.9, 2, 1).astype(np.int32)[rows]
    repeats = np.maximum(rounded(mean_repeats, 2), fewest_events - sizes)
    sessions = np.minimum(rounded(mean_sessions, 3), sizes + repeats)
    return Users(_starts(sizes), _starts(sessions), repeats, _in_moments(lives)[rows])


def item_rows(outline: Outline, num_users: int, new_items: int) -> Float64s:
    """Returns rows of `ITEM_FIELDS` for any number of users."""
    times, rows = Fraction(num_users, outline.num_users), outline.items[outline.items[:, 0] > 0]
    if times < 1:
        return np.concatenate([_thinned(row, times) for row in rows])
    once, sizes = size.rare_items(outline).once, rows[:, 1].copy()
    # An item of one user shows no life, so new ones borrow from the next size.
    examples = rows[sizes >= min(1.5, sizes.max())]
    examples = examples[examples[:, 1] < examples[:, 1].min() + 0.5]
    rows[:, 1] = sizes * float(times) - float((times - 1) * once / outline.num_items)
    if not new_items:
        return rows
    rows[sizes < 1.5, 3] = np.resize(examples[:, 3], np.count_nonzero(sizes < 1.5))
    new_sizes, counts = unseen_items.sizes(once, new_items, times)[::-1].T
    borrowed = examples[np.arange(len(counts)) % len(examples), 2:]
    return np.concatenate([rows, np.column_stack([counts, new_sizes, borrowed])])


def _thinned(row: Float64s, share: Fraction) -> Float64s:
    """Returns the rows that are expected of one, if each user stays with some chance."""
    count, users, chance = row[0], round(row[1]), float(share)
    if users * share > _SURE_TO_STAY:
        return np.array([[count, row[1] * chance, *row[2:]]])
    with decimal.localcontext(decimal.Context(prec=40)):
        stays = decimal.Decimal(share.numerator) / share.denominator
        binomial = [(1 - stays) ** users]
        for kept in range(1, min(users, 3 * _SURE_TO_STAY) + 1):
            binomial.append(binomial[-1] * (users - kept + 1) / kept * stays / (1 - stays))
    return np.array([[count * float(p), kept, *row[2:]] for kept, p in enumerate(binomial)])[1:]


def counts_of(rows: Float64s) -> Int64s:
    """Returns how many items each row gets."""
    return apportioned(rows[:, 0], max(total(rows[:, 0]), 1))


def items(rows: Float64s, num_slots: int, key: int) -> Items:
    """Rare items keep their sizes, and the others make up the users' slots."""
    counts, (_, sizes, repeats, lives) = counts_of(rows), rows.T
    is_rare, slots = sizes < _RARE, counts * sizes
    of_rare, of_others = total(slots[is_rare]), total(slots[~is_rare])
    if of_others and of_rare < 0.8 * num_slots:
        sizes = np.where(is_rare, sizes, sizes * (num_slots - of_rare) / of_others)
    members = _members(counts, key)
    weights = 1 + (repeats / max(repeats.max(), 1) * 2**24).astype(np.int32)
    slot_starts = _starts(apportioned(sizes[members], num_slots))
    return Items(slot_starts, _in_moments(lives)[members], weights[members])
