"""Which one of a user's held-out events a next-item model is tested on."""

import numpy as np

from movielens_fractal.expansion.splits import Rows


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
    columns, filled = np.full(len(train.users), -1), train.sizes > 0
    columns[filled] = train.items[train.indptr[1:][filled] - 1] // width
    return any_one(held.select(held.items // width == np.repeat(columns, held.sizes)), seed)
