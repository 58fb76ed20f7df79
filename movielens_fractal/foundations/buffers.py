"""Memory for batches, which is used again once nobody holds them.

Fresh memory costs more than filling it does: the system must find each page, and clear it.
"""

import contextlib
import math
import mmap
import weakref

import numpy as np
from numpy.typing import DTypeLike

from movielens_fractal.foundations.arrays import new_pages

_LEAST_BYTES = 1 << 18  # `malloc` does as well with smaller arrays
_MOST_IDLE = 64  # buffers


class Buffers:
    """Threads may share it, as each change to its list is atomic. A lock could hang a fork."""

    def __init__(self) -> None:
        self._idle: list[mmap.mmap] = []

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        """`np.empty`. A large array starts a page, so TensorFlow and JAX take it with no copy."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size < _LEAST_BYTES:
            return np.empty(shape, dtype)
        pages = self._take(size)
        array = np.ndarray(shape, dtype, pages)  # which every view of it, and every tensor, holds
        weakref.finalize(array, _give_back, self._idle, pages)
        return array

    def _take(self, size: int) -> mmap.mmap:
        """Returns an idle buffer that fits, or else a new one in place of as much idle memory."""
        for pages in self._idle[::-1]:
            if size <= len(pages) < 2 * size:
                try:
                    self._idle.remove(pages)
                except ValueError:  # another thread was quicker
                    continue
                return pages
        with contextlib.suppress(IndexError):
            freed = 0
            while freed < size:
                freed += len(self._idle.pop(0))
        return new_pages(size + size // 4)  # jagged batches vary, and untouched pages cost nothing

    def release(self) -> None:
        """Gives all idle memory back to the system."""
        self._idle.clear()


def _give_back(idle: list[mmap.mmap], pages: mmap.mmap) -> None:
    idle.append(pages)
    del idle[:-_MOST_IDLE]
