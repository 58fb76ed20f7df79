"""How many ids one SparseCore sends to another in a step, at the most.

Each core takes an equal slice of a batch's rows, and sends an id to the core that holds it: the id
modulo the cores. That is a partition. Past the limits that a table was given, ids are dropped.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from movielens_fractal.batches.embeddings import Table
from movielens_fractal.foundations.arrays import Arrays, Int64s

Limits = dict[str, tuple[int, int]]

_MARGIN = 1.5


def sample(steps: range, per_epoch: int, most: int) -> Sequence[int]:
    """Returns all steps, or some that are spread over an epoch, and the one with its padding."""
    if len(steps) <= most:
        return steps
    epoch = steps[:per_epoch]
    last = (epoch[0] // per_epoch + 1) * per_epoch - 1
    return sorted({*epoch[:: -(-len(epoch) // most)], last if last in epoch else epoch[-1]})


def limits(of_steps: Iterable[Limits], sampled: bool) -> Limits:
    most: dict[str, np.ndarray] = {}
    for of_step in of_steps:
        most = {name: np.maximum(most.get(name, 1), of_step[name]) for name in of_step}
    margin = _MARGIN if sampled else 1
    return {name: (int(margin * ids), int(margin * unique)) for name, (ids, unique) in most.items()}


def needs(features: Arrays, tables: Sequence[Table], cores: int) -> Limits:
    """Returns the most ids, and the most distinct ids, in any partition of one batch.

    The padding counts too, since a trainer that takes the arrays as they are looks it up.
    """
    most = {}
    for table in tables:
        for name in (x for x in (table.name, table.in_histories) if x in features):
            assert name is not None
            ids = table.rows_of(features[name])
            sizes = np.full(cores, ids.size // cores)
            if name == table.in_histories and "lengths" in features:
                events = features["lengths"].reshape(cores, -1).sum(axis=1)
                sizes = events * math.prod(ids.shape[1:])
            most[name] = _fullest(ids.reshape(-1), sizes)
    return most


def _fullest(ids: np.ndarray, sizes: Int64s) -> tuple[int, int]:
    """Returns what `needs` does for one feature. `sizes` has how many ids each core sends."""
    cores = len(sizes)
    # With the sender above the id, one sort brings the repeats together.
    rounds = int(ids.max(initial=0)) // cores + 1
    keys = np.sort(np.repeat(np.arange(cores) * (rounds * cores), sizes) + ids)
    partitions = np.repeat(np.arange(cores) * cores, sizes) + keys - keys // cores * cores
    return _commonest(partitions), _commonest(partitions[np.diff(keys, prepend=-1) != 0])


def _commonest(numbers: np.ndarray) -> int:
    """Returns how often the commonest of some numbers comes."""
    if numbers.max(initial=0) > 16 * len(numbers):  # thousands of cores have millions of pairs
        numbers = np.unique(numbers, return_inverse=True)[1]
    return int(np.bincount(numbers).max(initial=0))
