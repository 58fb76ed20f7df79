"""A user's events in time order: the segments of their blocks, merged by the source's times.

Equal times never fall in the order of their ids, which a model would learn. Within a source
history they are in a keyed order, and between histories a keyed order of the blocks decides.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32

from movielens_fractal.expansion.kernels.layout import Layout
from movielens_fractal.expansion.kernels.list_users import Segments
from movielens_fractal.expansion.method.algorithm2_dropout import Dropout, rank
from movielens_fractal.expansion.method.algorithm2_shuffle import shuffle
from movielens_fractal.foundations import parallel, randomness
from movielens_fractal.foundations.arrays import Arrays, Int32s, Int64s, Integer
from movielens_fractal.foundations.compiler import allocating, inline, kernel
from movielens_fractal.foundations.intrinsics import prefetch
from movielens_fractal.foundations.randomness import absorb

_ROWS_AT_ONCE = 4096
_CUT_TOGETHER = 256  # segments
_USERS_AHEAD, _STRETCHES_AHEAD = 2, 2  # how long before its use memory is asked for

Skip = Callable[[Int64s], Int64s]  # from how many events users have, to the latest to leave out


class Timeline(NamedTuple):
    """A split's matrix again, with each row in time order. A spot is a position in it."""

    entries: Int32s  # the entry at each spot, which dropout alone needs
    columns: np.ndarray
    carried: Arrays
    key: int

    @property
    def times(self) -> Int64s:
        return self.carried["timestamp"]

    @classmethod
    def of(
        cls, layout: Layout, carried: Arrays, source_rows: Int64s, shifts: Int32s, key: int
    ) -> "Timeline":
        """`carried` is in the source's order, where each row starts `shifts` further on."""
        entries = np.arange(len(layout.indices), dtype=np.int32)
        columns = np.empty_like(layout.indices)
        ordered = {name: np.empty_like(values) for name, values in carried.items()}

        def fill(span: tuple[int, int]) -> None:
            rows, indptr = slice(*span), layout.indptr[span[0] : span[1] + 1]
            randomness.shuffle_rows(key, source_rows[rows], indptr, entries)
            _sort_rows(indptr, shifts[rows], carried["timestamp"], entries)
            spots = slice(indptr[0], indptr[-1])
            columns[spots] = layout.indices.take(entries[spots])
            origins = entries[spots] + np.repeat(shifts[rows], np.diff(indptr))
            for name, values in carried.items():
                ordered[name][spots] = values.take(origins)

        parallel.each(fill, parallel.spans(0, layout.rows.size, _ROWS_AT_ONCE))
        return cls(
            np.empty(0, np.int32) if layout.whole_histories else entries, columns, ordered, key
        )


@allocating
def _sort_rows(indptr: Int32s, shifts: Int32s, times: Int64s, entries: Int32s) -> None:
    for row in range(len(indptr) - 1):
        begin, own = indptr[row], entries[indptr[row] : indptr[row + 1]].copy()
        own_times = np.empty(len(own), np.int64)
        for t in range(len(own)):
            own_times[t] = times[own[t] + shifts[row]]
        for t, at in enumerate(np.argsort(own_times, kind="mergesort")):
            entries[begin + t] = own[at]


class Merged(NamedTuple):
    """Users' events in time order, as stretches that each come from one segment."""

    indptr: Int64s  # where each user's events start
    stretches: Int32s  # rows of: where it goes, its first spot, its length and its block
    survivors: Int32s  # with dropout, the spots that stay; a stretch is then a range of these


def merge(
    layout: Layout, timeline: Timeline, users: Int64s, of: Segments, limit: int, skip: Skip | None
) -> Merged:
    """Returns each user's latest `limit` events, but for those to skip. It uses the segments up."""
    survivors = np.empty(0, np.int32)
    if not layout.whole_histories:
        survivors = np.empty(of.totals()[-1] + 1, np.int32)
        _thin(layout.drop, layout.counts, timeline.entries, *of[1:], survivors)
    sizes = np.diff(of.totals())
    skips = np.zeros_like(sizes) if skip is None else skip(sizes)
    indptr = np.append(0, np.cumsum(np.minimum(sizes - skips, limit)))
    stretches = np.empty((indptr[-1], 4), np.int32)
    heap = np.empty((np.diff(of.indptr).max(initial=0), 3), np.int64)
    keys = randomness.hashes(timeline.key, users)
    count = _merge(timeline.times, survivors, of, keys, heap, indptr, skips, stretches)
    return Merged(indptr, stretches[:count], survivors)


def write(
    layout: Layout, timeline: Timeline, merged: Merged, items: np.ndarray, out: Arrays
) -> None:
    """Writes the items of merged events, and what they carry."""
    stretches, width = merged.stretches, layout.columns.size
    if layout.whole_histories:  # a stretch is a range of spots, and its items keep their columns
        _copy(stretches, timeline.columns, layout.n, width, items)
        for name, values in timeline.carried.items():
            _copy(stretches, values, 1, 0, out[name])
        return
    spots, blocks = np.empty((2, len(items)), np.int32)
    _copy(stretches, merged.survivors, 1, 0, spots)
    _spread_blocks(stretches, blocks)
    columns = timeline.columns.take(spots).astype(np.int32)
    shuffle(layout.columns, columns, blocks)
    items[:] = (blocks % layout.n).astype(items.dtype) * width + columns
    for name, values in timeline.carried.items():
        out[name][:] = values.take(spots)


def cut(timeline: Timeline, of: Segments, before: Int64s) -> None:
    """Ends each user's segments before their time."""
    limits = np.repeat(before, np.diff(of.indptr))
    _cut(timeline.times, of.begins, of.ends, limits, *np.empty((2, _CUT_TOGETHER), np.int32))


@kernel
def _cut(
    times: Int64s, begins: Int32s, ends: Int32s, limits: Int64s, searched: Int32s, sizes: Int32s
) -> None:
    """Most segments lie on one side. The others are bisected in step, so their misses overlap."""
    for base in range(0, len(begins), _CUT_TOGETHER):
        stop, count, longest = min(base + _CUT_TOGETHER, len(begins)), 0, 0
        for s in range(base, stop):
            prefetch(times, begins[s])
            prefetch(times, ends[s] - 1)
        for s in range(base, stop):
            if times[u32(begins[s])] >= limits[s]:
                ends[s] = begins[s]
            elif times[u32(ends[s] - 1)] >= limits[s]:
                searched[count], sizes[count], ends[s] = s, ends[s] - begins[s], begins[s] + 1
                longest, count = max(longest, sizes[count]), count + 1
        while longest > 1:
            for k in range(count):
                s, half = searched[k], sizes[k] >> 1
                ends[s] += half * (times[u32(ends[s] - 1 + half)] < limits[s])
                sizes[k] -= half
                prefetch(times, ends[s] - 1 + (sizes[k] >> 1))
            longest -= longest >> 1


@kernel
def _thin(
    drop: Dropout,
    counts: Int32s,
    entries: Int32s,
    begins: Int32s,
    ends: Int32s,
    blocks: Int32s,
    spots: Int32s,
) -> None:
    """Lists the spots that dropout leaves, and makes the segments ranges of that list."""
    at = 0
    for s in range(len(begins)):
        begin, block, count = begins[s], blocks[s], counts[blocks[s]]
        own, stays = entries[begin : ends[s]], spots[at : at + ends[s] - begin]
        for t in range(len(own)):
            stays[t] = rank(drop, own[t], block) < count
        begins[s] = at
        for t in range(len(own)):
            step = stays[t]
            spots[u32(at)], at = begin + t, at + step
        ends[s] = at


@inline
def _later(heap: Int64s, a: int, b: int) -> bool:
    return bool(heap[a, 0] > heap[b, 0] or (heap[a, 0] == heap[b, 0] and heap[a, 1] > heap[b, 1]))


@inline
def _sink(heap: Int64s, size: int, top: int) -> None:
    at = top
    while 2 * at + 1 < size:
        left = 2 * at + 1
        child = left + 1 if left + 1 < size and _later(heap, left + 1, left) else left
        if not _later(heap, child, at):
            break
        for field in range(3):
            heap[at, field], heap[child, field] = heap[child, field], heap[at, field]
        at = child


@inline
def _spot(spots: Int32s, at: Integer) -> u32:
    return u32(spots[u32(at)] if len(spots) else at)


@kernel
def _merge(
    times: Int64s,
    spots: Int32s,
    of: Segments,
    keys: Int64s,
    heap: Int64s,
    indptr: Int64s,
    skips: Int64s,
    stretches: Int32s,
) -> int:
    """Works back from the latest event. A row of the heap is a time, a tie-break and a segment.

    Real histories seldom interleave, so the top segment gives events for as long as it leads.
    """
    begins, ends, count = of.begins, of.ends, 0
    for user in range(len(keys)):
        size, later = 0, min(user + _USERS_AHEAD, len(keys) - 1)
        for s in range(of.indptr[later], of.indptr[later + 1] * (len(spots) == 0)):
            prefetch(times, begins[s])
            prefetch(times, ends[s] - 1)
        for s in range(of.indptr[user], of.indptr[user + 1]):
            if begins[s] < ends[s]:
                heap[size, 0] = times[_spot(spots, ends[s] - 1)]
                heap[size, 1], heap[size, 2] = absorb(keys[user], of.blocks[s]), s
                size += 1
        for at in range(size // 2 - 1, -1, -1):
            _sink(heap, size, at)
        out = indptr[user + 1] + skips[user]
        while out > indptr[user]:
            s, rival = heap[0, 2], -(2**63)
            for child in range(1, min(size, 3)):
                rival = max(rival, heap[child, 0])
            end, block = np.int64(ends[s]), of.blocks[s]
            stop = max(np.int64(begins[s]), end - (out - indptr[user]))
            first = stop
            if times[_spot(spots, stop)] <= rival:
                first = end - 1
                while first > stop and times[_spot(spots, first - 1)] > rival:
                    first -= 1
            out -= end - first
            if out < indptr[user + 1]:  # some of it is not skipped
                stretches[count, 0], stretches[count, 1], stretches[count, 3] = out, first, block
                stretches[count, 2] = min(end - first, indptr[user + 1] - out)
                count += 1
            ends[s] = end = first
            if end > begins[s]:
                heap[0, 0] = times[_spot(spots, end - 1)]
            else:
                size -= 1
                for field in range(3):
                    heap[0, field] = heap[size, field]
            _sink(heap, size, 0)
    return count


@kernel
def _copy(stretches: Int32s, values: np.ndarray, n: int, width: int, out: np.ndarray) -> None:
    """Copies each stretch of `values`, and adds `width` for each block column before its own."""
    for k in range(len(stretches)):
        ahead = stretches[min(k + _STRETCHES_AHEAD, len(stretches) - 1)]
        for t in range(0, min(ahead[2], 64), 64 // values.itemsize):
            prefetch(values, ahead[1] + t)
        at, first, length, block = stretches[k]
        origin, target = values[first : first + length], out[at : at + length]
        offset = out.dtype.type(u32(block) % u32(n) * width)
        for t in range(len(target)):
            target[t] = origin[t] + offset


@kernel
def _spread_blocks(stretches: Int32s, blocks: Int32s) -> None:
    for k in range(len(stretches)):
        at, _, length, block = stretches[k]
        for t in range(at, at + length):
            blocks[u32(t)] = block


@kernel
def merge_two(times: Int64s, bounds: Int64s, sizes: Int64s, indptr: Int64s, picks: Int64s) -> None:
    """Picks the latest of rows that each have two sorted parts, the first `sizes` long."""
    for user in range(len(sizes)):
        middle = bounds[user] + sizes[user]
        first, second = middle - 1, bounds[user + 1] - 1
        for at in range(indptr[user + 1] - 1, indptr[user] - 1, -1):
            if second >= middle and (first < bounds[user] or times[second] >= times[first]):
                picks[at], second = second, second - 1
            else:
                picks[at], first = first, first - 1
