"""Batches of histories in time order, for models such as SASRec, HSTU and DLRM.

They need an expansion with `with_timestamps=True`, and whole histories make one whose order a model
can learn. `ncf.metrics` ranks their targets.
"""

import datetime
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from movielens_fractal import api
from movielens_fractal.batches import columns, events, sequences
from movielens_fractal.batches.batches import Batches, taken_apart
from movielens_fractal.errors import Error, in_seconds

if TYPE_CHECKING:
    import tensorflow as tf

__all__ = ["as_dataset", "eval_batches", "event_batches", "train_batches"]


def train_batches(
    data: api.Data,
    batch_size: int,
    length: int = 200,
    seed: int = 0,
    epochs: int | None = 1,
    shard: tuple[int, int] = (0, 1),
    *,
    windows: str = "latest",
    layout: str = "padded",
    times: str = "source",
) -> Batches:
    """Returns batches (features, next item, weight) of NumPy arrays, indexed by step.

    Each user with a train event gives one row an epoch, in a new order each epoch: `length` of
    their events. The features are "user_id", [batch], and "item_ids", "timestamps", any "ratings"
    and "mask", each [batch, length]. The mask says which positions are real, since 0 is an item.
    The next item and its weight are [batch, length] too. The weight is 0 in the padding and at the
    last position. Other columns come as "history_NAME", and those of a user table by their name.

    Args:
        windows: "latest" for a user's last events in every epoch, or "random" for a new run.
        layout: "padded" puts zeros on the left, and "spread" scattered ids. "jagged" has no
            padding: each [batch, length] array is flat, and "lengths", [batch], is for the mask.
        times: "source" for its int64 timestamps, or "seconds" for int32 ones from its first event.

    The other arguments are as in `ncf.train_batches`.

    >>> features, next_item, weight = mf.sequences.train_batches(data, 128, length=50)[0]
    """
    return Batches(
        sequences.sequence_training,
        api.plan_of(data),
        batch_size=batch_size,
        length=length,
        seed=seed,
        epochs=epochs,
        shard=shard,
        windows=windows,
        layout=layout,
        times=times,
    )


def eval_batches(
    data: api.Data,
    batch_size: int,
    length: int = 200,
    seed: int = 0,
    shard: tuple[int, int] = (0, 1),
    *,
    split: str = "test",
    layout: str = "padded",
    times: str = "source",
) -> Batches:
    """Returns batches (features, target, weight), for each user with a known event, in id order.

    The known events are those of the splits before `split`, "test" or "validation", and the
    features have the latest of them. The target, [batch], is the event of `split` that comes next:
    in the source history that the user was last active in, or after a cut or in a published split
    with times, in any. `seed` chooses among ties. The weight is 0 for padding, and for a user who
    has no such event.

    >>> features, target, weight = mf.sequences.eval_batches(data, 128, length=50)[0]
    """
    return Batches(
        sequences.sequence_evaluation,
        api.plan_of(data),
        batch_size=batch_size,
        length=length,
        seed=seed,
        shard=shard,
        split=split,
        layout=layout,
        times=times,
    )


def event_batches(
    data: api.Data,
    batch_size: int,
    length: int = 200,
    split: str = "train",
    period: float | datetime.timedelta | np.timedelta64 | None = None,
    num_negatives: int = 0,
    seed: int = 0,
    epochs: int | None = 1,
    shard: tuple[int, int] = (0, 1),
    layout: str = "padded",
    *,
    times: str = "source",
    negatives: str = "uniform",
    label: columns.Label | None = None,
    known: Sequence[str] | None = None,
    features: Sequence[str] | None = None,
) -> Batches:
    """Returns batches (features, label, weight) with a row for each event of a split.

    The features have the event's "user_id", "timestamp" and any "rating", each [batch]; its
    "item_id", [batch, 1 + num_negatives], last after the negatives; and its history, as in
    `train_batches`. That is the user's latest `length` events that are strictly earlier, in this
    split or one before it, and may be empty. The label marks the event's item, and the weight,
    [batch], is 0 for the padding of an epoch's last batch.

    Args:
        period: None for one global shuffle. Otherwise seconds or a `timedelta`: periods of this
            length, counted from time 0, come in order and each is shuffled. Not with dropout.
        num_negatives: How many items to draw from those that the user has in none of those splits.
            With repeats, a held-out split's negatives avoid only the user's items of that split.
        negatives: "uniform", or on a grid "same_column", from the block column of the event.
        label: What the event's item is labelled with in place of 1: a column's value, where a gap
            has the weight 0; or for {"kind": ["buy"]}, whether it is one of those. A range is an
            interval: {"rating": range(4, 6)} is 1 from 4 up to 6, so for 4.5 too.
        known: The carried columns of the event itself to give. Any other could be its outcome.
            With a label, that goes for the rating too.
        features: The columns to give for histories, items and users. The default is all. A column
            of lists such as "tags" comes padded with 0, and with "tags_lengths".

    The other arguments are as in `train_batches`.

    >>> features, label, weight = mf.sequences.event_batches(data, 128, period=86_400)[0]
    """
    return Batches(
        events.sequence_events,
        api.plan_of(data),
        batch_size=batch_size,
        length=length,
        split=split,
        period=in_seconds("period", period),
        num_negatives=num_negatives,
        seed=seed,
        epochs=epochs,
        shard=shard,
        layout=layout,
        times=times,
        negatives=negatives,
        label=columns.as_label(label),
        known=columns.as_names("known", known) or None,
        features=columns.as_names("features", features),
    )


def as_dataset(batches: Batches) -> "tf.data.Dataset":
    """Returns batches as a data set. It calls Python, and so runs only in this process.

    >>> stream = mf.sequences.as_dataset(mf.sequences.train_batches(data, 128))
    """
    if not isinstance(batches, Batches) or not len(batches):
        raise Error(f"as_dataset takes what train_batches or eval_batches returns, got {batches!r}")
    from movielens_fractal.streams import callbacks

    return callbacks.dataset(*taken_apart(batches))
