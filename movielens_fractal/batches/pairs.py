"""Every interaction once, as NumPy arrays. `streams/graph/pairs.py` is its twin."""

from typing import Any

import numpy as np

from movielens_fractal.batches.batches import Maker
from movielens_fractal.epochs.pairs import Pairs
from movielens_fractal.epochs.schedule import padding_ids
from movielens_fractal.foundations import parallel, randomness
from movielens_fractal.foundations.arrays import Arrays, Int64s, aligned

_ROWS_AT_ONCE = 1 << 15  # their work space stays in the cache


def maker(epoch: Pairs, epochs: int | None) -> Maker:
    split, schedule = epoch.split, epoch.schedule
    bounds = {"user_id": split.shape.num_users, "item_id": split.shape.num_items}
    types: dict[str, Any] = dict.fromkeys(bounds, split.shape.dtype) | {
        x.name: x.dtype for x in split.schema
    }

    def compute(numbers: Int64s, firsts: Int64s) -> Arrays:
        shape = len(firsts), schedule.size
        batch = {name: aligned(shape, x) for name, x in (types | {"weight": np.float32}).items()}
        chosen = (firsts[:, None] + np.arange(schedule.size)).clip(max=split.size - 1)
        if epoch.key is not None:
            keys = np.where(numbers == 0, epoch.key, randomness.hashes(epoch.key, numbers))
            for key in np.unique(keys):
                in_epoch = chosen[keys == key].reshape(-1)
                shuffled = randomness.permuted(key, split.size, in_epoch)
                chosen[keys == key] = shuffled.reshape(-1, schedule.size)
        flat = {name: values.reshape(-1) for name, values in batch.items()}
        for span in parallel.spans(0, chosen.size, _ROWS_AT_ONCE):
            at = slice(*span)
            users, items, carried = split.interactions(chosen.reshape(-1)[at], split.schema)
            flat["user_id"][at], flat["item_id"][at], flat["weight"][at] = users, items, 1
            for attribute, values in carried.items():
                flat[attribute.name][at] = values
        for k in np.flatnonzero(firsts + schedule.size > schedule.rows):
            for name, values in batch.items():
                padding = padding_ids(schedule, firsts[k], bounds[name]) if name in bounds else 0
                values[k, schedule.real(firsts[k]) :] = padding
        return batch

    return Maker(schedule, epochs, 1, compute)
