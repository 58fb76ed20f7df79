"""Every interaction once, as NumPy arrays. `streams/graph/pairs.py` is its twin."""

import numpy as np

from movielens_fractal.batches.batches import Maker
from movielens_fractal.epochs.pairs import Pairs
from movielens_fractal.epochs.schedule import padding_ids
from movielens_fractal.foundations import parallel, randomness
from movielens_fractal.foundations.arrays import Arrays, Int64s, aligned

_ROWS_AT_ONCE = 1 << 15  # their work space stays in the cache


def maker(epoch: Pairs) -> Maker:
    split, schedule = epoch.split, epoch.schedule
    carried = {name: split.by_entry(name) for name in split.carried}
    bounds = {"user_id": split.num_users, "item_id": split.num_items}
    types = dict.fromkeys(bounds, split.dtype) | {name: x.dtype for name, x in carried.items()}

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
            flat["user_id"][at], flat["item_id"][at], entries = split.interactions(numbers)
            flat["weight"][at] = 1
            for name, values in carried.items():
                flat[name][at] = values.take(entries)
        for name, values in flat.items():
            values[real:] = padding_ids(schedule, firsts[-1], bounds[name]) if name in bounds else 0
        return batch

    return Maker(schedule, 1, 1, compute)
