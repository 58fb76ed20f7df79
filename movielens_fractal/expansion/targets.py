"""Which one of a user's held-out events a next-item model is tested on."""

import numpy as np

from movielens_fractal.expansion.split import Rows
from movielens_fractal.foundations.arrays import Bools


def any_one(held: Rows, seed: int) -> Rows:
    """Returns one seeded event of each user who has any."""
    chosen = np.zeros(len(held.items), bool)
    chosen[held.pick(seed)[held.sizes > 0]] = True
    return held.select(chosen)


def following(train: Rows, held: Rows, width: int, seed: int) -> Rows:
    """Returns one held-out event of the source history that each user's last train event is of.

    That history is the one in the same block column. The event is later than all of the user's
    train events, and no copy of it is in anybody's train.
    """
    return any_one(held.select(_of_last_history(train, held, width)), seed)


def _of_last_history(train: Rows, held: Rows, width: int) -> Bools:
    columns, filled = np.full(len(train.users), -1), train.sizes > 0
    columns[filled] = train.items[train.indptr[1:][filled] - 1] // width
    return held.items // width == np.repeat(columns, held.sizes)


def ending(train: Rows, held: Rows, width: int, seed: int) -> tuple[Rows, Rows]:
    """Returns a target for every user who has a held-out event, and the train events up to it.

    It is that of `following`. Where the paper's dropout took that, it is the user's latest.
    """
    chosen, filled = _of_last_history(train, held, width), held.sizes > 0
    lacking = filled & (held.select(chosen).sizes == 0)
    chosen[held.indptr[1:][lacking] - 1] = True
    target = any_one(held.select(chosen), seed)
    if lacking.any():
        ends = np.zeros(len(filled), np.int64)
        ends[filled] = target.carried["timestamp"]
        train = train.select(train.carried["timestamp"] <= np.repeat(ends, train.sizes))
    return train, target
