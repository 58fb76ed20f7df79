"""The figures of one embedding table, as the event batches use it.

A short epoch is looked at whole. A long one is sampled in runs of consecutive batches that are
spread over it, and each run warms a new cache. Work is counted in lookups.
"""

import collections
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from movielens_fractal.epochs import events
from movielens_fractal.foundations import parallel, randomness
from movielens_fractal.foundations.arrays import Int64s
from movielens_fractal.foundations.compiler import kernel
from movielens_fractal.profiling import lru
from movielens_fractal.profiling.lookups import Use

_WORK_IN_ALL, _LEAST_WORK_IN_A_RUN, _WORK_AT_ONCE = 1 << 28, 1 << 22, 1 << 20
_WORK_OF_AN_EVENT = 12  # to find one
_EVENTS_TRIED = 1024  # to learn how many lookups an event makes
_MOST_RUNS, _LEAST_BATCHES_IN_A_RUN = 32, 3
_MOST_DISTINCT = 1 << 24  # ids of a run's batches, which are all held at once
_COUNTERS = 1 << 23  # for the hottest id; the rows of a larger table share them


class _Piece(NamedTuple):
    """The lookups of some whole batches, or of a part of one."""

    keys: np.ndarray  # batch * rows + row, counted from its first batch; distinct and ascending
    repeats: Int64s  # of each key
    by_feature: dict[str, int]
    events: int


class _Group(NamedTuple):
    """Some consecutive batches."""

    pieces: list[_Piece]
    distinct: np.ndarray  # the distinct rows of batch after batch
    sizes: Int64s  # how many of those each batch has


def measure(
    use: Use, batch_size: int, period: float | None, sizes: list[int], shards: int
) -> dict[str, Any]:
    """Returns a table's entry in a profile. `sizes` are those of the caches."""
    reader, rows = _Reader(use, batch_size, period), use.table.rows
    smaller = [size for size in sizes if size < rows]
    runs = _runs(reader, max(smaller, default=0))
    loads, hits = _Loads(rows, shards), np.zeros((len(smaller), 2), np.int64)
    in_batches: list[int] = []
    for steps in runs:
        distinct, in_run = [], list[int]()
        for group in reader.groups(steps):
            loads.add(group)
            distinct.append(group.distinct)
            in_run += group.sizes.tolist()
        in_batches += in_run
        if smaller:
            earlier, ends = lru.previous(np.concatenate(distinct)), np.cumsum(in_run)
            hits += [lru.hits_by_batch(earlier, ends, size) for size in smaller]
    seen = loads.events
    if period is not None and seen < reader.size:
        loads = _loads_of_any_order(use, shards)
    rates = {
        size: lru.rate(count, warm, sum(in_batches))
        for size, (count, warm) in zip(smaller, hits.tolist(), strict=True)
    }
    return {
        "rows": rows,
        "lookups": {feature: count / loads.events for feature, count in loads.by_feature.items()},
        "distinct": float(np.mean(in_batches[: seen // reader.batch_size])),
        **loads.figures(),
        "cache_hits": {size: rates.get(size, 1.0) for size in sizes},
        "events": seen,
    }


class _Reader:
    """Reads the first epoch's batches, as the distinct rows of a table that each looks up."""

    def __init__(self, use: Use, batch_size: int, period: float | None) -> None:
        train = use.plan.nonempty_split("train")
        self._use, self._order = use, events.order(use.plan, train, period)
        self._key = randomness.hash_of(events.key_of(0), 0)
        self.size, self.batch_size = train.size, min(batch_size, train.size)
        tried = np.linspace(0, train.size - 1, min(_EVENTS_TRIED, train.size)).astype(np.int64)
        looked_up = sum(len(bags.rows) for bags in use.lookups(tried).values())
        self.work_of_an_event = _WORK_OF_AN_EVENT + looked_up // len(tried)
        self.work_of_an_event += train.history_cost if use.length else 0

    @property
    def steps(self) -> int:
        return -(-self.size // self.batch_size)

    def groups(self, steps: range) -> Iterator[_Group]:
        """Yields some consecutive batches, a few at a time. Large ones are read in pieces."""
        at_once = max(_WORK_AT_ONCE // self.work_of_an_event, 1)
        batches = max(min(at_once // self.batch_size, 2**61 // self._use.table.rows), 1)
        start, stop = steps.start * self.batch_size, min(steps.stop * self.batch_size, self.size)
        groups = parallel.spans(start, stop, batches * self.batch_size)
        cuts = [list(parallel.spans(*group, at_once)) for group in groups]
        pieces = parallel.ordered_map(self._piece, itertools.chain(*cuts), 2 * parallel.TASK_BYTES)
        for spans in cuts:
            yield self._group(list(itertools.islice(pieces, len(spans))))

    def _group(self, pieces: list[_Piece]) -> _Group:
        keys, rows = pieces[0].keys, self._use.table.rows
        if len(pieces) > 1:
            keys = np.sort(np.concatenate([piece.keys for piece in pieces]))
            keys = keys[np.diff(keys, prepend=-1) != 0]
        batches = -(-sum(piece.events for piece in pieces) // self.batch_size)
        firsts = (np.arange(batches + 1) * rows).astype(keys.dtype)
        sizes = np.diff(np.searchsorted(keys, firsts))
        return _Group(pieces, keys - np.repeat(firsts[:-1], sizes), sizes)

    def _piece(self, span: tuple[int, int]) -> _Piece:
        features = self._use.lookups(self._order(self._key, *span))
        count, rows = span[1] - span[0], self._use.table.rows
        edges = np.append(np.arange(0, count, self.batch_size), count)
        dtype = np.int32 if len(edges) * rows < 2**31 else np.int64  # which sorts twice as fast
        offsets = (np.arange(len(edges) - 1) * rows).astype(dtype)
        keys = [
            np.repeat(offsets, np.diff(bags.indptr[edges])) + bags.rows.astype(dtype, copy=False)
            for bags in features.values()
        ]
        by_feature = {name: len(bags.rows) for name, bags in features.items()}
        return _Piece(*np.unique(np.concatenate(keys), return_counts=True), by_feature, count)


def _runs(reader: _Reader, cache_rows: int) -> list[range]:
    """Returns the steps of each run, which lies in the middle of its part of the epoch."""
    steps, work = reader.steps, reader.work_of_an_event * reader.batch_size
    middle = (steps - 1) // 2
    distinct = max(len(next(reader.groups(range(middle, middle + 1))).distinct), 1)
    affordable = max(_WORK_IN_ALL // work, _LEAST_BATCHES_IN_A_RUN)
    longest = min(max(_MOST_DISTINCT // distinct, _LEAST_BATCHES_IN_A_RUN), affordable)
    if steps <= longest:
        return [range(steps)]
    to_warm = lru.RUN_PER_ROW * cache_rows // distinct
    length = min(max(to_warm, _LEAST_WORK_IN_A_RUN // work, _LEAST_BATCHES_IN_A_RUN), longest)
    count = min(min(affordable, steps) // length, _MOST_RUNS)
    starts = ((2 * k + 1) * steps // (2 * count) - (length + 1) // 2 for k in range(count))
    return [range(max(start, 0), max(start, 0) + length) for start in starts]


class _Loads:
    """How many lookups each feature makes, and how many each row and each shard gets."""

    def __init__(self, rows: int, shards: int) -> None:
        self.events, self.by_feature = 0, collections.Counter[str]()
        self._rows, self._by_row = rows, np.zeros(min(rows, _COUNTERS), np.int64)
        self._by_modulo, self._by_range = np.zeros((2, shards), np.int64)

    def add(self, group: _Group) -> None:
        for keys, repeats, by_feature, count in group.pieces:
            self.events += count
            self.by_feature.update(by_feature)
            _add(keys, repeats, self._rows, self._by_row, self._by_modulo, self._by_range)

    def figures(self) -> dict[str, float]:
        total, shards = max(self.by_feature.total(), 1), len(self._by_range)
        return {
            "hottest": int(self._by_row.max()) / total,
            "shard_skew": shards * int(self._by_modulo.max()) / total,
            "range_skew": shards * int(self._by_range.max()) / total,
        }


def _loads_of_any_order(use: Use, shards: int) -> _Loads:
    """An epoch's loads are the same in every order, and a few periods are a poor sample of them."""
    reader, loads = _Reader(use, _EVENTS_TRIED, None), _Loads(use.table.rows, shards)
    steps = _WORK_IN_ALL // 2 // (reader.work_of_an_event * reader.batch_size)
    for group in reader.groups(range(max(steps, 1))):
        loads.add(group)
    return loads


@kernel
def _add(
    keys: np.ndarray,
    repeats: Int64s,
    rows: int,
    by_row: Int64s,
    by_modulo: Int64s,
    by_range: Int64s,
) -> None:
    first, in_a_range = 0, -(-rows // len(by_range))
    for t in range(len(keys)):
        while keys[t] >= first + rows:
            first += rows
        row = np.uint64(keys[t] - first)
        by_row[row & np.uint64(_COUNTERS - 1)] += repeats[t]
        by_modulo[row % np.uint64(len(by_modulo))] += repeats[t]
        by_range[row // np.uint64(in_a_range)] += repeats[t]
