"""`epochs.schedule` as TensorFlow ops: the rows of each element, and its padding."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from movielens_fractal.epochs.schedule import Schedule
from movielens_fractal.streams import pipeline
from movielens_fractal.streams.graph.compile_mode import CompileMode


def positions(schedule: Schedule, first: tf.Tensor) -> tf.Tensor:
    """Returns the int64 position in its epoch of each row of some elements, [group, size]."""
    return first + tf.range(schedule.size, dtype=tf.int64)


def overhang(schedule: Schedule, first: tf.Tensor) -> tf.Tensor:
    """Returns how far each row is past the end of its epoch; negative for a real row."""
    start = tf.cast(tf.maximum(first - schedule.rows, -schedule.size), tf.int32)
    return tf.reshape(start + tf.range(schedule.size), [-1])


def spread(ids: tf.Tensor, overhang: tf.Tensor, bound: int) -> tf.Tensor:
    """Gives padding rows the ids of `padding_ids`."""
    turn = tf.cast(overhang, tf.uint32) % min(bound, 2**31)
    return tf.where(overhang < 0, ids, tf.cast(turn, ids.dtype))


def padded(
    schedule: Schedule, first: tf.Tensor, bounds: dict[str, int], rows: dict[str, tf.Tensor]
) -> dict[str, tf.Tensor]:
    """Adds the weights, spreads the padding's ids, which `bounds` names, and zeroes the rest.

    Only an epoch's last batch has padding, so the others take a branch with no work.
    """

    def with_padding() -> dict[str, tf.Tensor]:
        past = overhang(schedule, first)
        weight = tf.cast(past < 0, tf.float32)
        return {"weight": weight} | {
            name: spread(x, past, bounds[name])
            if name in bounds
            else tf.where(past < 0, x, tf.zeros_like(x))
            for name, x in rows.items()
        }

    def without() -> dict[str, tf.Tensor]:
        return {"weight": tf.ones([first.shape[0] * schedule.size])} | rows

    return tf.cond(tf.reduce_max(first) + schedule.size > schedule.rows, with_padding, without)


def elements(
    schedule: Schedule,
    mode: CompileMode,
    compute: Callable[[tf.Tensor, tf.Tensor], Any],
    epochs: int | None = 1,
    start_step: int = 0,
) -> tf.data.Dataset:
    """Returns this host's elements.

    `compute` takes the epochs and first rows of some elements, both [group, 1], and returns their
    rows as a nest of [group * size] tensors.
    """
    count = schedule.count(epochs, start_step)
    group = max(1, min(mode.rows_per_call // schedule.size, 2**62 if count is None else count))

    def some(call: tf.Tensor) -> Any:
        numbers = call * group + tf.range(group, dtype=tf.int64)[:, None]
        rows = compute(*schedule.locate(numbers, int(start_step)))
        return tf.nest.map_structure(lambda x: tf.reshape(x, [group, schedule.size]), rows)

    found = pipeline.grouped(count, group, some)
    if not mode.xla:
        return found
    options = tf.data.Options()  # the calls fill the cores, and sharing out their loops only costs
    options.threading.max_intra_op_parallelism = 1
    return found.with_options(options)
