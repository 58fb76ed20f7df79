"""Every interaction once, as NumPy arrays. `streams/graph/pairs.py` is its twin."""

from typing import Any

import numpy as np

from movielens_fractal.batches.batches import Maker
from movielens_fractal.batches.steps import Steps
from movielens_fractal.epochs.pairs import Pairs
from movielens_fractal.foundations import parallel, randomness
from movielens_fractal.foundations.arrays import Arrays, Int64s
from movielens_fractal.foundations.buffers import Buffers

_ROWS_AT_ONCE = 1 << 15  # their work space stays in the cache
_WORK_BYTES = 8  # of a row: its number


def maker(epoch: Pairs, epochs: int | None) -> Maker:
    split, schedule = epoch.split, epoch.schedule
    bounds = {"user_id": split.shape.num_users, "item_id": split.shape.num_items}
    types: dict[str, Any] = dict.fromkeys(bounds, split.shape.dtype) | {
        x.name: x.dtype for x in split.schema
    }

    types["weight"] = np.float32

    def numbers_at(number: int, start: int, stop: int) -> Int64s:
        if epoch.key is None:
            return np.arange(start, stop)
        key = randomness.hash_of(epoch.key, number) if number else epoch.key
        return randomness.permuted_range(key, split.size, start, stop)

    def compute(steps: Steps, buffers: Buffers) -> Arrays:
        batch = {name: buffers.empty(steps.shape, dtype) for name, dtype in types.items()}
        flat = {name: values.reshape(-1) for name, values in batch.items()}
        numbers = steps.each_row(steps.mapped(numbers_at)).reshape(-1)
        for span in parallel.spans(0, len(numbers), _ROWS_AT_ONCE):
            at = slice(*span)
            users, items, carried = split.interactions(numbers[at], split.schema)
            flat["user_id"][at], flat["item_id"][at], flat["weight"][at] = users, items, 1
            for attribute, values in carried.items():
                flat[attribute.name][at] = values
        for name, values in batch.items():
            steps.pad(values, bounds.get(name))
        return batch

    row_bytes = sum(np.dtype(dtype).itemsize for dtype in types.values()) + _WORK_BYTES
    return Maker(schedule, epochs, row_bytes, compute)
