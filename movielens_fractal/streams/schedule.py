"""Which rows go in which batch, on which host. A batch is a pure function of its number."""

import dataclasses
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from movielens_fractal.errors import Error, check_int

MAX_BATCH_ROWS = 2**26
_ROWS_PER_CALL = 2**17  # smaller batches are computed several at a time


@dataclasses.dataclass(frozen=True)
class Schedule:
    """Cuts each epoch into global batches, and each of those into one part for each replica."""

    rows: int  # in an epoch
    batch_size: int
    parts: int = 1
    hosts: int = 1
    host: int = 0

    @classmethod
    def of(cls, rows: int, name: str, batch_size: int, input_context: Any = None) -> "Schedule":
        batch_size = check_int(name, batch_size, 1, MAX_BATCH_ROWS)
        if input_context is None:
            return cls(rows, batch_size)
        if not isinstance(input_context, tf.distribute.InputContext):
            raise Error(f"input_context must be a tf.distribute.InputContext: {input_context!r}")
        hosts = check_int("num_input_pipelines", input_context.num_input_pipelines, 1)
        host = check_int("input_pipeline_id", input_context.input_pipeline_id, 0, hosts - 1)
        parts = max(input_context.num_replicas_in_sync, hosts)
        if parts % hosts:
            raise Error(f"{parts} replicas cannot be shared equally among {hosts} hosts")
        if batch_size % parts:
            raise Error(f"{name} must be a multiple of the {parts} replicas, got {batch_size}")
        return cls(rows, batch_size, parts, hosts, host)

    @property
    def steps(self) -> int:
        """Global batches in an epoch."""
        return -(-self.rows // self.batch_size)

    @property
    def size(self) -> int:
        """Rows in one part, which is one element of the data set."""
        return self.batch_size // self.parts

    @property
    def parts_per_host(self) -> int:
        return self.parts // self.hosts

    def locate(self, elements: tf.Tensor, start_step: int = 0) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns the epoch and the first row of this host's int64 element numbers."""
        step = start_step + elements // self.parts_per_host
        part = self.host * self.parts_per_host + elements % self.parts_per_host
        return step // self.steps, step % self.steps * self.batch_size + part * self.size

    def each_row(self, values: tf.Tensor) -> tf.Tensor:
        """Repeats a [group, 1] tensor for each row of its elements."""
        return tf.reshape(tf.broadcast_to(values, [values.shape[0], self.size]), [-1])

    def positions(self, first: tf.Tensor) -> tf.Tensor:
        """Returns the int64 position in its epoch of each row of some elements."""
        return tf.reshape(first + tf.range(self.size, dtype=tf.int64), [-1])

    def overhang(self, first: tf.Tensor) -> tf.Tensor:
        """Returns how far each row is past the end of its epoch; negative for a real row."""
        start = tf.cast(tf.maximum(first - self.rows, -self.size), tf.int32)
        return tf.reshape(start + tf.range(self.size), [-1])

    def dataset(
        self,
        compute: Callable[[tf.Tensor, tf.Tensor], Any],
        epochs: int | None = 1,
        start_step: int = 0,
    ) -> tf.data.Dataset:
        """Returns this host's elements.

        `compute` takes the epochs and first rows of some elements, both [group, 1], and returns
        their rows as a nest of [group * size] tensors.
        """
        last = None if epochs is None else check_int("epochs", epochs, 1, 2**40) * self.steps
        start_step = check_int("start_step", start_step, 0, 2**62 if last is None else last)
        count = None if last is None else check_int("steps", last - start_step, 0, 2**50)
        count = None if count is None else count * self.parts_per_host
        group = max(1, _ROWS_PER_CALL // self.size)
        if count is not None:
            group = max(1, min(group, count))

        def elements(call: tf.Tensor) -> Any:
            numbers = call * group + tf.range(group, dtype=tf.int64)[:, None]
            shape = [self.size] if group == 1 else [group, self.size]
            rows = compute(*self.locate(numbers, start_step))
            return tf.nest.map_structure(lambda x: tf.reshape(x, shape), rows)

        if count is None:
            dataset = tf.data.Dataset.counter()
        else:
            dataset = tf.data.Dataset.range(-(-count // group))
        dataset = parallel_map(dataset, elements)
        if group > 1:
            dataset = dataset.unbatch() if count is None else dataset.unbatch().take(count)
            known = tf.data.INFINITE_CARDINALITY if count is None else count
            dataset = dataset.apply(tf.data.experimental.assert_cardinality(known))
        return dataset


def parallel_map(dataset: tf.data.Dataset, function: Callable[..., Any]) -> tf.data.Dataset:
    """Maps in order on all cores of whichever machine runs the pipeline."""
    # The functions hold no Python control flow for AutoGraph, which would take seconds to see it.
    plain = tf.autograph.experimental.do_not_convert(function)
    return dataset.map(plain, num_parallel_calls=tf.data.AUTOTUNE, deterministic=True)


def spread(ids: tf.Tensor, overhang: tf.Tensor, bound: int) -> tf.Tensor:
    """Gives padding rows ids in turn, so that no row of an embedding gets hot."""
    turn = tf.cast(overhang, tf.uint32) % min(bound, 2**31)
    return tf.where(overhang < 0, ids, tf.cast(turn, ids.dtype))
