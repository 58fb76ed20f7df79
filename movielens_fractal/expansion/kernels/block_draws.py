"""How a grid of blocks finds training rows and draws negatives."""

from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32

from movielens_fractal.expansion.kernels import locate, membership, negatives, training
from movielens_fractal.expansion.kernels.blueprint import Blueprint, mark_kept
from movielens_fractal.expansion.kernels.locate import Index
from movielens_fractal.expansion.kernels.membership import BloomFilter
from movielens_fractal.expansion.kernels.negatives import (
    POPULAR,
    POPULAR_ATTEMPTS,
    SAME_COLUMN,
    Tile,
)
from movielens_fractal.expansion.kernels.training import Positives, quotient
from movielens_fractal.expansion.method.algorithm2_shuffle import backward, forward, look_up
from movielens_fractal.foundations.compiler import implements
from movielens_fractal.foundations.randomness import below


class BlockDraws(NamedTuple):
    """Train, from which popular items are drawn, and the splits that a negative is not in."""

    train: Blueprint
    locator: Index
    kind: int  # its place in `negatives.KINDS`
    barred: tuple[tuple[Blueprint, BloomFilter], ...]


@implements(negatives.propose, BlockDraws)
def _propose(sampler: BlockDraws, tile: Tile, size: int, attempt: int) -> None:
    """Writes each row's block, its place among that block's columns, and the item that it is."""
    blueprint, firsts, items = sampler.train, tile.owners, tile.items
    blocks, places, shuffled = tile.blocks[:size], tile.places[:size], tile.columns[:size]
    first, second, width = tile.block_state, tile.column_state, blueprint.columns.size
    if sampler.kind == POPULAR and attempt <= POPULAR_ATTEMPTS:
        numbers, total = tile.numbers[:size], sampler.locator.offsets[-1]
        for t in range(size):
            numbers[t] = negatives.any_interaction(tile, t, total)
        locate.locate(blueprint, sampler.locator, numbers, blocks, shuffled)
        locate.columns_of(blueprint, shuffled, blocks)
        for t in range(size):
            blocks[t], places[t] = firsts[t] + u32(blocks[t]) % u32(blueprint.n), shuffled[t]
        look_up(blueprint.columns.places, places)
        backward(blueprint.columns, places, blocks)
    else:
        for t in range(size):
            blocks[t] = firsts[t] + below(first[t], u32(blueprint.n))
        if sampler.kind == SAME_COLUMN and attempt <= POPULAR_ATTEMPTS:
            for t in range(size):
                blocks[t] = firsts[t] + tile.homes[t]
        for t in range(size):
            places[t] = shuffled[t] = below(second[t], u32(width))
        forward(blueprint.columns, shuffled, blocks)
        look_up(blueprint.columns.line, shuffled)
    for t in range(size):
        items[t] = np.int64(u32(blocks[t] - firsts[t])) * np.int64(u32(width)) + shuffled[t]


@implements(negatives.find_taken, BlockDraws)
def _find_taken(sampler: BlockDraws, tile: Tile, size: int, only_wanted: bool) -> int:
    blueprint, rows, wanted = sampler.train, tile.rows, tile.wanted
    taken, blocks, places = tile.taken, tile.blocks, tile.places
    origins, suspect = tile.origins[:size], tile.suspect[:size]
    for t in range(size):
        origins[t], suspect[t] = rows[t], 0
    backward(blueprint.rows, origins, blocks)
    for _, bloom in sampler.barred:
        negatives.suspect_cells(
            bloom, origins, places, wanted, only_wanted, tile.probes, tile.bits, suspect
        )
    count = 0
    for t in range(size):
        if suspect[t]:
            taken[count], origins[count] = t, origins[t]
            blocks[count], places[count], count = blocks[t], places[t], count + 1
    look_up(blueprint.rows.source_line, origins[:count])
    look_up(blueprint.columns.source_line, places[:count])
    for t in range(count):
        suspect[t] = 0
    entries = tile.probes[:count]
    for split, _ in sampler.barred:
        membership.find_entries(split.matrix, origins[:count], places, entries, tile.bits)
        mark_kept(split, entries, blocks, suspect)
    return negatives.keep_taken(tile, count)


@implements(training.locate_rows, BlockDraws)
def _locate(sampler: BlockDraws, tile: Tile, positives: Positives, users: np.ndarray) -> int:
    blueprint, size, firsts, homes = sampler.train, len(users), tile.owners, tile.homes
    blocks, entries, at = positives.blocks[:size], positives.entries[:size], positives.slots
    rows, ids, inverse = tile.rows[:size], positives.ids[:size], 1 / blueprint.n
    locate.locate(blueprint, sampler.locator, tile.numbers[:size], blocks, entries)
    locate.rows_of(blueprint, sampler.locator, entries, blocks, rows, tile.numbers)
    for t in range(size):
        ids[t] = rows[t]
    look_up(blueprint.rows.line, ids)
    height, n = np.int64(u32(blueprint.rows.size)), u32(blueprint.n)
    for t in range(size):
        i = u32(np.int32(quotient(blocks[t], inverse)))
        users[t], firsts[t] = np.int64(i) * height + ids[t], u32(i * n)
        homes[t] = blocks[t] - u32(i * n)
    count = training.list_positives(tile, positives, size)
    for k in range(count):
        entries[k], blocks[k] = entries[u32(at[k])], blocks[u32(at[k])]
    locate.columns_of(blueprint, entries[:count], blocks)
    items, width = positives.items, blueprint.columns.size
    for k in range(count):
        items[k] = homes[u32(at[k])] * width + entries[k]
    return count
