"""Draws from the items that a user does not have, by rejection. `streams/graph` has its twin.

The kernels take a tile of rows at a time through a chain of short loops. Arithmetic loops are
then vectorized, and the cache misses of the others overlap.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint32 as u32

from movielens_fractal.expansion.kernels.membership import BloomFilter, probe
from movielens_fractal.foundations.arrays import Int32s, Int64s, Integer, Words
from movielens_fractal.foundations.compiler import inline, inner, kernel
from movielens_fractal.foundations.randomness import Purpose, absorb

# A user may have every item that anybody has. After this many other draws, they are uniform.
POPULAR_ATTEMPTS = 256
KINDS = ("uniform", "popular", "same_column")
POPULAR, SAME_COLUMN = 1, 2
TILE = 2048
LANES = np.arange(TILE, dtype=u32)  # a loop's counter has 64 bits, and would halve its vectors
_BLOCK, _COLUMN = int(Purpose.NEGATIVE_BLOCK), int(Purpose.NEGATIVE_COLUMN)


class Tile(NamedTuple):
    """A thread's work space, with a value for each row. Callers fill in the first four."""

    owners: Int32s  # the first block of the user's block row, or with copies, which copy they are
    rows: Int32s  # the user's place in that block row or copy
    homes: Int32s  # the block column of the positive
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
        return cls(*scratch(13, np.int32), *scratch(2, u32), *scratch(2, np.int64))


def scratch(count: int, dtype: type) -> np.ndarray:
    """Returns rows of a tile's length, and a little more, or they would share their cache sets."""
    return np.empty((count, TILE + 16), dtype)


@kernel
def fill(
    sampler: Any,
    tile: Tile,
    keys: Int64s,
    names: Int64s,
    users: Int32s,
    counts: Int64s,
    items: np.ndarray,
) -> None:
    """Fills `items`, [steps, rows, width]. `users` has a tile's first three fields for each row.

    Each step has a key, and a count of the rows that are not padding.
    """
    steps, size, width = items.shape
    for step in range(steps):
        for row in range(size):
            k = step * size + row
            for start in range(0, width, TILE):
                part = items[step, row][start : start + TILE]
                for t in range(len(part)):
                    tile.owners[t], tile.rows[t] = users[0, k], users[1, k]
                    tile.homes[t], tile.wanted[t] = users[2, k], row < counts[step]
                draw(sampler, tile, u32(keys[step]), names[step, row] * width + start, part)


@inner
def draw(sampler: Any, tile: Tile, key: Integer, counter: int, items: np.ndarray) -> None:
    """Writes a negative for each row of a tile. Row t's draws come from `counter` + t."""
    size, owners, rows, slots = len(items), tile.owners, tile.rows, tile.slots
    block_state, column_state, drawn = tile.block_state, tile.column_state, tile.items
    carry = min(size, 2**32 - (counter & 0xFFFFFFFF))  # rows before the next high word
    for purpose, state in ((_BLOCK, block_state), (_COLUMN, column_state)):
        purpose_key = absorb(key, purpose)
        _count_on(absorb(purpose_key, counter >> 32), counter, state[:carry])
        _count_on(absorb(purpose_key, (counter >> 32) + 1), counter + carry, state[carry:size])
    attempt = 1
    while size:
        propose(sampler, tile, size, attempt)
        if attempt == 1:
            for t in range(size):
                items[t] = drawn[t]
        else:
            for t in range(size):
                items[u32(slots[t])] = drawn[t]
        size, count = 0, find_taken(sampler, tile, size, attempt == 1)
        for t in tile.taken[:count]:  # those to draw again move to the front
            owners[size], rows[size], tile.homes[size] = owners[t], rows[t], tile.homes[t]
            slots[size] = t if attempt == 1 else slots[t]
            block_state[size] = absorb(block_state[t], attempt)
            column_state[size] = absorb(column_state[t], attempt)
            size += 1
        attempt += 1


@inner
def _count_on(key: Integer, counter: int, words: Words) -> None:
    for t in range(len(words)):
        words[t] = absorb(key, u32(u32(counter) + LANES[t]))


def propose(sampler: Any, tile: Tile, size: int, attempt: int) -> None:
    """Writes an item for each row in `tile.items`. Each way to grow implements this."""


def find_taken(sampler: Any, tile: Tile, size: int, only_wanted: bool) -> Any:
    """Lists the rows whose user has the proposed item, in `tile.taken`, and returns their count."""


@inline
def any_interaction(tile: Tile, t: int, total: int) -> np.uint64:
    """Returns the number of a random interaction, for a popular negative."""
    word = np.int64(tile.block_state[t] >> 1) << 32 | tile.column_state[t]
    return np.uint64(word) % np.uint64(total)


@inline
def keep_taken(tile: Tile, count: int) -> int:
    """Keeps those of the first rows in `tile.taken` that `tile.suspect` marks, and counts them."""
    kept, taken, is_taken = 0, tile.taken, tile.suspect
    for t in range(count):
        taken[kept] = taken[t]
        kept += is_taken[t]
    return kept


@inner
def suspect_cells(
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
