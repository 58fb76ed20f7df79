"""Batches with a row for each event of a split, beside the user's earlier events."""

import numpy as np

from movielens_fractal.batches import negatives
from movielens_fractal.batches.batches import Batch, Maker
from movielens_fractal.batches.layouts import Frame, Style
from movielens_fractal.epochs import events
from movielens_fractal.epochs.ncf import check_negatives_exist
from movielens_fractal.errors import Error, check_int, check_seed
from movielens_fractal.expansion.method.algorithm2_shuffle import shuffle
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.expansion.split import Split
from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.arrays import Arrays, Int32s, Int64s
from movielens_fractal.foundations.randomness import Purpose


def sequence_events(
    plan: Plan,
    batch_size: int,
    length: int,
    split: str,
    period: int | None,
    num_negatives: int,
    seed: int,
    epochs: int | None,
    shard: tuple[int, int],
    layout: str,
    times: str,
) -> Maker:
    style = Style(plan, batch_size, length, shard, layout, times)
    own, known = plan.split(split), plan.through(split)
    own.check_filled(split)
    width = 1 + check_int("num_negatives", num_negatives, 0)
    style.shard.check_width("batch_size", style.batch_size, "(1 + num_negatives)", width)
    key = randomness.derive_key(check_seed("seed", seed), Purpose.EVENTS)
    order, schedule, sampler = _order(plan, own, period), style.schedule(own.size), None
    if num_negatives:
        check_negatives_exist(known)
        sampler = negatives.Sampler.of(*known.splits)

    def compute(numbers: Int64s, firsts: Int64s) -> Batch:
        frame, keys = Frame(style, schedule, firsts), randomness.hashes(key, numbers)
        steps = zip(keys, frame.positions, frame.real, strict=True)
        found = [order.find(epoch_key, at[real]) for epoch_key, at, real in steps]
        users, items, carried = _events(own, *map(np.concatenate, zip(*found, strict=True)))
        features = frame.features(known.histories(users, style.length, carried["timestamp"]))
        carried["timestamp"] = style.times(carried["timestamp"])
        features |= {name: frame.each_row(values) for name, values in carried.items()}

        features["item_id"] = candidates = np.empty((*frame.real.shape, width), own.dtype)
        if sampler is not None:
            for k, real in enumerate(frame.real.sum(axis=1)):
                owners, names = features["user_id"][k].astype(np.int64), frame.positions[k]
                negatives.fill(sampler, own, keys[k], owners, names, real, candidates[k])
        candidates[..., -1] = frame.each_row(items, own.num_items)
        labels = np.zeros(candidates.shape, np.float32)
        labels[..., -1] = frame.real
        return features, labels, frame.real.astype(np.float32)

    return Maker(schedule, epochs, style.width + width, compute, style.int64s)


def _order(plan: Plan, split: Split, period: int | None) -> events.Order:
    if period is None:
        return events.Shuffled(split)
    if not split.layout.whole_histories:
        raise Error("period needs whole histories; expand with keep='balanced' or 'histories'")
    ticks = plan.ticks_per_second
    return events.ByPeriod(split, ticks * check_int("period", period, 1, 2**62 // ticks))


def _events(split: Split, blocks: Int32s, entries: Int32s) -> tuple[Int64s, Int64s, Arrays]:
    """Returns the users and the items of events, and what they carry."""
    assert split.timeline is not None
    columns, carried = split.layout.indices, split.carried
    if split.layout.whole_histories:
        columns, carried = split.timeline.columns, split.timeline.carried
    shuffle(split.layout.columns, columns := columns.take(entries).astype(np.int32), blocks)
    values = {name: x.take(entries) for name, x in carried.items()}
    return split.users_of(entries, blocks), split.items_of(columns, blocks), values
