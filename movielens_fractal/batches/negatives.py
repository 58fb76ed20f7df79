"""Draws from the items that a user does not have, by rejection. `streams/graph` has its twin.

The kernels take a tile of rows at a time through a chain of short loops. Arithmetic loops are
then vectorized, and the cache misses of the others overlap.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32

from movielens_fractal.epochs.ncf import POPULAR_ATTEMPTS
from movielens_fractal.expansion.kernels import locate, membership
from movielens_fractal.expansion.kernels.layout import Layout
from movielens_fractal.expansion.kernels.locate import Index
from movielens_fractal.expansion.kernels.membership import BloomFilter, probe
from movielens_fractal.expansion.method.algorithm2_shuffle import (
    backward,
    forward,
    look_up,
    looked_up,
)
from movielens_fractal.expansion.split import Split
from movielens_fractal.foundations.arrays import Int32s, Int64s, Integer, Words
from movielens_fractal.foundations.compiler import inner, kernel
from movielens_fractal.foundations.randomness import Purpose, absorb, below

TILE = 2048
LANES = np.arange(TILE, dtype=u32)  # a loop's own counter has 64 bits, and would halve its vectors
_BLOCK, _COLUMN = int(Purpose.NEGATIVE_BLOCK), int(Purpose.NEGATIVE_COLUMN)


class Sampler(NamedTuple):
    """Train, from which popular items are drawn, and the splits that a negative is not in."""

    train: Layout
    locator: Index
    popular: bool
    excluded: tuple[tuple[Layout, BloomFilter], ...]

    @classmethod
    def of(cls, *excluded: Split, popular: bool = False) -> "Sampler":
        train = excluded[0]
        return cls(
            train.layout, train.index, popular, tuple((x.layout, x.bloom_filter) for x in excluded)
        )


class Tile(NamedTuple):
    """A thread's work space, with a value for each row. Callers fill in the first three."""

    first_blocks: Int32s  # of the user's block row
    rows: Int32s  # the user's place in it
    wanted: Int32s  # 0 where any item will do
    slots: Int32s  # where the item of a row that is drawn again goes
    blocks: Int32s  # the proposal: its block,
    places: Int32s  # its place among the source's columns,
    columns: Int32s  # and its column in the block
    origins: Int32s  # the source's row behind the user in that block
    suspect: Int32s  # whether the Bloom filter has the proposal, and then whether the user has
    probes: Int32s  # where in the filter, or in the source's row, to look
    bits: Int32s  # and for what, or how far
    taken: Int32s  # the rows whose user has the proposal
    block_state: Words  # the random state
    column_state: Words
    numbers: Int64s  # of interactions
    items: Int64s  # the proposal as an item

    @classmethod
    def new(cls) -> "Tile":
        return cls(*scratch(12, np.int32), *scratch(2, u32), *scratch(2, np.int64))


def scratch(count: int, dtype: type) -> np.ndarray:
    """Returns rows of a tile's length, and a little more, or they would share their cache sets."""
    return np.empty((count, TILE + 16), dtype)


def fill(
    sampler: Sampler,
    train: Split,
    key: int,
    users: Int64s,
    names: Int64s,
    real: int,
    out: np.ndarray,
) -> None:
    """Fills a row of `out` with negatives for each user. Its draws come from the row's name.

    Past the first `real` rows, any item will do.
    """
    i, rows = np.divmod(users, train.height)
    firsts, rows = (i * train.n).astype(np.int32), looked_up(train.layout.rows.places, rows)
    _fill(sampler, Tile.new(), key, names, firsts, rows, real, out)


@kernel
def _fill(
    sampler: Sampler,
    tile: Tile,
    key: int,
    names: Int64s,
    firsts: Int32s,
    rows: Int32s,
    real: int,
    items: np.ndarray,
) -> None:
    width = items.shape[1]
    for k in range(len(names)):
        for start in range(0, width, TILE):
            own = items[k][start : start + TILE]
            for t in range(len(own)):
                tile.first_blocks[t], tile.rows[t], tile.wanted[t] = firsts[k], rows[k], k < real
            draw(sampler, tile, u32(key), names[k] * width + start, own)


@inner
def draw(sampler: Sampler, tile: Tile, key: Integer, counter: int, items: np.ndarray) -> None:
    """Writes a negative for each row of a tile. Row t's draws come from `counter` + t."""
    size, firsts, rows, slots = len(items), tile.first_blocks, tile.rows, tile.slots
    block_state, column_state, drawn = tile.block_state, tile.column_state, tile.items
    carry = min(size, 2**32 - (counter & 0xFFFFFFFF))  # rows before the next high word
    for purpose, state in ((_BLOCK, block_state), (_COLUMN, column_state)):
        own = absorb(key, purpose)
        _count_on(absorb(own, counter >> 32), counter, state[:carry])
        _count_on(absorb(own, (counter >> 32) + 1), counter + carry, state[carry:size])
    attempt = 1
    while size:
        _propose(sampler, tile, size, attempt)
        if attempt == 1:
            for t in range(size):
                items[t] = drawn[t]
        else:
            for t in range(size):
                items[u32(slots[t])] = drawn[t]
        size, count = 0, _find_taken(sampler, tile, size, attempt == 1)
        for t in tile.taken[:count]:  # those to draw again move to the front
            firsts[size], rows[size] = firsts[t], rows[t]
            slots[size] = t if attempt == 1 else slots[t]
            block_state[size] = absorb(block_state[t], attempt)
            column_state[size] = absorb(column_state[t], attempt)
            size += 1
        attempt += 1


@inner
def _count_on(key: Integer, counter: int, words: Words) -> None:
    for t in range(len(words)):
        words[t] = absorb(key, u32(u32(counter) + LANES[t]))


@inner
def _propose(sampler: Sampler, tile: Tile, size: int, attempt: int) -> None:
    """Writes each row's block, its place among that block's columns, and the item that it is."""
    layout, firsts, items = sampler.train, tile.first_blocks, tile.items
    blocks, places, shuffled = tile.blocks[:size], tile.places[:size], tile.columns[:size]
    first, second, width = tile.block_state, tile.column_state, layout.columns.size
    if sampler.popular and attempt <= POPULAR_ATTEMPTS:
        numbers, total = tile.numbers[:size], np.uint64(sampler.locator.offsets[-1])
        for t in range(size):
            numbers[t] = np.uint64(np.int64(first[t] >> 1) << 32 | second[t]) % total
        locate.locate(layout, sampler.locator, numbers, blocks, shuffled)
        locate.columns_of(layout, shuffled, blocks)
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
    """Lists the rows whose user has the proposed item, in `taken`, and returns their count."""
    layout, rows, wanted = sampler.train, tile.rows, tile.wanted
    taken, blocks, places = tile.taken, tile.blocks, tile.places
    origins, suspect = tile.origins[:size], tile.suspect[:size]
    for t in range(size):
        origins[t], suspect[t] = rows[t], 0
    backward(layout.rows, origins, blocks)
    for _, bloom in sampler.excluded:
        _filter(bloom, origins, places, wanted, only_wanted, tile.probes, tile.bits, suspect)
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
        membership.contains(split, origins, places, blocks, tile.probes, tile.bits, found)
    kept = 0
    for t in range(count):
        taken[kept], kept = taken[t], kept + found[t]
    return kept


@inner
def _filter(
    bloom: BloomFilter,
    rows: Int32s,
    columns: Int32s,
    wanted: Int32s,
    only_wanted: bool,
    at: Int32s,
    bits: Int32s,
    suspect: Int32s,
) -> None:
    """Marks the cells that may be entries of the source."""
    parts, words = bloom.parts, bloom.words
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
