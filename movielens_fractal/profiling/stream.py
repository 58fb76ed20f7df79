"""The events' own items, with one lookup an event: in a batch, in shards and in a cache.

A short epoch is looked at whole. A long one is sampled in runs of consecutive events that are
spread over it, and each run warms a new cache.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from movielens_fractal.epochs import events
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import parallel, progress, randomness
from movielens_fractal.foundations.compiler import kernel
from movielens_fractal.foundations.schema import TIMESTAMP
from movielens_fractal.profiling import lru

SAMPLE, _LEAST_RUN, _AT_ONCE = 1 << 25, 1 << 20, 1 << 18  # events


class _Run(NamedTuple):
    distinct: tuple[float, float]  # the shares of users and of items in a batch
    hits: np.ndarray  # for each cache: its hits, and the events after it was warm


def measure(
    plan: Plan, batch_size: int, period: float | None, sizes: list[int], shards: int, name: str
) -> dict[str, Any]:
    """Returns all the figures of a profile but its "tables". `sizes` are those of the caches."""
    train = plan.nonempty_split("train")
    order, key = events.order(plan, train, period), randomness.hash_of(events.key_of(0), 0)
    find = train.events if TIMESTAMP in train.schema else train.interactions
    largest = max((x for x in sizes if x < min(train.shape.num_items, SAMPLE)), default=0)
    starts, length = _runs(train.size, max(_LEAST_RUN, lru.RUN_PER_ROW * largest, batch_size))
    items, runs = np.empty((len(starts), length), train.shape.dtype), []
    users = np.empty(length, items.dtype)

    def fill(k: int, span: tuple[int, int]) -> int:
        sample, at = find(order(key, starts[k] + span[0], starts[k] + span[1])), slice(*span)
        items[k, at], users[at] = sample.items, sample.users
        return len(sample.items)

    with progress.bar(f"Profiling the {name}", items.size, "events") as bar:
        for k in range(len(starts)):
            spans = parallel.spans(0, length, _AT_ONCE)
            for seen in parallel.ordered_map(functools.partial(fill, k), spans):
                bar.update(seen)
            runs.append(_measured(users, items[k], min(batch_size, length), sizes))
    distinct = np.mean([run.distinct for run in runs], axis=0).tolist()
    hits = zip(sizes, np.sum([run.hits for run in runs], axis=0).tolist(), strict=True)
    loads = sum(
        np.bincount(x % shards, minlength=shards) for x in np.array_split(items.ravel(), 32)
    )
    return {
        "distinct_items": distinct[1],
        "distinct_users": distinct[0],
        "hottest_item": _most_often(items.ravel()) / items.size,
        "shard_skew": float(np.max(loads) / np.mean(loads)),
        "lru": {rows: lru.rate(hit, warm, items.size) for rows, (hit, warm) in hits},
        "events": items.size,
    }


def _runs(size: int, wanted: int) -> tuple[list[int], int]:
    """Returns where runs start, each in the middle of its part of the epoch, and their length."""
    if size <= SAMPLE:
        return [0], size
    runs = max(SAMPLE // wanted, 1)
    length = SAMPLE // runs
    return [(2 * k + 1) * size // (2 * runs) - length // 2 for k in range(runs)], length


def _measured(users: np.ndarray, items: np.ndarray, batch_size: int, sizes: list[int]) -> _Run:
    def distinct(ids: np.ndarray) -> float:
        rows = np.sort(ids[: len(ids) // batch_size * batch_size].reshape(-1, batch_size))
        return (len(rows) + np.count_nonzero(rows[:, 1:] != rows[:, :-1])) / rows.size

    earlier = lru.previous(items)
    return _Run((distinct(users), distinct(items)), np.array([lru.hits(earlier, x) for x in sizes]))


def _most_often(ids: np.ndarray) -> int:
    """Returns how often the commonest id comes. It sorts them in place."""
    ids.sort()
    return _longest_run(ids)


@kernel
def _longest_run(sorted_ids: np.ndarray) -> int:
    longest = 1
    for t in range(1, len(sorted_ids)):
        longest += sorted_ids[t] == sorted_ids[t - longest]
    return longest
