"""The names of the array types, for annotations, and arrays that others can adopt."""

import contextlib
import math
import mmap
import sys

import numpy as np
from numpy.typing import DTypeLike, NDArray

Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Int32s = NDArray[np.int32]
Int64s = NDArray[np.int64]
Words = NDArray[np.uint32]
Float32s = NDArray[np.float32]
Float64s = NDArray[np.float64]

Arrays = dict[str, np.ndarray]
Integer = int | np.integer

_ALIGNMENT, _HUGE_PAGE = 64, 1 << 21


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """`np.empty`, on the edge of a cache line. TensorFlow takes such an array with no copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    start = -buffer.__array_interface__["data"][0] % _ALIGNMENT
    return buffer[start : start + size].view(dtype).reshape(shape)


def read_only(array: np.ndarray) -> np.ndarray:
    """Forbids writing to an array, and returns it."""
    array.flags.writeable = False
    return array


def unpooled(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """`np.empty`, whose memory goes back to the system. `malloc` keeps twice what is in use."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _HUGE_PAGE or sys.platform != "linux":
        return np.empty(shape, dtype)
    pages = mmap.mmap(-1, size + -size % _HUGE_PAGE, mmap.MAP_PRIVATE)
    with contextlib.suppress(OSError):  # a kernel that has none
        pages.madvise(mmap.MADV_HUGEPAGE)
    return np.ndarray(shape, dtype, pages)
