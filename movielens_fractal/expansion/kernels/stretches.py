"""Copying stretches of the source's arrays into results.

A stretch is a row of four numbers: where it goes, its first index, its length, its block or copy.
"""

import numpy as np

from movielens_fractal.foundations.arrays import Bytes, Int32s, Int64s, read_only
from movielens_fractal.foundations.compiler import inline, kernel
from movielens_fractal.foundations.intrinsics import LINE_BYTES, fence, prefetch, stream_line
from movielens_fractal.foundations.schema import TIMESTAMP, Carried

_AHEAD = 2  # how many stretches before its use memory is asked for
# The bytes of a result, and of a stretch of it, from which it is written past the cache.
_LEAST_RESULT_STREAMED, _LEAST_STRETCH_STREAMED = 1 << 22, 1 << 12


def copy_columns(stretches: Int32s, source: Carried, out: Carried, delays: Int64s | None) -> None:
    """Copies each column of `out`. Times get their copy's delay, if there are any."""
    origins, targets, sizes = [], [], []
    for attribute, values in out.items():
        if attribute.name == TIMESTAMP.name:
            copy(stretches, source[attribute], values, delays)
        else:
            origins.append(read_only(source[attribute].view(np.uint8)))  # or their types differ
            targets.append(values.view(np.uint8))
            sizes.append(values.itemsize)
    if sizes:  # in one call, as each costs some of Python's lock
        _copy_as_bytes(stretches, tuple(origins), tuple(targets), tuple(sizes))


@kernel
def copy(
    stretches: Int32s, values: np.ndarray, out: np.ndarray, offsets: np.ndarray | None
) -> None:
    """Copies each stretch of `values`, and adds its block's offset if there are any."""
    may_stream = out.nbytes >= _LEAST_RESULT_STREAMED and out.itemsize == values.itemsize
    for k in range(len(stretches)):
        copy_one(stretches, k, 1, values, out, offsets, may_stream)
    fence()


@kernel
def _copy_as_bytes(
    stretches: Int32s,
    origins: tuple[Bytes, ...],
    targets: tuple[Bytes, ...],
    sizes: tuple[int, ...],
) -> None:
    for column in range(len(sizes)):
        values, out = origins[column], targets[column]
        for k in range(len(stretches)):
            copy_one(
                stretches, k, sizes[column], values, out, None, len(out) >= _LEAST_RESULT_STREAMED
            )
    fence()


@inline
def copy_one(
    stretches: Int32s,
    k: int,
    each: int,
    values: np.ndarray,
    out: np.ndarray,
    offsets: np.ndarray | None,
    may_stream: bool,
) -> None:
    """Copies stretch k, with `each` values for an event, and asks for the start of a later one."""
    ahead = stretches[min(k + _AHEAD, len(stretches) - 1)]
    for t in range(0, each * min(ahead[2], 256), LINE_BYTES // values.itemsize):
        prefetch(values, each * ahead[1] + t)
    at, first, length, block = stretches[k]
    origin, target = values[each * first :][: each * length], out[each * at :][: each * length]
    offset = out.dtype.type(0) if offsets is None else offsets[block]
    if may_stream and target.nbytes >= _LEAST_STRETCH_STREAMED:
        line = LINE_BYTES // out.itemsize
        done = np.int64(-target.ctypes.data % LINE_BYTES) // out.itemsize
        for t in range(done):
            target[t] = origin[t] if offsets is None else origin[t] + offset
        while done + line <= len(target):
            stream_line(target, done, origin, done, 0 if offsets is None else offset)
            done += line
        origin, target = origin[done:], target[done:]
    for t in range(len(target)):
        target[t] = origin[t] if offsets is None else origin[t] + offset
