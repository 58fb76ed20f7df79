"""Batches of histories in time order, for next-item models such as SASRec and HSTU.

They need an expansion with `with_timestamps=True`, and `keep="histories"` makes one whose order
a model can learn. `ncf.metrics` ranks their targets.
"""

from typing import TYPE_CHECKING

from movielens_fractal import api
from movielens_fractal.batches import sequences
from movielens_fractal.batches.batches import Batches, taken_apart
from movielens_fractal.errors import Error

if TYPE_CHECKING:
    import tensorflow as tf

__all__ = ["as_dataset", "eval_batches", "train_batches"]


def train_batches(
    data: api.Data,
    batch_size: int,
    length: int = 200,
    seed: int = 0,
    epochs: int | None = 1,
    shard: tuple[int, int] = (0, 1),
) -> Batches:
    """Returns batches (features, next item, weight) of NumPy arrays, indexed by step.

    Each user with a train event gives one row an epoch, in a new order each epoch: their latest
    `length` events, padded on the left with zeros. The features are "user_id", [batch], and
    "item_ids", "timestamps" and "mask", each [batch, length]. The mask says which positions are
    real, since 0 is an item. The next item and its weight are [batch, length] too. The weight is 0
    in the padding and at the last position, whose next item is held out.

    The other arguments are as in `ncf.train_batches`.
    """
    return Batches(
        sequences.sequence_training,
        api.plan_of(data),
        batch_size=batch_size,
        length=length,
        seed=seed,
        epochs=epochs,
        shard=shard,
    )


def eval_batches(
    data: api.Data,
    batch_size: int,
    length: int = 200,
    seed: int = 0,
    shard: tuple[int, int] = (0, 1),
    *,
    split: str = "test",
) -> Batches:
    """Returns batches (features, target, weight), with the users of `train_batches` in id order.

    The target, [batch], is a held-out event of the source history that the user's last train event
    belongs to; `seed` chooses among several. No copy of it is in anybody's train. The weight is 0
    for padding, and for a user whose event the paper's dropout took.
    """
    return Batches(
        sequences.sequence_evaluation,
        api.plan_of(data),
        batch_size=batch_size,
        length=length,
        seed=seed,
        shard=shard,
        split=split,
    )


def as_dataset(batches: Batches) -> "tf.data.Dataset":
    """Returns batches as a data set with static shapes. It calls Python, so it runs only here."""
    if not isinstance(batches, Batches) or not len(batches):
        raise Error(f"as_dataset takes what train_batches or eval_batches returns, got {batches!r}")
    from movielens_fractal.streams import callbacks

    return callbacks.dataset(*taken_apart(batches))
