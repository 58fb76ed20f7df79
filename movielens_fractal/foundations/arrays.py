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


def new_pages(size: int) -> mmap.mmap:
    """Returns memory of at least this size, straight from the system, and in huge pages."""
    if sys.platform == "win32":
        return mmap.mmap(-1, size)
    size += -size % _HUGE_PAGE if size > _HUGE_PAGE else 0
    try:
        pages = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError(f"cannot allocate {size:,} bytes: {error.strerror}") from None
    with contextlib.suppress(AttributeError, OSError):  # a system that has none
        pages.madvise(mmap.MADV_HUGEPAGE)
    return pages


def unpooled(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """`np.empty`, whose memory goes back to the system. `malloc` keeps twice what is in use."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return (
        np.empty(shape, dtype) if size < _HUGE_PAGE else np.ndarray(shape, dtype, new_pages(size))
    )
