"""From the reduced matrix to the share of the source that each block keeps."""

import math

import numpy as np

from movielens_fractal.config import MAX_KEEP_RATE, MIN_KEEP_RATE, Config
from movielens_fractal.errors import Error
from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.arrays import Bools, Float64s, Int64s

# Rates are whole multiples of 1 / DENOMINATOR. That is far coarser than the difference between two
# BLAS libraries, and a power of two makes rate * entries exact in floating point.
DENOMINATOR = 2**14
_NEGLIGIBLE = 1e-7  # relative size of an entry that may be rounding error, never to be scaled up
_SWEEPS = 20


def quantized_rates(reduced: Float64s, config: Config) -> Int64s:
    """Returns the numerator of each block's keep rate, with 0 for an empty block."""
    # In a user's own matrix, such as MovieLens 100K, a zero means an empty block.
    filled = np.ones(reduced.shape, bool) if config.reduced is None else reduced != 0
    sizes = np.abs(reduced[filled]) / np.abs(reduced).max()
    if config.keep == "balanced":
        sizes = _balanced(np.abs(reduced) / np.abs(reduced).max(), filled)[filled]
    if config.mean_keep_rate is not None:
        sizes = _scaled(np.where(sizes > _NEGLIGIBLE, sizes, 0), config.mean_keep_rate)
    numerators = np.zeros(reduced.shape, np.int64)
    bounds = math.ceil(MIN_KEEP_RATE * DENOMINATOR), math.floor(MAX_KEEP_RATE * DENOMINATOR)
    numerators[filled] = np.clip(np.rint(sizes * DENOMINATOR), *bounds)

    blocks = np.flatnonzero(filled)
    count = round(config.block_rate * len(blocks))
    if not count:
        raise Error(f"block_rate={config.block_rate:g} keeps none of the {len(blocks):,} blocks")
    key = randomness.derive_key(config.seed, randomness.Purpose.BLOCKS)
    numerators.flat[blocks[randomness.sample(key, len(blocks), len(blocks))[count:]]] = 0
    return numerators


def _balanced(sizes: Float64s, filled: Bools) -> Float64s:
    """Scales rows and columns in turn to one mean, after Sinkhorn and Knopp.

    A block row's sum multiplies its users' degrees, and a column's its items', so unequal sums make
    the tails heavier than the source's.
    """
    sizes, mean = np.where(filled, np.maximum(sizes, MIN_KEEP_RATE), 0), sizes[filled].mean()
    for _ in range(_SWEEPS):
        for axis in (1, 0):
            sums = np.maximum(sizes.sum(axis, keepdims=True), _NEGLIGIBLE)
            sizes *= mean * filled.sum(axis, keepdims=True) / sums
    return sizes


def _scaled(sizes: Float64s, mean: float) -> Float64s:
    """Scales `sizes` so that their mean after clipping is `mean`."""
    import scipy.optimize  # slow, and a warm start never comes here

    def excess(scale: float) -> float:
        return float((np.clip(scale * sizes, MIN_KEEP_RATE, MAX_KEEP_RATE) - mean).mean())

    if (shortfall := -excess(1 / _NEGLIGIBLE)) > 0:
        raise Error(
            f"mean_keep_rate must be at most {mean - shortfall:.3f}, got {mean:g}: "
            "too much of this source's reduced matrix is zero"
        )
    return sizes * scipy.optimize.brentq(excess, 0, 1 / _NEGLIGIBLE, xtol=1e-14, maxiter=500)
