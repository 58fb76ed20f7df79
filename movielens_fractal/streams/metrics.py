"""Hit rate and NDCG of an evaluation batch, and Model Garden's dictionary, which feeds its own."""

from typing import Any

import tensorflow as tf

from movielens_fractal.errors import Error, check_int


def hit_rate(scores: tf.Tensor, item_ids: tf.Tensor, k: int) -> tf.Tensor:
    return tf.cast(_rank(scores, item_ids) < check_int("k", k, 1), tf.float32)


def ndcg(scores: tf.Tensor, item_ids: tf.Tensor, k: int) -> tf.Tensor:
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
def model_garden(ids: dict[str, tf.Tensor], label: tf.Tensor, weight: tf.Tensor) -> Any:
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
