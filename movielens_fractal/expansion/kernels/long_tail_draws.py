"""How the long tail finds interactions and training rows, and draws negatives."""

from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32

from movielens_fractal.expansion.kernels import locate, negatives, training, variants
from movielens_fractal.expansion.kernels.blueprint import Blueprint
from movielens_fractal.expansion.kernels.locate import Index
from movielens_fractal.expansion.kernels.membership import BloomFilter
from movielens_fractal.expansion.kernels.negatives import POPULAR, POPULAR_ATTEMPTS, Tile
from movielens_fractal.expansion.kernels.training import Positives, quotient
from movielens_fractal.expansion.kernels.variants import Variants
from movielens_fractal.expansion.method.algorithm2_shuffle import look_up
from movielens_fractal.foundations.arrays import Int32s, Int64s
from movielens_fractal.foundations.compiler import implements, kernel
from movielens_fractal.foundations.randomness import below, hashed


class LongTailDraws(NamedTuple):
    """The blueprints are of the source itself, as one block that keeps everything."""

    train: Blueprint
    locator: Index
    kind: int  # its place in `negatives.KINDS`
    excluded: tuple[tuple[Blueprint, BloomFilter], ...]
    variants: Variants
    size: int  # of the expansion's train


@kernel
def find(
    source: Blueprint, index: Index, numbers: Int64s, entries: Int32s, rows: Int32s, copies: Int32s
) -> None:
    """Writes the entry and row of interactions, and replaces each number with its user."""
    size, height = source.drop.size, source.rows.size
    inverse = 1 / size
    for t in range(len(numbers)):  # in floats, as vector units have no division of integers
        copies[t] = np.int32(quotient(numbers[t], inverse))
        entries[t] = u32(u32(numbers[t]) - u32(u32(copies[t]) * u32(size)))
    locate.rows_of(source, index, entries, copies, rows, numbers)
    for t in range(len(numbers)):
        numbers[t] = np.int64(u32(copies[t])) * np.int64(u32(height)) + rows[t]


@implements(training.locate_rows, LongTailDraws)
def _locate(sampler: LongTailDraws, tile: Tile, positives: Positives, users: np.ndarray) -> int:
    size, owners, slots = len(users), tile.owners, positives.slots
    numbers, entries, keys = tile.numbers[:size], positives.entries[:size], positives.ids
    find(sampler.train, sampler.locator, numbers, entries, tile.rows[:size], positives.blocks)
    for t in range(size):
        users[t], owners[t] = numbers[t], hashed(sampler.variants.key, numbers[t])
    count = training.list_positives(tile, positives, size)
    for k in range(count):
        entries[k], keys[k] = entries[u32(slots[k])], owners[u32(slots[k])]
    look_up(sampler.train.indices, entries[:count])
    variants.choose(sampler.variants, keys, entries[:count], positives.items)
    return count


@implements(negatives.propose, LongTailDraws)
def _propose(sampler: LongTailDraws, tile: Tile, size: int, attempt: int) -> None:
    """Writes each row's item, and the source item behind it. There is one block column."""
    items, columns, keys = tile.items[:size], tile.columns[:size], tile.blocks
    if sampler.kind == POPULAR and attempt <= POPULAR_ATTEMPTS:
        for t in range(size):
            items[t] = negatives.any_interaction(tile, t, sampler.size)
        find(sampler.train, sampler.locator, items, columns, tile.origins[:size], keys)
        for t in range(size):
            keys[t] = hashed(sampler.variants.key, items[t])
        look_up(sampler.train.indices, columns)
        variants.choose(sampler.variants, keys, columns, items)
        return
    high, low, bound = tile.block_state, tile.column_state, u32(sampler.variants.num_items)
    for t in range(size):  # 32 bits alone cannot pick evenly among millions
        items[t] = (np.int64(high[t]) * np.int64(bound) + below(low[t], bound)) >> 32
    variants.origins(sampler.variants, items, columns)


@implements(negatives.find_taken, LongTailDraws)
def _find_taken(sampler: LongTailDraws, tile: Tile, size: int, only_wanted: bool) -> int:
    """Most items are not the user's variant, and so need no look at the source."""
    spans, looked_up = sampler.variants.spans, tile.numbers
    items, columns = tile.items, tile.columns
    suspect, taken, rows, places = tile.suspect, tile.taken, tile.origins, tile.places
    owners, wanted = tile.owners, tile.wanted
    for t in range(size):
        looked_up[t] = spans[u32(columns[t])]
    for t in range(size):
        is_theirs = variants.chosen(looked_up[t], owners[t], columns[t]) == np.int32(items[t])
        suspect[t] = is_theirs & ((wanted[t] != 0) | (not only_wanted))
    count = 0
    for t in range(size):
        taken[u32(count)], count = t, count + suspect[t]
    for k in range(count):
        rows[k], places[k], suspect[k] = tile.rows[u32(taken[k])], columns[u32(taken[k])], 0
    for _, bloom in sampler.excluded:
        negatives.suspect_cells(
            bloom, rows[:count], places, wanted, False, tile.probes, tile.bits, suspect
        )
    kept = 0
    for k in range(count):
        if suspect[k]:
            taken[kept], rows[kept], places[kept] = taken[k], rows[k], places[k]
            tile.blocks[kept], kept = 0, kept + 1
    return negatives.settle(sampler.excluded, tile, kept)
