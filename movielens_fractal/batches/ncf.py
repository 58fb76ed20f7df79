"""NCF's rows for training and evaluation, as NumPy arrays."""

import numpy as np

from movielens_fractal.batches.batches import Batch, Maker
from movielens_fractal.epochs.ncf import Evaluation, Training, checked_kind
from movielens_fractal.epochs.schedule import Shard, padding_ids
from movielens_fractal.expansion.listing import chunking
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations.arrays import Int64s, aligned
from movielens_fractal.foundations.randomness import low_bits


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
    epoch = Training.of(plan, batch_size, num_negatives, seed, negatives, Shard.of(shard))
    sampler, schedule = train.sampler([train], negatives), epoch.schedule
    order = epoch.key, schedule.rows, low_bits(schedule.rows), epoch.copies

    def compute(numbers: Int64s, firsts: Int64s) -> Batch:
        shape = len(firsts), schedule.size
        users, items = aligned(shape, train.shape.dtype), aligned(shape, train.shape.dtype)
        labels, weights = aligned(shape, np.float32), aligned(shape, np.float32)
        sampler.train(order, numbers, firsts, users, items, labels, weights)
        for k in np.flatnonzero(firsts + schedule.size > schedule.rows):
            padding = slice(schedule.real(firsts[k]), None)
            users[k, padding] = padding_ids(schedule, firsts[k], train.shape.num_users)
            items[k, padding] = padding_ids(schedule, firsts[k], train.shape.num_items)
            labels[k, padding] = weights[k, padding] = 0
        return {"user_id": users, "item_id": items}, labels, weights

    return Maker(schedule, epochs, 1, compute)


def ncf_evaluation(
    plan: Plan,
    users_per_batch: int,
    num_negatives: int,
    seed: int,
    shard: tuple[int, int] | Shard,
    split: str = "test",
    negatives: str = "uniform",
) -> Maker:
    epoch = Evaluation.of(plan, split, users_per_batch, num_negatives, seed, Shard.of(shard))
    train, schedule, width = epoch.train, epoch.schedule, epoch.width
    sampler = train.sampler(epoch.barred, checked_kind(negatives))

    def compute(_: Int64s, firsts: Int64s) -> Batch:
        shape = len(firsts), schedule.size, width
        users, items = aligned(shape, train.shape.dtype), aligned(shape, train.shape.dtype)
        labels, weights = aligned(shape, np.float32), aligned(shape, np.float32)
        labels[:] = weights[:] = 0
        for k, first in enumerate(firsts):
            owners, positives = _held_out(epoch, first // schedule.size)
            real = len(owners)
            owners = np.append(owners, padding_ids(schedule, first, train.shape.num_users))
            sampler.fill(epoch.key, owners, owners, positives, items[k])
            users[k] = owners[:, None]
            labels[k, :real, -1] = weights[k, :real] = 1
        return {"user_id": users, "item_id": items}, labels, weights

    return Maker(schedule, 1, width, compute)


def _held_out(epoch: Evaluation, element: int) -> tuple[Int64s, np.ndarray]:
    """Returns the users of an element, and a held-out item of each."""
    start, stop = epoch.starts[np.minimum([element, element + 1], len(epoch.starts) - 1)]
    users, items = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    for span in chunking.chunks(epoch.held, start, stop):
        rows = epoch.held.rows(*span)
        users.append(rows.users[rows.sizes > 0])
        items.append(rows.items[rows.pick(epoch.seed)[rows.sizes > 0]])
    return np.concatenate(users), np.concatenate(items)
