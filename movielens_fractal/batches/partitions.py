"""How many ids one SparseCore sends to another in a step, at the most.

Each core takes an equal slice of a batch's rows, and sends an id to the core that holds it: the id
modulo the cores. That is a partition. Past the limits that a table was given, ids are dropped.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from movielens_fractal.foundations.arrays import Arrays

Limits = dict[str, tuple[int, int]]

IDS = ("user_id", "item_id", "item_ids")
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


def needs(features: Arrays, cores: int) -> Limits:
    """Returns the most ids, and the most distinct ids, in any partition of one batch."""
    most = {}
    for name in (x for x in IDS if x in features):
        ids = features[name].reshape(-1)
        sizes = np.full(cores, len(ids) // cores)
        if name == "item_ids" and "lengths" in features:
            sizes = features["lengths"].reshape(cores, -1).sum(axis=1)
        # With the sender above the id, one sort brings the repeats together.
        rounds = int(ids.max(initial=0)) // cores + 1
        keys = np.sort(np.repeat(np.arange(cores) * (rounds * cores), sizes) + ids)
        partitions = np.repeat(np.arange(cores) * cores, sizes) + keys - keys // cores * cores
        distinct = partitions[np.diff(keys, prepend=-1) != 0]
        most[name] = _commonest(partitions), _commonest(distinct)
    return most


def _commonest(numbers: np.ndarray) -> int:
    """Returns how often the commonest of some numbers comes."""
    if numbers.max(initial=0) > 16 * len(numbers):  # thousands of cores have millions of pairs
        numbers = np.unique(numbers, return_inverse=True)[1]
    return int(np.bincount(numbers).max(initial=0))
