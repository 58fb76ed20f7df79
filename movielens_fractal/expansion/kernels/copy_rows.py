"""Compiled steps from copies' users, or the numbers of their events, to the source's entries.

Each does in one call what would take NumPy a dozen, between which Python holds its lock.
"""

from typing import Any

import numpy as np
from numpy import uint32 as u32

from movielens_fractal.expansion.kernels import copies, time_order
from movielens_fractal.expansion.kernels.source_rows import RowIndex, SourceRows
from movielens_fractal.foundations.arrays import Int32s, Int64s
from movielens_fractal.foundations.compiler import allocating
from movielens_fractal.foundations.intrinsics import prefetch

_AHEAD = 16  # how many rows before its use a time is asked for


@allocating
def whole_rows(indptr: Int32s, users: Int64s) -> tuple[Int32s, Int32s, Int32s, Int32s]:
    """Returns each user's copy, their row of the source, and where that begins and ends."""
    fields, height = np.empty((4, len(users)), np.int32), np.uint64(len(indptr) - 1)
    their_copies, rows, begins, ends = fields[0], fields[1], fields[2], fields[3]
    for k in range(len(users)):
        their_copies[k], rows[k] = divmod(np.uint64(users[k]), height)
    for k in range(len(users)):
        begins[k], ends[k] = indptr[u32(rows[k])], indptr[u32(rows[k] + 1)]
    return their_copies, rows, begins, ends


@allocating
def latest(their_copies: Int32s, begins: Int32s, ends: Int32s, limit: int) -> tuple[Int64s, Int32s]:
    """Returns the indptr and the stretches of the last `limit` entries of each user's range."""
    indptr, stretches = np.empty(len(ends) + 1, np.int64), np.empty((len(ends), 4), np.int32)
    indptr[0] = at = 0
    for k in range(len(ends)):
        length = min(ends[k] - begins[k], limit)
        stretches[k, 0], stretches[k, 1] = at, ends[k] - length
        stretches[k, 2], stretches[k, 3] = length, their_copies[k]
        indptr[k + 1] = at = at + length
    return indptr, stretches


@allocating
def latest_of_rows(indptr: Int32s, users: Int64s, limit: int) -> tuple[Int64s, Int32s, Int32s]:
    """Returns what `latest` does for users' whole rows, and those rows."""
    their_copies, rows, begins, ends = whole_rows(indptr, users)
    their_indptr, stretches = latest(their_copies, begins, ends, limit)
    return their_indptr, stretches, rows


@allocating
def latest_before(
    indptr: Int32s, times: Int64s, users: Int64s, numbers: Int64s, limit: int
) -> tuple[Int64s, Int32s, Int32s]:
    """As `latest_of_rows`, but only before the events with these numbers and all that tie."""
    their_copies, rows, begins, ends = whole_rows(indptr, users)
    for k in range(len(ends)):
        ends[k] = numbers[k] - their_copies[k] * len(times)
    for k in range(len(ends)):
        prefetch(times, ends[min(k + _AHEAD, len(ends) - 1)] - 1)
        ends[k] = time_order.first_of_ties(times, begins[k], ends[k])
    their_indptr, stretches = latest(their_copies, begins, ends, limit)
    return their_indptr, stretches, rows


@allocating
def find_events(
    matrix: SourceRows,
    index: RowIndex,
    chooser: Any,
    codes: Int32s,
    times: Int64s,
    delays: Int64s,
    numbers: Int64s,
) -> tuple[Int32s, Int64s, Int64s, Int64s]:
    """Returns the entry, the user, the item and the time of the events with these numbers.

    If `times` is empty, those of the events mean nothing.
    """
    narrow, wide = np.empty((4, len(numbers)), np.int32), np.empty((3, len(numbers)), np.int64)
    entries, rows, their_copies, their_codes = narrow[0], narrow[1], narrow[2], narrow[3]
    users, items, their_times = wide[0], wide[1], wide[2]
    for t in range(len(numbers)):
        items[t] = numbers[t]  # as work space
    copies.locate(matrix, index, items, entries, rows, their_copies)
    for t in range(len(numbers)):
        their_codes[t] = codes[u32(entries[t])]
    copies.decode(chooser, their_copies, rows, their_codes)
    for t in range(len(numbers)):
        users[t], items[t] = their_copies[t] * (len(matrix.indptr) - 1) + rows[t], their_codes[t]
    if len(times):
        for t in range(len(numbers)):
            their_times[t] = times[u32(entries[t])] + delays[u32(their_copies[t])]
    return entries, users, items, their_times
