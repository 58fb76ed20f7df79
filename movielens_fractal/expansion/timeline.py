"""A user's events in time order: the segments of their blocks, merged by the source's times.

Equal times never fall in the order of their ids, which a model would learn. Within a source
history they are in a keyed order, and between histories a keyed order of the blocks decides.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32

from movielens_fractal.expansion.algorithm2_dropout import Dropout, rank
from movielens_fractal.expansion.algorithm2_shuffle import Int32s
from movielens_fractal.expansion.layout import Layout
from movielens_fractal.expansion.listing import Int64s, Segments
from movielens_fractal.foundations import parallel, randomness
from movielens_fractal.foundations.compiler import allocating, inline, kernel
from movielens_fractal.foundations.intrinsics import prefetch
from movielens_fractal.foundations.randomness import Integer, absorb

_ROWS_AT_ONCE = 4096
_USERS_AHEAD, _SPOTS_AHEAD = 2, 128  # how long before its use memory is asked for


class Timeline(NamedTuple):
    """A split's matrix again, with each row in time order. A spot is a position in it."""

    entries: Int32s
    columns: np.ndarray
    times: Int64s
    key: int

    @classmethod
    def of(cls, layout: Layout, times: Int64s, source_rows: Int64s, key: int) -> "Timeline":
        entries = np.arange(len(times), dtype=np.int32)
        found = cls(entries, np.empty_like(layout.indices), np.empty_like(times), key)

        def fill(span: tuple[int, int]) -> None:
            indptr = layout.indptr[span[0] : span[1] + 1]
            randomness.shuffle_rows(key, source_rows[slice(*span)], indptr, entries)
            _sort_rows(indptr, layout.indices, times, *found[:3])

        parallel.each(fill, parallel.spans(0, layout.rows.size, _ROWS_AT_ONCE))
        return found


@allocating
def _sort_rows(
    indptr: Int32s,
    indices: np.ndarray,
    times: Int64s,
    entries: Int32s,
    columns: np.ndarray,
    ordered: Int64s,
) -> None:
    for row in range(len(indptr) - 1):
        begin, own = indptr[row], entries[indptr[row] : indptr[row + 1]].copy()
        for t, at in enumerate(np.argsort(times[own], kind="mergesort")):
            entry = own[at]
            entries[begin + t] = entry
            columns[begin + t], ordered[begin + t] = indices[entry], times[entry]


def merge(
    layout: Layout, timeline: Timeline, users: Int64s, of: Segments, limit: int
) -> tuple[Int64s, Int32s, Int32s]:
    """Returns where each user's latest `limit` events start, and each one's spot and block.

    This uses the segments up.
    """
    spots = np.empty(0, np.int32)
    if not len(layout.begins):  # dropout leaves gaps, so the segments become ranges of `spots`
        spots = np.empty(of.before()[-1] + 1, np.int32)
        _thin(layout.drop, layout.counts, timeline.entries, of.begins, of.ends, of.blocks, spots)
    indptr = np.append(0, np.cumsum(np.minimum(np.diff(of.before()), limit)))
    merged, blocks = np.empty((2, indptr[-1]), np.int32)
    heap = np.empty((np.diff(of.indptr).max(initial=0), 3), np.int64)
    keys = randomness.hashes(timeline.key, users)
    _merge(timeline.times, spots, of, keys, heap, indptr, merged, blocks)
    return indptr, merged, blocks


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
    merged: Int32s,
    blocks: Int32s,
) -> None:
    """Works back from the latest event. A row of the heap is a time, a tie-break and a segment.

    Real histories seldom interleave, so the top segment gives events for as long as it leads.
    """
    begins, ends = of.begins, of.ends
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
        out = indptr[user + 1]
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
            out, taken = out - (end - first), slice(out - (end - first), out)
            own_spots, own_blocks, end = merged[taken], blocks[taken], first
            for t in range(len(own_spots)):
                own_spots[t], own_blocks[t] = _spot(spots, first + t), block
            ends[s] = end
            if end > begins[s]:
                heap[0, 0] = times[_spot(spots, end - 1)]
            else:
                size -= 1
                for field in range(3):
                    heap[0, field] = heap[size, field]
            _sink(heap, size, 0)


@kernel
def gather(timeline: Timeline, spots: Int32s, columns: Int32s, times: Int64s) -> None:
    """Writes the source's column and the time of each spot."""
    source_columns, source_times = timeline.columns, timeline.times
    for t in range(len(spots)):
        if t & 7 == 0 and t + _SPOTS_AHEAD < len(spots):
            prefetch(source_columns, spots[t + _SPOTS_AHEAD])
            prefetch(source_times, spots[t + _SPOTS_AHEAD])
        columns[t], times[t] = source_columns[u32(spots[t])], source_times[u32(spots[t])]
