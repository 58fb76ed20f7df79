"""The paper's Algorithm 1: a Kronecker product whose blocks come from any function."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from movielens_fractal.errors import Error
from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.arrays import Float64s

BlockFunction = Callable[[float, scipy.sparse.csr_array, int], Any]


def block_rows(
    a: Float64s, b: scipy.sparse.csr_array, f: BlockFunction, seed: int
) -> Iterator[scipy.sparse.csr_array]:
    """Yields the block rows of the matrix whose block (i, j) is f(a[i, j], b, omega[i, j])."""
    key = randomness.derive_key(seed, randomness.Purpose.OPERATOR)
    omega = randomness.sample(key, 2**31 - 1, a.size).reshape(a.shape)  # no two are the same
    shape = None
    for i in range(a.shape[0]):
        blocks = []
        for j in range(a.shape[1]):
            # A copy, so that a function that works in place cannot spoil the next block.
            block = f(float(a[i, j]), b.copy(), int(omega[i, j]))
            if len(np.shape(block)) != 2:
                raise Error(f"block ({i}, {j}) must be a matrix, got {type(block).__name__}")
            shape = shape or np.shape(block)
            if np.shape(block) != shape:
                raise Error(f"block ({i}, {j}) has shape {np.shape(block)}, the first had {shape}")
            blocks.append(scipy.sparse.csr_array(block))
        yield scipy.sparse.hstack(blocks, format="csr")
