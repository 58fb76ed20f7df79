"""How copies of the source find training rows and draw negatives."""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint32 as u32

from movielens_fractal.expansion.kernels import copies, membership, negatives, training
from movielens_fractal.expansion.kernels.copies import Catalogue
from movielens_fractal.expansion.kernels.membership import BloomFilter
from movielens_fractal.expansion.kernels.negatives import POPULAR, POPULAR_ATTEMPTS, Tile
from movielens_fractal.expansion.kernels.source_rows import RowIndex, SourceRows
from movielens_fractal.expansion.kernels.training import Positives
from movielens_fractal.expansion.method.algorithm2_shuffle import look_up
from movielens_fractal.foundations.arrays import Int32s
from movielens_fractal.foundations.compiler import implements, inline
from movielens_fractal.foundations.randomness import below


class Coded(NamedTuple):
    """A split of the source, with the code of each entry."""

    matrix: SourceRows
    codes: Int32s


class CopyDraws(NamedTuple):
    """Train, from which popular items are drawn, and the splits that a negative is not in."""

    train: Coded
    row_index: RowIndex
    size: int  # of the expansion's train
    kind: int  # its place in `negatives.KINDS`
    barred: tuple[tuple[Coded, BloomFilter], ...]
    catalogue: Catalogue
    chooser: Any  # whatever implements the generic functions of `copies`


@implements(training.locate_rows, CopyDraws)
def _locate(sampler: CopyDraws, tile: Tile, positives: Positives, users: np.ndarray) -> int:
    size, matrix, owners, rows = len(users), sampler.train.matrix, tile.owners, tile.rows
    entries, slots = positives.entries[:size], positives.slots
    copies.locate(matrix, sampler.row_index, tile.numbers[:size], entries, rows[:size], owners)
    height = np.int64(u32(len(matrix.indptr) - 1))
    for t in range(size):
        users[t] = np.int64(u32(owners[t])) * height + rows[t]
    count = training.list_positives(tile, positives, size)
    their_copies, their_rows, codes = positives.blocks, positives.ids, entries[:count]
    for k in range(count):
        slot = u32(slots[k])
        entries[k], their_copies[k], their_rows[k] = entries[slot], owners[slot], rows[slot]
    look_up(sampler.train.codes, codes)
    copies.decode(sampler.chooser, their_copies, their_rows, codes)
    for k in range(count):
        positives.items[k] = codes[k]
    return count


@implements(negatives.propose, CopyDraws)
def _propose(sampler: CopyDraws, tile: Tile, size: int, attempt: int) -> None:
    """Writes each row's item, and the source item behind it."""
    items, columns = tile.items[:size], tile.columns[:size]
    if sampler.kind == POPULAR and attempt <= POPULAR_ATTEMPTS:
        for t in range(size):
            items[t] = negatives.any_interaction(tile, t, sampler.size)
        codes, their_rows, their_copies = tile.places[:size], tile.origins[:size], tile.blocks
        copies.locate(
            sampler.train.matrix, sampler.row_index, items, codes, their_rows, their_copies
        )
        look_up(sampler.train.codes, codes)
        copies.decode(sampler.chooser, their_copies, their_rows, codes)
        for t in range(size):
            items[t] = codes[t]
    else:
        high, low, bound = tile.block_state, tile.column_state, u32(sampler.catalogue.num_items)
        for t in range(size):  # 32 bits alone cannot pick evenly among millions
            items[t] = (np.int64(high[t]) * np.int64(bound) + below(low[t], bound)) >> 32
    copies.origins(sampler.catalogue, items, columns)


@implements(negatives.find_taken, CopyDraws)
def _find_taken(sampler: CopyDraws, tile: Tile, size: int, only_wanted: bool) -> int:
    """A user has an item if their row has the source item behind it, and their copy that item."""
    suspect, taken, rows, columns = tile.suspect, tile.taken, tile.origins, tile.places
    wanted = tile.wanted
    copies.mark_possible(sampler.chooser, tile, size)
    count = 0
    for t in range(size):
        taken[u32(count)] = t
        count += suspect[t] & ((wanted[t] != 0) | (not only_wanted))
    _gather_cells(tile, count)
    for _, bloom in sampler.barred:
        negatives.suspect_cells(
            bloom, rows[:count], columns, wanted, False, tile.probes, tile.bits, suspect
        )
    count = negatives.keep_taken(tile, count)
    _gather_cells(tile, count)
    entries = tile.probes
    for split, _ in sampler.barred:
        membership.find_entries(split.matrix, rows[:count], columns, entries, tile.bits)
        for k in range(count):
            if entries[k] >= 0:
                slot, item = u32(taken[k]), split.codes[u32(entries[k])]
                if item < 0:
                    item = copies.item_of(sampler.chooser, tile.owners[slot], rows[k], ~item)
                suspect[k] |= item == tile.items[slot]
    return negatives.keep_taken(tile, count)


@inline
def _gather_cells(tile: Tile, count: int) -> None:
    """Writes the source's row and column of the first of `tile.taken`, and clears their marks."""
    taken, rows, columns, suspect = tile.taken, tile.origins, tile.places, tile.suspect
    for k in range(count):
        rows[k], columns[k], suspect[k] = tile.rows[u32(taken[k])], tile.columns[u32(taken[k])], 0
