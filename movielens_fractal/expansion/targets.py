"""Which one of a user's held-out events a next-item model is tested on."""

import numpy as np

from movielens_fractal.expansion.plan import Plan
from movielens_fractal.expansion.rows import Rows
from movielens_fractal.foundations.arrays import Bools
from movielens_fractal.foundations.schema import TIMESTAMP


def any_one(held: Rows, seed: int) -> Rows:
    """Returns one seeded event of each user who has any."""
    chosen = np.zeros(len(held.items), bool)
    chosen[held.pick(seed)[held.sizes > 0]] = True
    return held.select(chosen)


def following(known: Rows, held: Rows, plan: Plan, seed: int) -> Rows:
    """Returns the held-out event that comes next after each user's known ones, if they have one.

    No known event is later, and no copy of it is known of anybody.
    """
    return any_one(held.select(_next(known, held, plan)), seed)


def ending(known: Rows, held: Rows, plan: Plan, seed: int) -> tuple[Rows, Rows]:
    """Returns a target for every user who has a held-out event, and the known events up to it.

    It is that of `following`. Where the paper's dropout took that, it is the user's latest.
    """
    chosen, filled = _next(known, held, plan), held.sizes > 0
    lacking = filled & (held.select(chosen).sizes == 0)
    chosen[held.indptr[1:][lacking] - 1] = True
    target = any_one(held.select(chosen), seed)
    if lacking.any():
        ends = np.zeros(len(filled), np.int64)
        ends[filled] = target.carried[TIMESTAMP]
        known = known.select(known.carried[TIMESTAMP] <= np.repeat(ends, known.sizes))
    return known, target


def _next(known: Rows, held: Rows, plan: Plan) -> Bools:
    """Marks the held-out events that tie for being next."""
    filled = known.sizes > 0
    lasts = np.repeat(known.indptr[1:] - 1, held.sizes)[own := np.repeat(filled, held.sizes)]
    chosen = np.zeros(len(held.items), bool)
    times = held.carried[TIMESTAMP]
    if plan.source.per_user:  # those of the history that the user was last active in
        width = plan.shape.catalogue
        chosen[own] = held.items[own] // width == known.items[lasts] // width
    else:
        chosen[own] = times[own] >= known.carried[TIMESTAMP][lasts]
    later = held.select(chosen)
    firsts = np.repeat(later.indptr[:-1], later.sizes)
    chosen[chosen.copy()] = later.carried[TIMESTAMP] == later.carried[TIMESTAMP][firsts]
    return chosen
