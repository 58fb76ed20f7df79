"""Synthetic sources. They use integers only, so they are the same on every machine."""

from typing import NamedTuple

import numpy as np

from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.arrays import Int32s, Int64s
from movielens_fractal.foundations.compiler import kernel
from movielens_fractal.foundations.randomness import absorb, below
from movielens_fractal.foundations.schema import RATING, TIMESTAMP
from movielens_fractal.reading.events import Events, Ids, Reading

Curve = tuple[tuple[int, int], ...]  # (rank, value) points, joined by straight lines


class Proportions(NamedTuple):
    """The shape of a synthetic source. Changing a number changes its data sets."""

    degrees: Curve  # ratings of each user, by rank
    weights: Curve  # how often each item is drawn, by rank
    tastes: int  # groups of items; each user favours two


# fmt: off
SOURCES = {
    "synthetic-20m": Proportions(
        degrees=(
            (0, 9_254), (3, 5_600), (14, 4_000), (50, 3_000), (138, 2_330), (500, 1_560),
            (1_385, 1_080), (3_500, 720), (6_925, 500), (13_849, 322), (23_000, 219),
            (34_623, 152), (50_000, 102), (69_246, 68), (86_000, 48), (103_870, 35),
            (124_644, 24), (138_492, 20),
        ),
        weights=(
            (0, 262_000), (4, 170_000), (20, 88_000), (50, 55_000), (100, 35_000), (250, 18_000),
            (500, 9_600), (1_000, 4_400), (2_000, 1_600), (3_000, 800), (4_500, 345),
            (6_686, 138), (10_000, 36), (13_372, 9), (17_000, 4), (20_058, 2), (26_743, 1),
        ),
        tastes=24,
    ),
    "synthetic-small": Proportions(
        degrees=((0, 400), (10, 200), (100, 90), (500, 34), (999, 20)),
        weights=((0, 900), (10, 500), (100, 130), (400, 25), (1_000, 4), (1_499, 1)),
        tastes=8,
    ),
}
# fmt: on

# Cumulative percentages of the ratings 0.5, 1.0, ..., 5.0.
_STARS = np.array([1, 5, 6, 13, 18, 39, 50, 78, 86, 100])


def generate(name: str, in_order: bool = False) -> Events:
    """Returns the rows of a synthetic source. The order changes the times of train rows alone."""
    proportions = SOURCES[name]
    keys = [randomness.derive_key(0, randomness.Purpose.SYNTHETIC, part) for part in range(5)]
    degrees, weights = (
        scattered(proportions.degrees, keys[0]),
        scattered(proportions.weights, keys[1]),
    )
    items, times = np.empty(degrees.sum(), np.int32), np.empty(degrees.sum(), np.int64)
    urn = np.repeat(np.arange(len(weights), dtype=np.int32), weights)
    _draw(degrees, urn, proportions.tastes, keys[2], np.full(len(weights), -1), items, times)
    users = np.repeat(np.arange(len(degrees), dtype=np.int32), degrees)
    stars = ((np.searchsorted(_STARS, np.arange(100), side="right") + 1) / 2).astype(np.float32)
    ratings = stars[randomness.choices(keys[3], np.arange(len(items)), 100)]
    if in_order:
        order = _walk(users, randomness.sample(keys[4], len(weights), len(weights))[items], times)
        items, ratings = items[order], ratings[order]
    return Events(
        users=Ids(users, np.arange(1, len(degrees) + 1)),
        items=Ids(items, np.arange(1, len(weights) + 1)),
        carried={RATING: ratings, TIMESTAMP: times},
        reading=Reading(len(items), notes=["synthetic: generated from a seed, not real ratings"]),
    )


def _walk(users: np.ndarray, angles: np.ndarray, times: np.ndarray) -> Int64s:
    """Returns an order that a model can learn, in which the held-out rows stay last.

    The items stand on a hidden circle. Each user goes once around it, and ends at their first
    held-out item.
    """
    sizes, turn = np.bincount(users), angles.max() + 1
    held_out = times == np.repeat(times[np.cumsum(sizes) - 1], sizes)
    goals = angles[np.cumsum(sizes) - np.bincount(users[held_out])]
    ahead = np.where(held_out, turn, (angles - np.repeat(goals, sizes)) % turn)
    return np.argsort(users * (turn + 1) + ahead, kind="stable")


def scattered(curve: Curve, key: int) -> Int64s:
    """Returns the curve's value at every rank, in random order."""
    ranks, values = np.array(curve).T
    rank = randomness.sample(key, int(ranks[-1]) + 1, int(ranks[-1]) + 1)
    at = np.minimum(np.searchsorted(ranks, rank, side="right") - 1, len(ranks) - 2)
    run, rise = ranks[at + 1] - ranks[at], values[at + 1] - values[at]
    return values[at] + (2 * rise * (rank - ranks[at]) + run) // (2 * run)


@kernel
def _draw(
    degrees: Int64s,
    urn: Int32s,
    tastes: int,
    key: int,
    last_user: Int64s,
    items: Int32s,
    times: Int64s,
) -> None:
    """Draws each user's distinct items, half of the time from a favourite range of items."""
    total, at = len(urn), 0
    for user, degree in enumerate(degrees):
        user_key = np.int64(absorb(key, user))
        ties = 1  # ratings at the last timestamp: geometric, with mean 1.5
        while ties < 10 and below(absorb(user_key, -2 - ties), 3) == 0:
            ties += 1
        attempt = 0
        for t in range(degree):
            item = user + t * len(degrees)  # so that every item is rated
            item = item if item < len(last_user) else -1
            while item < 0 or last_user[item] == user:
                coin, draw = absorb(user_key, attempt), absorb(user_key, attempt + 1)
                attempt += 2
                if coin & 1:
                    taste = below(absorb(user_key, -1 - ((coin >> 1) & 1)), tastes)
                    item = urn[(taste * total + below(draw, total)) // tastes]
                else:
                    item = urn[below(draw, total)]
            last_user[item] = user
            items[at], times[at] = item, 1_000_000_000 + 3_600 * user + 60 * min(t, degree - ties)
            at += 1
