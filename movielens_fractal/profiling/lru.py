"""Exact hit counts of LRU caches, in one pass for each size and with no hash table."""

import numpy as np

from movielens_fractal.foundations.arrays import Bools, Int32s, Int64s
from movielens_fractal.foundations.compiler import kernel

RUN_PER_ROW = 8  # lookups in a run of a sample, for each row of the cache that it must warm
_LEAST_WARM = 0.1  # of the lookups seen, or a hit rate would rest on too few


def rate(hits: int, warm: int, seen: int) -> float | None:
    """Returns a hit rate, if enough of the lookups that were `seen` met a `warm` cache."""
    return hits / warm if warm and warm >= _LEAST_WARM * seen else None


def previous(ids: np.ndarray) -> Int32s:
    """Returns where each id last came before, or -1."""
    bits = len(ids).bit_length()
    if int(ids.max(initial=0)).bit_length() + bits > 63:
        ids = np.unique(ids, return_inverse=True)[1]
    keys = ids.astype(np.int64)
    _pack(keys, bits)  # numbers sort far faster than indices
    keys.sort()
    earlier = np.empty(len(ids), np.int32)
    _link(keys, bits, earlier)
    return earlier


@kernel
def _pack(ids: np.ndarray, bits: int) -> None:
    for t in range(len(ids)):
        ids[t] = ids[t] << bits | t


@kernel
def _link(keys: np.ndarray, bits: int, earlier: Int32s) -> None:
    last, mask = -1, (1 << bits) - 1
    for key in keys:
        is_same_id = key >> bits == last >> bits
        earlier[key & mask] = last & mask if is_same_id else -1
        last = key


def hits(earlier: Int32s, rows: int) -> tuple[int, int]:
    """Returns the hits of a cache once it is full, and in how many events.

    `earlier` has where each event's id last came before, as `previous` gives it.
    """
    return _hits(earlier, rows, np.zeros(len(earlier), bool))


@kernel
def _hits(earlier: Int32s, rows: int, superseded: Bools) -> tuple[int, int]:
    """The cache is the events from `oldest` on whose ids have not come again."""
    oldest = held = warm_hits = seen = 0
    for t in range(len(earlier)):
        is_hit, is_full = earlier[t] >= oldest, held == rows
        warm_hits += is_hit & is_full
        seen += is_full
        if is_hit:
            superseded[earlier[t]] = True
        elif not is_full:
            held += 1
        else:
            while superseded[oldest]:
                oldest += 1
            oldest += 1
    return warm_hits, seen


def hits_by_batch(earlier: Int32s, ends: Int64s, rows: int) -> tuple[int, int]:
    """Returns how many of batches' distinct ids a full cache holds as each begins, and of how many.

    `earlier` is from `previous`, of the distinct ids of batch after batch, and `ends` has where
    each batch ends. As in FBGEMM, no id is evicted for another of the same batch.
    """
    return _hits_by_batch(earlier, ends, rows, np.zeros(len(earlier), bool))


@kernel
def _hits_by_batch(earlier: Int32s, ends: Int64s, rows: int, is_held: Bools) -> tuple[int, int]:
    """The cache is the places that `is_held` marks, none of which is before `oldest`."""
    begin = oldest = held = warm_hits = seen = 0
    for end in ends:
        batch_hits = 0
        for t in range(begin, end):
            if earlier[t] >= oldest and is_held[earlier[t]]:
                is_held[earlier[t]], is_held[t] = False, True
                batch_hits += 1
        if held == rows:
            warm_hits, seen = warm_hits + batch_hits, seen + end - begin
        admitted = min(end - begin, rows) - batch_hits
        for _ in range(held + admitted - rows):
            while not is_held[oldest]:
                oldest += 1
            oldest += 1
        held = min(held + admitted, rows)
        for t in range(begin, end):
            if admitted and not is_held[t]:
                is_held[t], admitted = True, admitted - 1
        begin = end
    return warm_hits, seen
