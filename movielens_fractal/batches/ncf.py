"""The rows of `epochs.ncf` as NumPy arrays."""

from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32
from numpy import uint64 as u64

from movielens_fractal.batches import negatives
from movielens_fractal.batches.batches import Batch, Maker
from movielens_fractal.batches.negatives import LANES, TILE, Sampler, Tile
from movielens_fractal.epochs.ncf import Evaluation, Training
from movielens_fractal.epochs.schedule import Shard, padding_ids
from movielens_fractal.expansion.kernels import locate
from movielens_fractal.expansion.method.algorithm2_shuffle import look_up
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations.arrays import Float32s, Int32s, Int64s, Integer, aligned
from movielens_fractal.foundations.compiler import inline, inner, kernel
from movielens_fractal.foundations.intrinsics import interleave
from movielens_fractal.foundations.randomness import absorb, halves, low_bits, permute_halves


class _Positives(NamedTuple):
    """Work space for the interactions behind a tile's rows, which drawing leaves alone."""

    highs: Int32s  # the halves of each row's number
    lows: Int32s
    blocks: Int32s
    entries: Int32s  # in the end, the columns of the positives
    ids: Int32s  # of the users, in their block row
    slots: Int32s  # the rows that are positives
    block_columns: Int32s  # and theirs

    @classmethod
    def new(cls) -> "_Positives":
        return cls(*negatives.scratch(len(cls._fields), np.int32))


def ncf_training(
    plan: Plan,
    batch_size: int,
    num_negatives: int,
    seed: int,
    epochs: int | None,
    shard: tuple[int, int] | Shard,
    negatives: str,
) -> Maker:
    train = plan.splits["train"]
    epoch = Training.of(train, batch_size, num_negatives, seed, negatives, Shard.of(shard))
    sampler, schedule = Sampler.of(train, popular=epoch.popular), epoch.schedule
    order = epoch.key, schedule.rows, low_bits(schedule.rows), epoch.copies

    def compute(numbers: Int64s, firsts: Int64s) -> Batch:
        shape = len(firsts), schedule.size
        users, items = aligned(shape, train.dtype), aligned(shape, train.dtype)
        labels, weights = aligned(shape, np.float32), aligned(shape, np.float32)
        _training(
            sampler,
            Tile.new(),
            _Positives.new(),
            order,
            numbers,
            firsts,
            users,
            items,
            labels,
            weights,
        )
        for k in np.flatnonzero(firsts + schedule.size > schedule.rows):
            padding = slice(schedule.real(firsts[k]), None)
            users[k, padding] = padding_ids(schedule, firsts[k], train.num_users)
            items[k, padding] = padding_ids(schedule, firsts[k], train.num_items)
            labels[k, padding] = weights[k, padding] = 0
        return {"user_id": users, "item_id": items}, labels, weights

    return Maker(schedule, epochs, 1, compute)


@inline
def _quotient(number: Integer | float, inverse: float) -> float:
    """Its whole part is exact for a number under 2**50, and it costs a fraction of a division."""
    return (float(number) + 0.5) * inverse


@kernel
def _training(
    sampler: Sampler,
    tile: Tile,
    positives: _Positives,
    order: tuple[int, int, int, int],
    epochs: Int64s,
    firsts: Int64s,
    users: np.ndarray,
    items: np.ndarray,
    labels: Float32s,
    weights: Float32s,
) -> None:
    """Fills in the rows that are not padding."""
    base_key, total, bits, copies = order
    for k in range(len(firsts)):
        key = absorb(absorb(base_key, epochs[k] >> 32), epochs[k])
        real = min(users.shape[1], total - firsts[k])
        for start in range(0, real, TILE):
            span, first = slice(start, min(start + TILE, real)), firsts[k] + start
            _order(tile, positives, first, span.stop - start, total, bits, key, copies)
            label, weight, wanted = labels[k][span], weights[k][span], tile.wanted
            for t in range(len(label)):
                label[t], weight[t] = wanted[t] == 0, 1
            count, own = _locate(sampler, tile, positives, users[k][span]), items[k][span]
            negatives.draw(sampler, tile, key, first, own)
            slots, columns = positives.slots, positives.entries
            block_columns, width = positives.block_columns, sampler.train.columns.size
            for t in range(count):
                own[u32(slots[t])] = block_columns[t] * width + columns[t]


@inner
def _order(
    tile: Tile,
    positives: _Positives,
    first: int,
    size: int,
    total: int,
    bits: int,
    key: u32,
    copies: int,
) -> None:
    """Writes the interaction behind each position from `first` on, and which want a negative."""
    highs, lows, numbers, wanted = positives.highs, positives.lows, tile.numbers, tile.wanted
    first_high, first_low = u32(first >> bits), u32(first & ((1 << bits) - 1))
    for t in range(size):
        carry, low = halves(u32(first_low + LANES[t]), bits)
        highs[t], lows[t] = permute_halves(u32(first_high + carry), low, total, bits, key)
        interleave()
    scale, inverse = float(1 << bits), 1 / copies
    for t in range(size):  # in floats, as vector units have no division of integers
        row = highs[t] * scale + lows[t]
        number = np.floor(_quotient(row, inverse))
        wanted[t] = number * copies != row
        numbers[t] = np.float64(number + 2.0**52).view(np.int64) & (2**52 - 1)


@inner
def _locate(sampler: Sampler, tile: Tile, positives: _Positives, users: np.ndarray) -> int:
    """Writes the user of each interaction in `tile.numbers`, and counts the positives."""
    layout, size, firsts, wanted = sampler.train, len(users), tile.first_blocks, tile.wanted
    blocks, entries, at = positives.blocks[:size], positives.entries[:size], positives.slots
    rows, ids, inverse = tile.rows[:size], positives.ids[:size], 1 / layout.n
    locate.locate(layout, sampler.locator, tile.numbers[:size], blocks, entries)
    locate.rows_of(layout, sampler.locator, entries, blocks, rows, tile.numbers)
    for t in range(size):
        ids[t] = rows[t]
    look_up(layout.rows.line, ids)
    height, n = np.int64(u32(layout.rows.size)), u32(layout.n)
    for t in range(size):
        i = u32(np.int32(_quotient(blocks[t], inverse)))
        users[t], firsts[t] = np.int64(i) * height + ids[t], u32(i * n)
    count = u64(0)
    for t in range(size):  # lists the positives, with no branch to mispredict
        at[count], count = t, count + u64(1) - u64(u32(wanted[t]))
    columns = positives.block_columns
    for k in range(count):
        own = u32(at[k])
        entries[k], blocks[k], columns[k] = entries[own], blocks[own], blocks[own] - firsts[own]
    locate.columns_of(layout, entries[:count], blocks)
    return int(count)


def ncf_evaluation(
    plan: Plan,
    users_per_batch: int,
    num_negatives: int,
    seed: int,
    shard: tuple[int, int] | Shard,
    split: str = "test",
) -> Maker:
    epoch = Evaluation.of(plan, split, users_per_batch, num_negatives, seed, Shard.of(shard))
    train, schedule, width = epoch.known.train, epoch.schedule, epoch.width
    sampler = Sampler.of(*epoch.known.splits, epoch.held)

    def compute(_: Int64s, firsts: Int64s) -> Batch:
        shape = len(firsts), schedule.size, width
        users, items = aligned(shape, train.dtype), aligned(shape, train.dtype)
        labels, weights = aligned(shape, np.float32), aligned(shape, np.float32)
        labels[:] = weights[:] = 0
        for k, first in enumerate(firsts):
            owners, positives = _held_out(epoch, first // schedule.size)
            real = len(owners)
            owners = np.append(owners, padding_ids(schedule, first, train.num_users))
            negatives.fill(sampler, train, epoch.key, owners, owners, real, items[k])
            users[k], items[k, :real, -1] = owners[:, None], positives
            labels[k, :real, -1] = weights[k, :real] = 1
        return {"user_id": users, "item_id": items}, labels, weights

    return Maker(schedule, 1, width, compute)


def _held_out(epoch: Evaluation, element: int) -> tuple[Int64s, np.ndarray]:
    """Returns the users of an element, and a held-out item of each."""
    start, stop = epoch.starts[np.minimum([element, element + 1], len(epoch.starts) - 1)]
    users, items = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    for span in epoch.held.chunks(start, stop):
        rows = epoch.held.rows(*span)
        users.append(rows.users[rows.sizes > 0])
        items.append(rows.items[rows.pick(epoch.seed)[rows.sizes > 0]])
    return np.concatenate(users), np.concatenate(items)
