"""NCF's rows for training and evaluation, as NumPy arrays."""

import numpy as np

from movielens_fractal.batches.batches import Batch, Maker
from movielens_fractal.batches.steps import Steps
from movielens_fractal.epochs.ncf import Evaluation, Training, checked_kind
from movielens_fractal.epochs.schedule import Shard
from movielens_fractal.expansion.listing.shape import Shape
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import parallel
from movielens_fractal.foundations.arrays import Float32s, Int64s
from movielens_fractal.foundations.buffers import Buffers
from movielens_fractal.foundations.compiler import kernel
from movielens_fractal.foundations.randomness import low_bits

_ENTRIES_AT_ONCE = 1 << 20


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

    shape = train.shape
    types = shape.dtype, shape.dtype, np.float32, np.float32

    def compute(steps: Steps, buffers: Buffers) -> Batch:
        users, items, labels, weights = out = [buffers.empty(steps.shape, x) for x in types]
        sampler.train(order, np.array(steps.epochs), np.array(steps.firsts), *out)
        for array, bound in zip(out, (shape.num_users, shape.num_items, None, None), strict=True):
            steps.pad(array, bound)
        return {"user_id": users, "item_id": items}, labels, weights

    return Maker(schedule, epochs, _row_bytes(shape), compute)


def _row_bytes(shape: Shape) -> int:
    """Of a user, an item, a label and a weight."""
    return 2 * shape.dtype.itemsize + 8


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
    shape, held, width = epoch.train.shape, epoch.held, epoch.width
    sampler = epoch.train.sampler(epoch.barred, checked_kind(negatives))
    types = shape.dtype, shape.dtype, np.float32, np.float32
    work = held.size // epoch.roster.size + held.history_cost + 1  # to list a user's held-out items

    def positives_of(users: Int64s) -> np.ndarray:
        positives = np.empty(len(users), shape.dtype)
        for start, stop in parallel.spans(0, len(users), max(_ENTRIES_AT_ONCE // work, 1)):
            rows = held.rows_of(users[start:stop])
            positives[start:stop] = rows.items[rows.pick(epoch.seed)]
        return positives

    def compute(steps: Steps, buffers: Buffers) -> Batch:
        users, items, labels, weights = (buffers.empty((*steps.shape, width), x) for x in types)
        real_users = epoch.roster.users(steps.real_positions())
        owners = steps.each_row(real_users, shape.num_users)
        positives = steps.each_row(positives_of(real_users))
        keys, counts = np.full(len(owners), epoch.key), np.array(steps.counts)
        sampler.fill(keys, counts, owners, owners, positives, items)
        _finish(counts, owners, positives, users, items, labels, weights)
        return {"user_id": users, "item_id": items}, labels, weights

    return Maker(epoch.schedule, 1, width * _row_bytes(shape), compute)


@kernel
def _finish(
    counts: Int64s,
    owners: Int64s,
    positives: np.ndarray,
    users: np.ndarray,
    items: np.ndarray,
    labels: Float32s,
    weights: Float32s,
) -> None:
    """Writes all of some steps of an evaluation but their negatives."""
    for step in range(len(counts)):
        for row in range(owners.shape[1]):
            users[step, row][:], labels[step, row][:] = owners[step, row], 0
            weights[step, row][:] = row < counts[step]
            if row < counts[step]:
                items[step, row, -1], labels[step, row, -1] = positives[step, row], 1
