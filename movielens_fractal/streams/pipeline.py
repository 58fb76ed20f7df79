"""The tf.data stages around a function of the step, which computes several batches in a call."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from movielens_fractal.epochs.schedule import Shard
from movielens_fractal.errors import Error, check_int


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


def grouped(
    count: int | None,
    group: int,
    compute: Callable[[tf.Tensor], Any],
    calls_at_once: int = tf.data.AUTOTUNE,
) -> tf.data.Dataset:
    """Returns `count` elements, or no end of them.

    `compute` takes the number of a call, and returns its `group` elements stacked on a first axis.
    """

    def trimmed(call: tf.Tensor) -> Any:
        stacked = compute(call)
        if group == 1:
            return tf.nest.map_structure(lambda x: tf.squeeze(x, 0), stacked)
        if count is None or count % group == 0:
            return stacked
        return tf.nest.map_structure(lambda x: counted(x[: count - call * group], group), stacked)

    calls = tf.data.Dataset.range(2**62 // group if count is None else -(-count // group))
    mapped = parallel_map(calls.repeat() if count is None else calls, trimmed, calls_at_once)
    if group == 1:
        return mapped
    return mapped.unbatch() if count is None else mapped.unbatch().take(count)


def counted(stacked: tf.Tensor, group: int) -> tf.Tensor:
    """Declares that a call gives `group` elements, though the last may give fewer.

    tf.data works the cardinality out from this. To assert it instead would fail on each worker of a
    service that shares the calls out.
    """
    stacked = tf.raw_ops.PlaceholderWithDefault(input=stacked, shape=[None, *stacked.shape[1:]])
    stacked.set_shape([group, *stacked.shape[1:]])
    return stacked


def parallel_map(
    dataset: tf.data.Dataset, function: Callable[..., Any], calls_at_once: int = tf.data.AUTOTUNE
) -> tf.data.Dataset:
    """Maps in order, by default on all cores of whichever machine runs the pipeline."""
    # The functions hold no Python control flow for AutoGraph, which would take seconds to see it.
    plain = tf.autograph.experimental.do_not_convert(function)
    return dataset.map(plain, num_parallel_calls=calls_at_once, deterministic=True)


def has_remote_workers() -> bool:
    """Tells whether this process is a client that has other processes run its data sets."""
    jobs = {tf.DeviceSpec.from_string(x.name).job for x in tf.config.list_logical_devices()}
    return len(jobs - {"chief"}) > 1  # a chief among mirrored workers is one of them
