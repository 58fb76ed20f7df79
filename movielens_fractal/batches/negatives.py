"""Draws from the items that a user does not have, by rejection. `streams/negatives.py` is its twin.

The kernels take a tile of rows at a time through a chain of short loops. Arithmetic loops are
then vectorized, and the cache misses of the others overlap.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32
from numpy.typing import NDArray

from movielens_fractal.epochs.ncf import POPULAR_ATTEMPTS
from movielens_fractal.expansion import access
from movielens_fractal.expansion.algorithm2_shuffle import Int32s, backward, forward, look_up
from movielens_fractal.expansion.layout import Layout
from movielens_fractal.expansion.listing import Int64s
from movielens_fractal.expansion.lookups import Index, Sieve, probe
from movielens_fractal.expansion.splits import Split
from movielens_fractal.foundations.compiler import inner
from movielens_fractal.foundations.randomness import Integer, Purpose, absorb, below

TILE = 2048
STEPS = np.arange(TILE, dtype=u32)  # a loop's own counter has 64 bits, and would halve its vectors
_BLOCK, _COLUMN = int(Purpose.NEGATIVE_BLOCK), int(Purpose.NEGATIVE_COLUMN)


class Sampler(NamedTuple):
    """Train, from which popular items are drawn, and the splits that a negative is not in."""

    train: Layout
    finder: Index
    popular: bool
    excluded: tuple[tuple[Layout, Sieve], ...]

    @classmethod
    def of(cls, *excluded: Split, popular: bool = False) -> "Sampler":
        train = excluded[0]
        return cls(train.layout, train.index, popular, tuple((x.layout, x.sieve) for x in excluded))


class Tile(NamedTuple):
    """A thread's work space. Callers fill in the first three, with a value for each row."""

    firsts: Int32s  # the first block of the user's block row
    rows: Int32s  # the user's place in it
    wanted: Int32s  # 0 where any item will do
    words: NDArray[np.uint32]  # the random state, [2, TILE]
    spare: Int32s  # [7, TILE]
    own: Int32s  # [4, TILE], which `draw` leaves alone
    numbers: Int64s
    items: Int64s

    @classmethod
    def new(cls) -> "Tile":
        short = np.empty((16, TILE + 16), np.int32)  # or the rows would share their cache sets
        words, long = short[3:5].view(u32), np.empty((2, TILE), np.int64)
        return cls(short[0], short[1], short[2], words, short[5:12], short[12:], long[0], long[1])


@inner
def draw(sampler: Sampler, tile: Tile, key: Integer, counter: int, items: np.ndarray) -> None:
    """Writes a negative for each row of a tile. Row t's draws come from `counter` + t."""
    size, firsts, rows, drawn = len(items), tile.firsts, tile.rows, tile.items
    carry = min(
        size, 2**32 - (counter & 0xFFFFFFFF)
    )  # the rows from here on have the next high word
    for k, purpose in enumerate((_BLOCK, _COLUMN)):
        own = absorb(key, purpose)
        _count_on(absorb(own, counter >> 32), counter, tile.words[k][:carry])
        _count_on(absorb(own, (counter >> 32) + 1), counter + carry, tile.words[k][carry:size])
    taken, at, words = tile.spare[0], tile.wanted, tile.words
    attempt = 1
    while size:
        _propose(sampler, tile, size, attempt)
        if attempt == 1:
            for t in range(size):
                items[t] = drawn[t]
        else:
            for t in range(size):
                items[u32(at[t])] = drawn[t]
        size, count = 0, _find_taken(sampler, tile, size, attempt == 1)
        for t in taken[:count]:  # those to draw again move to the front
            firsts[size], rows[size], at[size] = firsts[t], rows[t], t if attempt == 1 else at[t]
            for k in range(2):
                words[k, size] = absorb(words[k, t], attempt)
            size += 1
        attempt += 1


@inner
def _count_on(key: Integer, counter: int, words: NDArray[np.uint32]) -> None:
    for t in range(len(words)):
        words[t] = absorb(key, u32(u32(counter) + STEPS[t]))


@inner
def _propose(sampler: Sampler, tile: Tile, size: int, attempt: int) -> None:
    """Writes each row's block, its place among that block's columns, and the item that it is."""
    layout, firsts, items = sampler.train, tile.firsts, tile.items
    blocks, places, shuffled = tile.spare[1][:size], tile.spare[2][:size], tile.spare[3][:size]
    first, second, width = tile.words[0], tile.words[1], layout.columns.size
    if sampler.popular and attempt <= POPULAR_ATTEMPTS:
        numbers, total = tile.numbers[:size], np.uint64(sampler.finder.offsets[-1])
        for t in range(size):
            numbers[t] = np.uint64(np.int64(first[t] >> 1) << 32 | second[t]) % total
        access.locate(layout, sampler.finder, numbers, blocks, shuffled)
        access.columns_of(layout, shuffled, blocks)
        for t in range(size):
            blocks[t], places[t] = firsts[t] + u32(blocks[t]) % u32(layout.n), shuffled[t]
        look_up(layout.columns.places, places)
        backward(layout.columns, places, blocks)
    else:
        for t in range(size):
            blocks[t] = firsts[t] + below(first[t], u32(layout.n))
        for t in range(size):
            places[t] = shuffled[t] = below(second[t], u32(width))
        forward(layout.columns, shuffled, blocks)
        look_up(layout.columns.line, shuffled)
    for t in range(size):
        items[t] = np.int64(u32(blocks[t] - firsts[t])) * np.int64(u32(width)) + shuffled[t]


@inner
def _find_taken(sampler: Sampler, tile: Tile, size: int, only_wanted: bool) -> int:
    """Lists the rows whose user has the proposed item, in `spare[0]`, and returns their count."""
    spare, layout = tile.spare, sampler.train
    taken, blocks, places, origins = spare[0], spare[1], spare[2], spare[3][:size]
    suspect, rows, wanted = spare[4][:size], tile.rows, tile.wanted
    for t in range(size):
        origins[t], suspect[t] = rows[t], 0
    backward(layout.rows, origins, blocks)
    for _, sieve in sampler.excluded:
        _sift(sieve, origins, places, wanted, only_wanted, spare[5], spare[6], suspect)
    count = 0
    for t in range(size):
        if suspect[t]:
            taken[count], origins[count] = t, origins[t]
            blocks[count], places[count], count = blocks[t], places[t], count + 1
    origins, places, found = origins[:count], places[:count], suspect[:count]
    look_up(layout.rows.source_line, origins)
    look_up(layout.columns.source_line, places)
    for t in range(count):
        found[t] = 0
    for split, _ in sampler.excluded:
        access.contains(split, origins, places, blocks, spare[5], spare[6], found)
    kept = 0
    for t in range(count):
        taken[kept], kept = taken[t], kept + found[t]
    return kept


@inner
def _sift(
    sieve: Sieve,
    rows: Int32s,
    columns: Int32s,
    wanted: Int32s,
    only_wanted: bool,
    at: Int32s,
    bits: Int32s,
    suspect: Int32s,
) -> None:
    """Marks the cells that may be entries of the source."""
    parts, words = sieve.parts, sieve.words
    for t in range(len(rows)):
        part = parts[u32(columns[t])]
        at[t], bits[t] = part >> 32, part
    for t in range(len(rows)):
        place, bits[t] = probe(rows[t], at[t], bits[t])
        at[t] = place if (wanted[t] != 0) | (not only_wanted) else u32(0)
    for t in range(len(rows)):
        at[t] = words[u32(at[t])]
    for t in range(len(rows)):
        suspect[t] |= (np.int32(bits[t] & ~at[t]) == 0) & ((wanted[t] != 0) | (not only_wanted))
