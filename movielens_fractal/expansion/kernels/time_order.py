"""A user's events in time order: the segments of their blocks, merged by the source's times.

Equal times never fall in the order of their ids, which a model would learn. Within a source
history they are in a keyed order, and between histories a keyed order of the blocks decides.
Each run of events from one segment is a stretch, as `stretches.py` copies them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32

from movielens_fractal.expansion.kernels.list_users import Segments
from movielens_fractal.expansion.method.algorithm2_dropout import Dropout, rank
from movielens_fractal.foundations import parallel, randomness
from movielens_fractal.foundations.arrays import Int32s, Int64s, Integer, read_only
from movielens_fractal.foundations.compiler import allocating, inline, inner, kernel
from movielens_fractal.foundations.intrinsics import prefetch
from movielens_fractal.foundations.randomness import absorb, hashed
from movielens_fractal.foundations.schema import TIMESTAMP, Carried, empty

_ROWS_AT_ONCE = 4096
_CUT_TOGETHER = 256  # segments
_USERS_AHEAD = 2  # how long before its use memory is asked for

Skip = Callable[[Int64s], Int64s]  # from how many events users have, to the latest to leave out


class Timeline(NamedTuple):
    """A split's matrix again, with each row in time order. A spot is a position in it."""

    entries: Int32s  # the entry at each spot, which dropout alone needs
    columns: np.ndarray
    carried: Carried  # by spot, as a copy is far quicker than a lookup
    key: int

    @property
    def times(self) -> Int64s:
        return self.carried[TIMESTAMP]

    @classmethod
    def of(
        cls,
        starts: Int32s,
        indices: np.ndarray,
        carried: Carried,
        source_rows: Int64s,
        shifts: Int32s,
        key: int,
    ) -> "Timeline":
        """`carried` is in the source's order, where each row starts `shifts` further on."""
        entries = np.arange(len(indices), dtype=np.int32)
        columns = np.empty_like(indices)
        ordered = empty(tuple(carried), len(indices))

        def fill(span: tuple[int, int]) -> None:
            rows, indptr = slice(*span), starts[span[0] : span[1] + 1]
            randomness.shuffle_rows(key, source_rows[rows], indptr, entries)
            _sort_rows(indptr, shifts[rows], carried[TIMESTAMP], entries)
            spots = slice(indptr[0], indptr[-1])
            columns[spots] = indices.take(entries[spots])
            origins = entries[spots] + np.repeat(shifts[rows], np.diff(indptr))
            for attribute, values in ordered.items():
                values[spots] = carried[attribute].take(
                    origins if attribute.of == "event" else columns[spots]
                )

        parallel.each(fill, parallel.spans(0, len(source_rows), _ROWS_AT_ONCE))
        by_spot = {attribute: read_only(values) for attribute, values in ordered.items()}
        return cls(entries, read_only(columns), by_spot, key)


@allocating
def _sort_rows(indptr: Int32s, shifts: Int32s, times: Int64s, entries: Int32s) -> None:
    for row in range(len(indptr) - 1):
        begin, in_row = indptr[row], entries[indptr[row] : indptr[row + 1]].copy()
        row_times = np.empty(len(in_row), np.int64)
        for t in range(len(in_row)):
            row_times[t] = times[in_row[t] + shifts[row]]
        for t, at in enumerate(np.argsort(row_times, kind="mergesort")):
            entries[begin + t] = in_row[at]


def merge(
    timeline: Timeline, spots: Int32s, users: Int64s, of: Segments, limit: int, skip: Skip | None
) -> tuple[Int64s, Int32s]:
    """Returns the indptr and the stretches of each user's latest events, but for those to skip.

    It uses the segments up. They are ranges of `spots`, or if that is empty, of all the spots.
    """
    skips = np.zeros(len(users), np.int64) if skip is None else skip(np.diff(of.totals()))
    return _merged(timeline.times, spots, of, timeline.key, users, limit, skips)


@allocating
def _merged(
    times: Int64s, spots: Int32s, of: Segments, key: int, users: Int64s, limit: int, skips: Int64s
) -> tuple[Int64s, Int32s]:
    indptr, keys = np.empty(len(users) + 1, np.int64), np.empty(len(users), np.int64)
    indptr[0] = most_segments = 0
    for user in range(len(users)):
        size = -skips[user]
        for s in range(of.indptr[user], of.indptr[user + 1]):
            size += of.ends[s] - of.begins[s]
        indptr[user + 1], keys[user] = indptr[user] + min(size, limit), hashed(key, users[user])
        most_segments = max(most_segments, of.indptr[user + 1] - of.indptr[user])
    stretches, heap = np.empty((indptr[-1], 4), np.int32), np.empty((most_segments, 3), np.int64)
    count = _merge(times, spots, of, keys, heap, indptr, skips, stretches)
    kept = np.empty((count, 4), np.int32)  # as the room for all is far more
    for k in range(count):
        for field in range(4):
            kept[k, field] = stretches[k, field]
    return indptr, kept


def cut(timeline: Timeline, of: Segments, before: Int64s) -> None:
    """Ends each user's segments before their time."""
    _cut(timeline.times, of.indptr, of.begins, of.ends, before.astype(np.int64))


@allocating
def _cut(times: Int64s, indptr: Int64s, begins: Int32s, ends: Int32s, before: Int64s) -> None:
    """Most segments lie on one side. The others are bisected in step, so their misses overlap."""
    limits, spare = np.empty(len(begins), np.int64), np.empty((2, _CUT_TOGETHER), np.int32)
    searched, sizes = spare[0], spare[1]
    for user in range(len(before)):
        for s in range(indptr[user], indptr[user + 1]):
            limits[s] = before[user]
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
                is_earlier = times[u32(ends[s] - 1 + half)] < limits[s]
                ends[s] = ends[s] + half if is_earlier else ends[s]
                sizes[k] -= half
                prefetch(times, ends[s] - 1 + (sizes[k] >> 1))
            longest -= longest >> 1


@inline
def first_of_ties(times: Int64s, begin: Integer, spot: Integer) -> np.int64:
    """Returns the first spot from `begin` on that has the time of this one. It gallops back."""
    high, step, time = np.int64(spot), 1, times[spot]
    while high - step >= begin and times[high - step] == time:
        high, step = high - step, 2 * step
    low = max(high - step + 1, np.int64(begin))
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if times[middle] == time else (middle + 1, high)
    return high


@kernel
def thin(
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
        in_segment, stays = entries[begin : ends[s]], spots[at : at + ends[s] - begin]
        for t in range(len(in_segment)):
            stays[t] = rank(drop, in_segment[t], block) < count
        begins[s] = at
        for t in range(len(in_segment)):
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


@inner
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
        if len(spots) == 0:
            for s in range(of.indptr[later], of.indptr[later + 1]):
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
def spread_blocks(stretches: Int32s, blocks: Int32s) -> None:
    for k in range(len(stretches)):
        at, _, length, block = stretches[k]
        for t in range(at, at + length):
            blocks[u32(t)] = block


def merge_two(times: list[Int64s], bounds: list[Int64s], indptr: Int64s) -> list[Int32s]:
    """Returns the stretches of two parts that give each user's latest events, by any times."""
    stretches = np.empty((2, len(indptr) + len(times[1]), 4), np.int32)
    counts = np.zeros(2, np.int64)
    _merge_two(tuple(times), tuple(bounds), indptr, stretches, counts)
    return [stretches[0, : counts[0]], stretches[1, : counts[1]]]


@kernel
def _merge_two(
    times: tuple[Int64s, ...],
    bounds: tuple[Int64s, ...],
    indptr: Int64s,
    stretches: Int32s,
    counts: Int64s,
) -> None:
    """Works back from the latest event, a part at a time. At a tie, the second part is later."""
    for user in range(len(indptr) - 1):
        part, out, end, rival = 1, indptr[user + 1], bounds[1][user + 1], bounds[0][user + 1]
        while out > indptr[user]:
            first = max(bounds[part][user], end - (out - indptr[user]))
            if len(times[1]) and rival > bounds[1 - part][user]:
                last = times[1 - part][rival - 1]
                first += np.searchsorted(times[part][first:end], last + 1 - part)
            if first < end:
                out -= end - first
                stretch = stretches[part, counts[part]]
                stretch[0], stretch[1], stretch[2] = out, first, end - first
                counts[part] += 1
            part, end, rival = 1 - part, rival, first
