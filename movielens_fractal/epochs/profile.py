"""What a stream of train events does to an embedding table: its batches, its shards and its cache.

A short epoch is looked at whole. A long one is sampled in runs of consecutive events that are
spread over it, and each run warms a new cache.
"""

import functools
import logging
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from movielens_fractal.config import NEVER
from movielens_fractal.config.sizes import count
from movielens_fractal.epochs import events, lru
from movielens_fractal.epochs.schedule import MAX_BATCH_ROWS
from movielens_fractal.errors import check_int
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import parallel, progress
from movielens_fractal.foundations.compiler import kernel
from movielens_fractal.foundations.schema import TIMESTAMP
from movielens_fractal.source import binarize
from movielens_fractal.source.matrix import Source

_log = logging.getLogger(__name__)

SHARES = (0.001, 0.01, 0.1)  # of the items, for the caches whose sizes are not given
_SAMPLE, _LEAST_RUN, _AT_ONCE = 1 << 25, 1 << 20, 1 << 18  # events
_RUN_PER_ROW = 8  # events in a run for each row of the largest cache
_MOST_LACKING = 0.05  # of the source's rows, that train may lack without a word
_LEAST_WARM = 0.1  # of the events seen, or a hit rate would rest on too few


class _Run(NamedTuple):
    distinct: tuple[float, float]  # the shares of users and of items in a batch
    hits: np.ndarray  # for each cache: its hits, and the events after it was warm


def describe(
    plan: Plan, batch_size: int, period: float | None, cache_rows: Any, shards: int
) -> dict[str, dict[str, Any]]:
    """Checks the arguments of `Expansion.profile`, and measures the expansion and its source."""
    batch_size = check_int("batch_size", batch_size, 1, min(MAX_BATCH_ROWS, _SAMPLE))
    shards = check_int("shards", shards, 1, 2**20)
    if cache_rows is not None:
        given = cache_rows.tolist() if isinstance(cache_rows, np.ndarray) else cache_rows
        given = given if isinstance(given, Collection) and not isinstance(given, str) else [given]
        cache_rows = sorted({check_int("cache_rows", count("cache_rows", x), 1) for x in given})
    if period is not None:
        plan.check_timed("period")
    _warn_if_train_is_short(plan.source)
    sides = {}
    for name, side in (("expansion", plan), ("source", plan.unexpanded())):
        sizes = cache_rows or sorted({max(1, round(x * side.shape.num_items)) for x in SHARES})
        sides[name] = measure(side, batch_size, period, sizes, shards, name)
        rates = sides[name]["lru"]  # a cache for the expansion may well hold the whole source
        asked = (x for x in sizes if side is plan or x < side.shape.num_items)
        if unfilled := [f"{rows:,}" for rows in asked if rates[rows] is None]:
            _log.warning(
                "the %s has no hit rate at %s rows: the %s events seen do not fill such a cache",
                name,
                " and ".join(unfilled),
                f"{sides[name]['events']:,}",
            )
    return sides


def _warn_if_train_is_short(source: Source) -> None:
    """A system must carry the whole log, and a split takes users and the latest events from it."""
    lacking = binarize.rows_out_of_train(source)
    share = lacking / (lacking + source.train.nnz)
    if share > _MOST_LACKING:
        _log.warning(
            "this is a profile of train, which lacks %.0f%% of the source's rows. To size a system "
            "on the whole log, pass test_from=%r.",
            100 * share,
            NEVER,
        )


def measure(
    plan: Plan, batch_size: int, period: float | None, sizes: list[int], shards: int, name: str
) -> dict[str, Any]:
    train = plan.nonempty_split("train")
    order, key = events.order(plan, train, period), events.epoch_keys(0, np.zeros(1, np.int64))[0]
    find = train.events if TIMESTAMP in train.schema else train.interactions
    largest = max((x for x in sizes if x < min(train.shape.num_items, _SAMPLE)), default=0)
    starts, length = _runs(train.size, max(_LEAST_RUN, _RUN_PER_ROW * largest, batch_size))
    items, runs = np.empty((len(starts), length), train.shape.dtype), []
    users = np.empty(length, items.dtype)

    def fill(k: int, span: tuple[int, int]) -> int:
        sample, at = find(order(key, starts[k] + np.arange(*span))), slice(*span)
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
        "lru": {
            rows: hit / warm if warm >= _LEAST_WARM * items.size else None
            for rows, (hit, warm) in hits
        },
        "events": items.size,
    }


def _runs(size: int, wanted: int) -> tuple[list[int], int]:
    """Returns where runs start, each in the middle of its part of the epoch, and their length."""
    if size <= _SAMPLE:
        return [0], size
    runs = max(_SAMPLE // wanted, 1)
    length = _SAMPLE // runs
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
