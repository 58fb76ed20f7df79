"""The events that two files of a published split both have.

Without repeats, a pair stays in the earliest split that has it. With repeats every row is kept, so
what is scored must pass over a held-out event that the model has been given. Two events are the
same if their user, their item, their time and all else that they carry are.
"""

import dataclasses

import numpy as np
import scipy.sparse

from movielens_fractal.foundations import cache
from movielens_fractal.foundations.arrays import Bools, Int32s, Int64s
from movielens_fractal.foundations.compiler import kernel
from movielens_fractal.source.matrix import Source

_Events = tuple[Int32s, Int32s, Int64s]  # a split's indptr, and each entry's item and time


def held_earlier(source: Source) -> dict[str, Bools]:
    """Marks the entries of each split that an earlier split has too. Splits with none are absent.

    Without timestamps, such an entry cannot be told from a repeat.
    """
    if source.timestamps is None:
        return {}
    names, overlaps = list(source.splits), {}
    for position, name in enumerate(names):
        is_held_earlier = np.zeros(source.splits[name].nnz, bool)
        for earlier in names[:position]:
            suspects, records = _suspects(source, name, earlier)
            is_held_earlier[suspects] |= np.isin(records, _suspects(source, earlier, name)[1])
        if is_held_earlier.any():
            overlaps[name] = is_held_earlier
    return overlaps


def _suspects(source: Source, name: str, other: str) -> tuple[Int64s, np.ndarray]:
    """Returns the entries whose user, item and time the other split has, and each one's bytes."""
    matrix = source.splits[name]
    is_tied = np.zeros(matrix.nnz, bool)
    _mark_ties(_events(source, name), _events(source, other), is_tied)
    entries = np.flatnonzero(is_tied)
    users = np.searchsorted(matrix.indptr, entries, side="right") - 1
    carried = (by_split[name][entries] for by_split in source.carried.values())
    records = np.rec.fromarrays([users, matrix.indices[entries], *carried])
    return entries, np.asarray(records).view(f"V{records.itemsize}")


def _events(source: Source, name: str) -> _Events:
    assert source.timestamps is not None
    return source.splits[name].indptr, source.splits[name].indices, source.timestamps[name]


@kernel
def _mark_ties(events: _Events, others: _Events, is_tied: Bools) -> None:
    """Walks along a user's entries of two splits, which are both sorted by item and then time."""
    indptr, items, times = events
    other_indptr, other_items, other_times = others
    for user in range(len(indptr) - 1):
        other, end = other_indptr[user], other_indptr[user + 1]
        for entry in range(indptr[user], indptr[user + 1]):
            event = items[entry], times[entry]
            while other < end and (other_items[other], other_times[other]) < event:
                other += 1
            is_tied[entry] = other < end and (other_items[other], other_times[other]) == event


def without(source: Source, overlaps: dict[str, Bools]) -> Source:
    """Returns a source without the marked entries, and without a split that has no others."""
    splits = dict(source.splits)
    carried = {attribute: dict(by_split) for attribute, by_split in source.carried.items()}
    for name, is_held_earlier in overlaps.items():
        matrix, stays = splits[name], np.flatnonzero(~is_held_earlier)
        indptr = np.searchsorted(stays, matrix.indptr).astype(np.int32)
        parts = matrix.data[stays], matrix.indices[stays], indptr
        splits[name] = scipy.sparse.csr_array(parts, matrix.shape)
        for by_split in carried.values():
            by_split[name] = by_split[name][stays]
        if not len(stays):
            for by_split in (splits, *carried.values()):
                del by_split[name]
    # What is derived from a source is cached under its digests, so these must be others.
    times_digest = cache.json_digest([source.digests.timestamps, "without overlap"])
    digests = source.digests._replace(timestamps=times_digest)
    return dataclasses.replace(source, splits=splits, carried=carried, digests=digests)
