"""Every interaction once, as NumPy arrays. `streams/graph/pairs.py` is its twin."""

from typing import Any

import numpy as np

from movielens_fractal.batches.batches import Maker
from movielens_fractal.epochs.pairs import Pairs
from movielens_fractal.epochs.schedule import padding_ids
from movielens_fractal.foundations import parallel, randomness
from movielens_fractal.foundations.arrays import Arrays, Int64s, aligned

_ROWS_AT_ONCE = 1 << 15  # their work space stays in the cache


def maker(epoch: Pairs) -> Maker:
    split, schedule = epoch.split, epoch.schedule
    bounds = {"user_id": split.shape.num_users, "item_id": split.shape.num_items}
    types: dict[str, Any] = dict.fromkeys(bounds, split.shape.dtype) | {
        x.name: x.dtype for x in split.schema
    }

    def compute(_: Int64s, firsts: Int64s) -> Arrays:
        """The steps are consecutive, and so their rows are."""
        shape = len(firsts), schedule.size
        batch = {name: aligned(shape, x) for name, x in (types | {"weight": np.float32}).items()}
        flat = {name: values.reshape(-1) for name, values in batch.items()}
        real = min(len(flat["weight"]), split.size - firsts[0])
        for start, stop in parallel.spans(0, real, _ROWS_AT_ONCE):
            numbers, at = firsts[0] + np.arange(start, stop), slice(start, stop)
            if epoch.key is not None:
                numbers = randomness.permuted(epoch.key, split.size, numbers)
            flat["user_id"][at], flat["item_id"][at], carried = split.interactions(
                numbers, split.schema
            )
            flat["weight"][at] = 1
            for attribute, values in carried.items():
                flat[attribute.name][at] = values
        for name, values in flat.items():
            values[real:] = padding_ids(schedule, firsts[-1], bounds[name]) if name in bounds else 0
        return batch

    return Maker(schedule, 1, 1, compute)
