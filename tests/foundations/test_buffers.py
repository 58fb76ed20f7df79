"""Memory is used again, and never while anybody can see it."""

import numpy as np
import pytest

from movielens_fractal.foundations.buffers import Buffers

SHAPE = (1024, 256)


def address(array):
    return array.ctypes.data


@pytest.mark.parametrize(
    "holder",
    [lambda x: x[3][5:], lambda x: x.reshape(-1).view(np.uint8), memoryview, np.from_dlpack],
)
def test_any_view_keeps_its_memory(holder):
    buffers = Buffers()
    array = buffers.empty(SHAPE, np.int32)
    first, held = address(array), holder(array)
    del array
    other = buffers.empty(SHAPE, np.int32)
    assert address(other) != first
    del held
    assert address(buffers.empty((1000, 256), np.float32)) == first


def test_idle_memory_does_not_pile_up_as_sizes_drift():
    buffers = Buffers()
    for rows in np.geomspace(300, 30_000, 40).astype(int):
        buffers.empty((rows, 256), np.int32)
    assert sum(map(len, buffers._idle)) < 2 * 30_000 * 1024
