"""Exact hit counts of LRU caches, in one pass for each size and with no hash table."""

import numpy as np

from movielens_fractal.foundations.arrays import Bools, Int32s
from movielens_fractal.foundations.compiler import kernel


def previous(ids: np.ndarray) -> Int32s:
    """Returns where each id last came before, or -1."""
    bits = len(ids).bit_length()
    if int(ids.max()).bit_length() + bits > 63:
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
