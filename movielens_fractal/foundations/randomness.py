"""Counter-based randomness: a hash, and a keyed permutation of any range.

Everything here is 32-bit integer arithmetic, so it gives the same bits on every machine, and
`streams/graph/arithmetic.py` repeats it in TensorFlow. Changing a constant changes every data set.

Numba widens each intermediate result to 64 bits. The `u32` around every step narrows it again,
which lets LLVM put sixteen numbers in a vector register.
"""

import enum
import functools

import numpy as np
from numpy import int32 as i32
from numpy import uint32 as u32
from numpy.typing import NDArray

from movielens_fractal.foundations.arrays import Float64s, Int64s, Integer
from movielens_fractal.foundations.compiler import allocating, inline, inner, kernel

GOLDEN = 0x9E3779B1
MIX_1, MIX_2 = 0x85EBCA6B, 0xC2B2AE35
ROUND_MULTIPLIERS = (0x27D4EB2F, 0x165667B1, 0xD3A2646D, 0xFD7046C5, 0xB55A4F09, 0x68E31DA5)
MAX_RANGE = 2**46  # a 15-bit high half and a 31-bit low half


class Purpose(enum.IntEnum):
    """What a key is for. Two purposes never share a random number."""

    DROP_TRAIN = 1
    DROP_TEST = 2
    ROWS = 3
    COLUMNS = 4
    BLOCKS = 5
    HOLD_OUT = 6
    START = 7
    ORDER = 8
    NEGATIVE_BLOCK = 9
    NEGATIVE_COLUMN = 10
    POSITIVE = 11
    EVALUATION = 12
    SYNTHETIC = 13
    OPERATOR = 14
    REPORT = 15
    HISTORY_ORDER = 16
    WINDOW = 17
    TIES = 18
    SEQUENCES = 19
    LINES = 20
    DROP_VALIDATION = 21
    DEALING = 22
    EVENTS = 23
    WINDOW_ENDS = 24
    VARIANTS = 25
    SPARE_VARIANTS = 26
    LISTENS = 27
    OWNERS = 28
    SLOTS = 29
    JITTER = 30
    OUTLINES = 31


@inline
def absorb(key: Integer, word: Integer) -> u32:
    """Hashes the low 32 bits of `word` into `key`."""
    x = u32(u32(key) + u32(u32(word) * u32(GOLDEN)))
    x = u32(u32(x ^ (x >> u32(16))) * u32(MIX_1))
    x = u32(u32(x ^ (x >> u32(13))) * u32(MIX_2))
    return u32(x ^ (x >> u32(16)))


@inline
def below(word: Integer, bound: Integer) -> np.int64:
    """Maps a 32-bit hash to [0, bound), for a bound under 2**31."""
    return (np.int64(word) * np.int64(bound)) >> 32


def derive_key(seed: int, *parts: int) -> int:
    """Returns the key of a 64-bit seed and any number of 32-bit parts."""
    key = 0
    with np.errstate(over="ignore"):
        for word in (seed, seed >> 32, *parts):
            key = int(absorb(key, (int(word) + 1) & 0xFFFFFFFF))
    return key


@inline
def hashed(key: Integer, counter: Integer) -> u32:
    """Hashes all 64 bits of `counter` into `key`."""
    return absorb(absorb(key, counter >> 32), counter)


@kernel
def _hash_all(key: int, counters: Int64s) -> None:
    for t in range(len(counters)):
        counters[t] = hashed(key, counters[t])


def hashes(key: Integer, counters: Int64s) -> Int64s:
    """Returns a 32-bit hash for each 64-bit counter."""
    words = counters.astype(np.int64)
    _hash_all(int(key), words)
    return words


@functools.lru_cache(64)
def hash_of(key: int, counter: int) -> int:
    """Returns the hash of one counter, such as the number of an epoch."""
    return int(hashes(key, np.array([counter]))[0])


def choices(key: int, counters: Int64s, bounds: int | NDArray) -> Int64s:
    """Returns a number in [0, bound) for each counter."""
    return (hashes(key, counters) * bounds) >> 32


def noise(key: int, shape: tuple[int, int]) -> Float64s:
    """Returns numbers in [-1/2, 1/2): the fixed start of an iterative method."""
    return (hashes(key, np.arange(shape[0] * shape[1])) / 2**32 - 0.5).reshape(shape)


@inner
def low_bits(size: int) -> int:
    """Returns the width of the low half that `permute` wants for a range of this size."""
    bits = 0
    while size > 1 << bits:
        bits += 1
    return max(bits // 2, bits - 15)


@inline
def _round_hash(half: Integer, key: Integer, index: int) -> u32:
    x = u32(u32(u32(half) ^ u32(u32(key) * u32(ROUND_MULTIPLIERS[index]))) * u32(MIX_1))
    return u32(u32(x ^ (x >> u32(15))) * u32(MIX_2))


@inline
def flip(high: Integer, low: Integer, size: Integer, bits: int, key: Integer, index: int) -> u32:
    """Moves a cell within its row of the grid. The last row, which is short, stays as it is."""
    h = _round_hash(high, key, index)
    flips = u32(u32(h ^ (h >> u32(16))) & u32((1 << bits) - 1))
    return u32(u32(low) ^ flips) if i32(high) < i32(size >> bits) else u32(low)


@inline
def rotate(
    high: Integer, low: Integer, size: Integer, bits: int, key: Integer, index: int, undo: bool
) -> u32:
    """Moves a cell within its column, which is one taller where it reaches the last row."""
    height = u32(u32(size >> bits) + u32(i32(low) < i32(size & ((1 << bits) - 1))))
    step = u32(u32(u32(_round_hash(low, key, index) >> u32(16)) * height) >> u32(16))
    moved = u32(u32(high) + (u32(height - step) if undo else step))
    return min(moved, u32(moved - height))  # the difference wraps around unless it is the answer


@inline
def halves(x: Integer, bits: int) -> tuple[u32, u32]:
    """Returns the row and column of x in a grid whose rows have 2**bits cells."""
    return u32(u32(x) >> u32(bits & 31)), u32(u32(x) & u32((1 << bits) - 1))


@inline
def from_halves(high: Integer, low: Integer, bits: int) -> u32:
    """Returns the number at a row and a column of a grid whose rows have 2**bits cells."""
    return u32(u32(u32(high) << u32(bits & 31)) | u32(low))


@inline
def permute(x: Integer, size: Integer, bits: int, key: Integer) -> u32:
    """Returns where the permutation of [0, size) named by `key` sends x, for size < 2**31.

    This is a four-round Feistel network on a ragged grid: the range is laid out in rows of
    2**bits cells, and the rounds move cells within rows and within columns by turns. No cell
    ever leaves the range, so there is no cycle walking, no division and no branch.
    """
    high, low = halves(x, bits)
    high, low = permute_halves(high, low, size, bits, key)
    return from_halves(high, low, bits)


@inline
def permute_halves(high: u32, low: u32, size: Integer, bits: int, key: Integer) -> tuple[u32, u32]:
    """`permute` of a row and a column, for a range of up to `MAX_RANGE`."""
    low = flip(high, low, size, bits, key, 0)
    high = rotate(high, low, size, bits, key, 1, False)
    low = flip(high, low, size, bits, key, 2)
    return rotate(high, low, size, bits, key, 3, False), low


@inline
def unpermute(x: Integer, size: Integer, bits: int, key: Integer) -> u32:
    """Returns the number that the permutation of [0, size) named by `key` sends to x."""
    high, low = halves(x, bits)
    high, low = _unpermute_halves(high, low, size, bits, key)
    return from_halves(high, low, bits)


@inline
def _unpermute_halves(
    high: u32, low: u32, size: Integer, bits: int, key: Integer
) -> tuple[u32, u32]:
    high = rotate(high, low, size, bits, key, 3, True)
    low = flip(high, low, size, bits, key, 2)
    high = rotate(high, low, size, bits, key, 1, True)
    return high, flip(high, low, size, bits, key, 0)


@inline
def permute_wide(x: Integer, size: Integer, bits: int, key: Integer) -> np.int64:
    """`permute` for a range of up to `MAX_RANGE`."""
    high, low = permute_halves(u32(x >> (bits & 63)), u32(x & ((1 << bits) - 1)), size, bits, key)
    return np.int64(high) << (bits & 63) | np.int64(low)


@inline
def unpermute_wide(x: Integer, size: Integer, bits: int, key: Integer) -> np.int64:
    """`unpermute` for a range of up to `MAX_RANGE`."""
    high, low = u32(x >> (bits & 63)), u32(x & ((1 << bits) - 1))
    high, low = _unpermute_halves(high, low, size, bits, key)
    return np.int64(high) << (bits & 63) | np.int64(low)


@kernel
def permute_all(numbers: Int64s, size: int, bits: int, key: Integer) -> None:
    for t in range(len(numbers)):
        numbers[t] = permute_wide(numbers[t], size, bits, key)


def permuted(key: int, size: int, numbers: Int64s) -> Int64s:
    """Returns where the permutation of [0, size) named by `key` sends some numbers."""
    moved = numbers.copy()
    permute_all(moved, size, low_bits(size), key)
    return moved


@allocating
def permuted_range(key: int, size: int, start: int, stop: int) -> Int64s:
    """Returns where the permutation of [0, size) named by `key` sends a range of numbers."""
    moved, bits = np.empty(stop - start, np.int64), low_bits(size)
    for t in range(len(moved)):
        moved[t] = permute_wide(start + t, size, bits, key)
    return moved


def sample(key: int, size: int, count: int) -> Int64s:
    """Returns `count` distinct numbers of [0, size), in random order."""
    return permuted(key, size, np.arange(count))


@kernel
def shuffle_rows(key: int, names: Int64s, indptr: NDArray, values: NDArray) -> None:
    """Shuffles each row of a CSR matrix in place, by Fisher and Yates, keyed by the row's name."""
    for row in range(len(names)):
        row_key, begin = hashed(key, names[row]), indptr[row]
        for t in range(1, indptr[row + 1] - begin):
            other = begin + below(absorb(row_key, t), t + 1)
            values[begin + t], values[other] = values[other], values[begin + t]
