"""Training and evaluation streams for neural collaborative filtering, and their metrics.

The streams are plain, stateless TensorFlow ops with static shapes, so they run on a TPU host or
a tf.data service worker that does not have this package.
"""

from typing import Any

import tensorflow as tf

from movielens_fractal import api
from movielens_fractal.epochs.ncf import Evaluation, Training
from movielens_fractal.errors import Error, check_choice, check_int
from movielens_fractal.streams import evaluation, training
from movielens_fractal.streams.elements import share_of
from movielens_fractal.streams.forms import Form

__all__ = ["eval_dataset", "hit_rate", "ndcg", "train_dataset"]

_LAYOUTS = ("keras", "model_garden")


def train_dataset(
    data: Any,
    batch_size: int,
    num_negatives: int = 4,
    seed: int = 0,
    epochs: int | None = 1,
    start_step: int = 0,
    input_context: tf.distribute.InputContext | None = None,
    *,
    layout: str = "keras",
    negatives: str = "uniform",
    xla: bool | None = None,
) -> tf.data.Dataset:
    """Returns batches ({"user_id", "item_id"}, label, weight), each tensor [batch_size].

    An epoch holds every train interaction once, with `num_negatives` negatives for each, in a
    global pseudo-random order. Each epoch has a new order and new negatives, and its last batch
    is padded with weight 0. The sequence of rows does not depend on the batch size.

    Args:
        data: An `Expansion`, or anything that `expand` takes, such as a TFDS builder or its info.
        batch_size: Rows in a global batch.
        num_negatives: How many items to draw for each interaction, uniformly from those that the
            user does not have in train.
        seed: Decides the order and the negatives.
        epochs: How many epochs the stream ends after; None for no end.
        start_step: How many global batches to skip, at no cost.
        input_context: From `distribute_datasets_from_function`. The data set then computes this
            host's share alone, and yields it one replica's batch at a time.
        layout: "model_garden" gives the dictionary of TensorFlow Model Garden's NCF instead.
    """
    check_choice("layout", layout, _LAYOUTS)
    train = api.open_plan(data).splits["train"]
    epoch = Training.of(train, batch_size, num_negatives, seed, negatives, share_of(input_context))
    batches = training.dataset(epoch, Form.of(xla), epochs, start_step)
    return batches if layout == "keras" else batches.map(_model_garden)


def eval_dataset(
    data: Any,
    users_per_batch: int,
    num_negatives: int = 999,
    seed: int = 0,
    input_context: tf.distribute.InputContext | None = None,
    *,
    layout: str = "keras",
    xla: bool | None = None,
) -> tf.data.Dataset:
    """Returns batches ({"user_id", "item_id"}, label, weight), each [users, 1 + num_negatives].

    There is a row for each user who has a test item, in id order. It holds `num_negatives` items,
    drawn with replacement from those in neither their train nor their test, and then one of their
    test items, chosen by `seed`. The last batch is padded with rows of weight 0. The other
    arguments are as in `train_dataset`.
    """
    check_choice("layout", layout, _LAYOUTS)
    splits = api.open_plan(data).splits
    epoch = Evaluation.of(
        splits["train"],
        splits["test"],
        users_per_batch,
        num_negatives,
        seed,
        share_of(input_context),
    )
    batches = evaluation.dataset(epoch, Form.of(xla))
    return batches if layout == "keras" else batches.map(_model_garden)


def hit_rate(scores: tf.Tensor, item_ids: tf.Tensor, k: int = 10) -> tf.Tensor:
    """Returns HR@k for each row of an evaluation batch: 1 if its last item ranks in the top k.

    A negative that was drawn twice counts once. The positive loses ties, and loses to or as a
    NaN, so a constant or broken model gets no credit. Average with `weight[:, -1]`.
    """
    return tf.cast(_rank(scores, item_ids) < check_int("k", k, 1), tf.float32)


def ndcg(scores: tf.Tensor, item_ids: tf.Tensor, k: int = 10) -> tf.Tensor:
    """Returns NDCG@k for each row of an evaluation batch, by the rules of `hit_rate`."""
    rank = _rank(scores, item_ids)
    gain = tf.math.log(2.0) / tf.math.log(tf.cast(rank, tf.float32) + 2)
    return tf.where(rank < check_int("k", k, 1), gain, 0.0)


def _rank(scores: tf.Tensor, item_ids: tf.Tensor) -> tf.Tensor:
    """Counts the distinct negatives that the positive does not beat."""
    scores, item_ids = tf.convert_to_tensor(scores), tf.convert_to_tensor(item_ids)
    if item_ids.shape.rank != 2 or not scores.shape.is_compatible_with(item_ids.shape):
        raise Error(
            "scores and item_ids must both be [users, 1 + negatives], "
            f"got {scores.shape} and {item_ids.shape}"
        )
    beaten = scores[:, :-1] < scores[:, -1:]
    ahead = tf.sort(tf.where(beaten, tf.constant(-1, item_ids.dtype), item_ids[:, :-1]))
    return tf.reduce_sum(tf.cast((ahead >= 0) & ~_repeats(ahead), tf.int32), axis=1)


def _repeats(ordered: tf.Tensor) -> tf.Tensor:
    """Marks each value of sorted rows that equals the one before it."""
    return tf.pad(tf.equal(ordered[:, 1:], ordered[:, :-1]), [[0, 0], [1, 0]])


@tf.autograph.experimental.do_not_convert
def _model_garden(ids: dict[str, tf.Tensor], label: tf.Tensor, weight: tf.Tensor) -> Any:
    """Follows `DatasetManager.deserialize` in `official/recommendation/data_pipeline.py`."""
    items = ids["item_id"]
    if items.shape.rank == 1:
        duplicates = tf.zeros_like(items)  # in training it is unused, and has the type of the ids
    else:
        order = tf.argsort(items, stable=True)
        repeated = _repeats(tf.gather(items, order, batch_dims=1))
        repeated = tf.gather(repeated, tf.argsort(order), batch_dims=1)
        # Its metric knows a padding user by this: all but one of their items are duplicates.
        duplicates = tf.where(weight > 0, repeated, tf.range(items.shape[1]) < items.shape[1] - 1)
    masks = {
        "train_labels": label > 0,
        "valid_point_mask": weight > 0,
        "duplicate_mask": duplicates,
    }
    return {
        name: tf.reshape(x, [items.shape.num_elements(), 1]) for name, x in (ids | masks).items()
    }
