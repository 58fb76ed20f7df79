"""Batches with a row for each event of a split, beside the user's earlier events."""

import numpy as np

from movielens_fractal.batches import columns
from movielens_fractal.batches.batches import Batch, Maker
from movielens_fractal.batches.layouts import Frame
from movielens_fractal.batches.steps import Steps
from movielens_fractal.batches.style import Style
from movielens_fractal.epochs import events
from movielens_fractal.epochs.ncf import check_negatives_exist, checked_kind
from movielens_fractal.errors import check_int, check_seed
from movielens_fractal.expansion.listing.rows import Draft, Interactions
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import caveats, randomness
from movielens_fractal.foundations.arrays import Float32s, Int64s
from movielens_fractal.foundations.buffers import Buffers
from movielens_fractal.foundations.compiler import kernel
from movielens_fractal.foundations.schema import TIMESTAMP

_EVENTS_TRIED, _IN_A_PERIOD = 1024, 16  # to learn how long histories are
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
    width = 1 + check_int("num_negatives", num_negatives, 0)
    style = Style(plan, batch_size, length, shard, layout, times, choice, width)
    outcomes, label_of = columns.labeller(plan, label)
    scored, seen = plan.nonempty_split(split), plan.merged_up_to(split)
    style.shard.check_width("batch_size", style.batch_size, "(1 + num_negatives)", width)
    checked_kind(negatives)
    key = events.key_of(check_seed("seed", seed))
    order, schedule, sampler = events.order(plan, scored, period), style.schedule(scored.size), None
    if period is not None and split != "train" and plan.growth.copies > 1:
        caveats.once(_SEES_COPIES)
    if num_negatives:
        check_negatives_exist(plan, split)
        sampler = style.train.sampler([plan.splits[x] for x in plan.barred(split)], negatives)

    def drafted(numbers: Int64s) -> tuple[Interactions, Draft]:
        sample = scored.events(numbers, (*choice.event, *outcomes))
        if seen is scored:
            return sample, scored.draft_earlier(numbers, sample, style.length)
        return sample, seen.draft_histories(sample.users, style.length, sample.carried[TIMESTAMP])

    def compute(steps: Steps, buffers: Buffers) -> Batch:
        numbers = steps.mapped(lambda epoch, *span: order(randomness.hash_of(key, epoch), *span))
        (users, items, carried), draft = drafted(numbers)
        frame = Frame(style, steps, buffers, users, draft)
        values = steps.each_row(label_of(carried)) if label_of else None
        carried[TIMESTAMP] = style.times(carried[TIMESTAMP])
        arrays = frame.features | {x.name: steps.each_row(carried[x]) for x in choice.event}

        shape = *steps.shape, width
        arrays["item_id"] = candidates = buffers.empty(shape, style.dtype)
        if sampler is not None:
            keys, counts = randomness.hashes(key, np.array(steps.epochs)), np.array(steps.counts)
            rows = arrays["user_id"], steps.positions, steps.each_row(items)
            sampler.fill(keys, counts, *rows, candidates)
        labels, weights = buffers.empty(shape, np.float32), buffers.empty(steps.shape, np.float32)
        positives = steps.each_row(items, scored.shape.num_items)
        _finish(positives, values, candidates, labels, weights)
        steps.pad(labels)
        steps.pad(weights)
        return arrays | frame.looked_up(choice.items, candidates), labels, weights

    tried = randomness.sample(0, scored.size, min(scored.size, _EVENTS_TRIED))
    usual = _usual_length(*drafted(tried), is_by_period=period is not None)
    style.check_room(usual)
    return Maker(schedule, epochs, style.row_bytes(usual), compute, style.int64s)


def _usual_length(sample: Interactions, draft: Draft, is_by_period: bool) -> float:
    """Returns the mean length of a sample's histories; by period, in the time of the longest."""
    lengths = np.diff(draft.indptr)[np.argsort(sample.carried[TIMESTAMP])]
    parts = -(-len(lengths) // _IN_A_PERIOD) if is_by_period else 1
    return float(max(part.mean() for part in np.array_split(lengths, parts)))


@kernel
def _finish(
    positives: Int64s,
    values: Float32s | None,
    items: np.ndarray,
    labels: Float32s,
    weights: Float32s,
) -> None:
    """Writes each event's item and label after its negatives'. One with a gap has no weight."""
    for step in range(len(positives)):
        for row in range(positives.shape[1]):
            value = np.float32(1) if values is None else values[step, row]
            items[step, row, -1], weights[step, row] = positives[step, row], not np.isnan(value)
            labels[step, row][:-1], labels[step, row, -1] = 0, 0 if np.isnan(value) else value
