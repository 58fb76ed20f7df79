"""Batches with a row for each event of a split, beside the user's earlier events."""

import numpy as np

from movielens_fractal.batches import columns
from movielens_fractal.batches.batches import Batch, Maker
from movielens_fractal.batches.layouts import Frame, Style
from movielens_fractal.epochs import events
from movielens_fractal.epochs.ncf import check_negatives_exist, checked_kind
from movielens_fractal.errors import check_int, check_seed
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import caveats
from movielens_fractal.foundations.arrays import Int64s
from movielens_fractal.foundations.schema import TIMESTAMP

_SEES_COPIES = (
    "a held-out split by period has each real event many times, under different users. A model "
    "that goes on learning as it is scored will have seen other copies of its targets, and score "
    "far too high. Freeze it first, or make such a test on the source."
)


def sequence_events(
    plan: Plan,
    batch_size: int,
    length: int,
    split: str,
    period: float | None,
    num_negatives: int,
    seed: int,
    epochs: int | None,
    shard: tuple[int, int],
    layout: str,
    times: str,
    negatives: str = "uniform",
    label: columns.Label | None = None,
    known: list[str] | None = None,
    features: list[str] | None = None,
) -> Maker:
    plan = plan if split == "train" else plan.without_overlap(split).with_held_out_last()
    choice = columns.Choice.of(plan, label, known, features)
    style = Style(plan, batch_size, length, shard, layout, times, choice)
    outcomes, label_of = columns.labeller(plan, label)
    scored, seen = plan.nonempty_split(split), plan.merged_up_to(split)
    width = 1 + check_int("num_negatives", num_negatives, 0)
    style.shard.check_width("batch_size", style.batch_size, "(1 + num_negatives)", width)
    checked_kind(negatives)
    seed = check_seed("seed", seed)
    order, schedule, sampler = events.order(plan, scored, period), style.schedule(scored.size), None
    if period is not None and split != "train" and plan.growth.copies > 1:
        caveats.once(_SEES_COPIES)
    if num_negatives:
        check_negatives_exist(plan, split)
        sampler = style.train.sampler([plan.splits[x] for x in plan.barred(split)], negatives)

    def compute(numbers: Int64s, firsts: Int64s) -> Batch:
        frame, keys = Frame(style, schedule, firsts), events.epoch_keys(seed, numbers)
        steps = zip(keys, frame.positions, frame.real, strict=True)
        chosen = np.concatenate([order(epoch_key, at[real]) for epoch_key, at, real in steps])
        users, items, carried = sample = scored.events(chosen, (*choice.event, *outcomes))
        if seen is scored:
            draft = scored.draft_earlier(chosen, sample, style.length)
        else:
            draft = seen.draft_histories(users, style.length, carried[TIMESTAMP])
        arrays, values = frame.features(style.rows(seen, users, draft)), label_of(carried)
        carried[TIMESTAMP] = style.times(carried[TIMESTAMP])
        arrays |= {x.name: frame.each_row(carried[x]) for x in choice.event}

        arrays["item_id"] = candidates = np.empty((*frame.real.shape, width), scored.shape.dtype)
        positives = frame.each_row(items, scored.shape.num_items)
        if sampler is not None:
            for k, real in enumerate(frame.real):
                owners, names = arrays["user_id"][k].astype(np.int64), frame.positions[k]
                sampler.fill(keys[k], owners, names, positives[k, real], candidates[k])
        candidates[..., -1] = positives
        if choice.items:
            rows = plan.table_rows("item", candidates)
            arrays |= {x.name: table[rows] for x, table in choice.items.items()}
        labels, has_label = np.zeros(candidates.shape, np.float32), ~np.isnan(values)
        labels[..., -1] = frame.each_row(np.where(has_label, values, 0))
        return arrays, labels, frame.each_row(has_label.astype(np.float32))

    return Maker(schedule, epochs, style.width + width, compute, style.int64s)
