"""Which variant of a source item a user has, and which source item is behind a variant."""

from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32
from numpy import uint64 as u64

from movielens_fractal.foundations.arrays import Arrays, Int32s, Int64s, Integer
from movielens_fractal.foundations.compiler import inline, kernel
from movielens_fractal.foundations.intrinsics import count_ones, prefetch
from movielens_fractal.foundations.randomness import absorb, below

_GUIDE_BITS = 22


class Variants(NamedTuple):
    """The variants of a source item have consecutive ids, in the source's order."""

    spans: Int64s  # for each source item: its first variant << 32 | how many it has
    guide: Int32s  # the source item behind every 2**shift-th item
    shift: int
    num_items: int
    key: int  # with a user, gives that user's key

    @classmethod
    def of(cls, counts: Int64s, key: int) -> "Variants":
        ends = np.cumsum(counts)
        shift = max(int(ends[-1]).bit_length() - _GUIDE_BITS, 0)
        cells = np.diff(-(-ends >> shift), prepend=0)
        guide = np.repeat(np.arange(len(counts), dtype=np.int32), cells)
        return cls((ends - counts) << 32 | counts, guide, shift, int(ends[-1]), key)


@inline
def chosen(span: Integer, user_key: Integer, column: Integer) -> np.int32:
    """Returns a user's variant. It is the same in every split, and each time that it repeats."""
    return np.int32(u32(span >> 32) + u32(below(absorb(user_key, column), u32(span))))


@kernel
def choose(variants: Variants, user_keys: np.ndarray, columns: Int32s, out: np.ndarray) -> None:
    for t in range(len(columns)):
        out[t] = chosen(variants.spans[u32(columns[t])], user_keys[t], columns[t])


def resolved(variants: Variants, columns: np.ndarray) -> Arrays:
    """Returns what `mend` needs of some events: their "items", and a bit for each that is "rare".

    Most events are of items with one variant, which can then just be copied. The others have
    their source item.
    """
    is_rare = variants.spans & 0xFFFFFFFF > 1
    table = np.where(is_rare, np.arange(len(is_rare)), variants.spans >> 32).astype(np.int32)
    bits = np.packbits(is_rare[columns], bitorder="little")
    return {"items": table[columns], "rare": np.pad(bits, (0, 8 - len(bits) % 8)).view("<u8")}


@kernel
def mend(
    spans: Int64s, rare: np.ndarray, user_keys: Int64s, stretches: Int32s, out: np.ndarray
) -> None:
    """Gives each user their own variants, in a stretch that was copied from `resolved`."""
    for k in range(len(stretches)):
        prefetch(rare, stretches[min(k + 4, len(stretches) - 1), 1] >> 6)
        at, first, length, _ = stretches[k]
        for word in range(first >> 6, (first + length + 63) >> 6):
            bits = rare[u32(word)]
            while bits:
                spot = 64 * word + np.int64(count_ones(~bits & (bits - u64(1))))
                bits &= bits - u64(1)
                if first <= spot < first + length:
                    column = out[u32(at + spot - first)]
                    out[u32(at + spot - first)] = chosen(spans[u32(column)], user_keys[k], column)


@kernel
def origins(variants: Variants, items: Int64s, columns: Int32s) -> None:
    """Writes the source item behind each item."""
    guide, spans = variants.guide, variants.spans
    for t in range(len(items)):
        columns[t] = guide[u32(items[t]) >> u32(variants.shift & 31)]
    for t in range(len(items) * (variants.shift > 0)):
        column = u32(columns[t])
        while (spans[column] >> 32) + u32(spans[column]) <= items[t]:
            column = u32(column + 1)
        columns[t] = column
