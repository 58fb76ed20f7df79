"""A `Schedule` as a tf.data data set, whose elements are computed several in a call."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from movielens_fractal.epochs.schedule import Schedule, Shard
from movielens_fractal.errors import Error, check_int
from movielens_fractal.streams.graph.compile_mode import CompileMode


def shard_of(context: tf.distribute.InputContext | None) -> Shard:
    if context is None:
        return Shard()
    if not isinstance(context, tf.distribute.InputContext):
        raise Error(f"input_context must be a tf.distribute.InputContext: {context!r}")
    hosts = check_int("num_input_pipelines", context.num_input_pipelines, 1)
    host = check_int("input_pipeline_id", context.input_pipeline_id, 0, hosts - 1)
    if (parts := max(context.num_replicas_in_sync, hosts)) % hosts:
        raise Error(f"{parts} replicas cannot be shared equally among {hosts} hosts")
    return Shard(host, hosts, parts)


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


def dataset(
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

    def elements(call: tf.Tensor) -> Any:
        numbers = call * group + tf.range(group, dtype=tf.int64)[:, None]
        shape = [schedule.size] if group == 1 else [group, schedule.size]
        rows = compute(*schedule.locate(numbers, int(start_step)))
        return tf.nest.map_structure(lambda x: tf.reshape(x, shape), rows)

    calls = tf.data.Dataset.range(2**62 if count is None else -(-count // group))
    found = parallel_map(calls.repeat() if count is None else calls, elements)
    if group > 1:
        found = found.unbatch() if count is None else found.unbatch().take(count)
        known = tf.data.INFINITE_CARDINALITY if count is None else count
        found = found.apply(tf.data.experimental.assert_cardinality(known))
    if not mode.xla:
        return found
    options = tf.data.Options()  # the calls fill the cores, and sharing out their loops only costs
    options.threading.max_intra_op_parallelism = 1
    return found.with_options(options)


def parallel_map(dataset: tf.data.Dataset, function: Callable[..., Any]) -> tf.data.Dataset:
    """Maps in order on all cores of whichever machine runs the pipeline."""
    # The functions hold no Python control flow for AutoGraph, which would take seconds to see it.
    plain = tf.autograph.experimental.do_not_convert(function)
    return dataset.map(plain, num_parallel_calls=tf.data.AUTOTUNE, deterministic=True)
