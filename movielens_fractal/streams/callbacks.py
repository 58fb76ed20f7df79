"""Pipelines that call the compiled kernels through Python, and that still let the program end.

Python frees an iterator late in its exit, when no other thread can get the interpreter lock any
more. The iterator would then wait for ever for a thread that waits for that lock. So each call
first passes a gate in the graph, which is shut as the exit begins.
"""

import atexit
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from movielens_fractal.batches.batches import ENDLESS, Jagged, Maker
from movielens_fractal.errors import Error
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import parallel
from movielens_fractal.foundations.buffers import Buffers
from movielens_fractal.streams import pipeline

_QUIET_SECONDS = 0.1  # for a call that has passed the gate to arrive
# A worker that is sent such a pipeline fails, and names this op in its error.
_NAME = "this_stream_calls_python_and_runs_only_in_the_process_that_made_it__use_local_False"


class _Gate:
    """A table, which is empty while the gate is open. tf.data can checkpoint past a table."""

    def __init__(self) -> None:
        with tf.device("CPU"):
            self._table = tf.lookup.experimental.MutableHashTable(tf.int64, tf.int64, 0)
        self._inside: list[None] = []
        self._last_exit = 0.0
        atexit.register(self._shut)

    def check(self) -> tf.Operation:
        return tf.raw_ops.Assert(condition=self._table.size() == 0, data=["Python is exiting"])

    def watched(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            self._inside.append(None)
            try:
                return function(*arguments)
            finally:
                self._last_exit = time.monotonic()
                self._inside.pop()

        return call

    def _shut(self) -> None:
        self._table.insert(tf.constant(0, tf.int64), tf.constant(0, tf.int64))
        self._last_exit = time.monotonic()
        while self._inside or time.monotonic() < self._last_exit + _QUIET_SECONDS:
            time.sleep(0.01)


@functools.cache
def _gate() -> _Gate:
    return _Gate()


def call(
    function: Callable[..., Sequence[np.ndarray]],
    arguments: Sequence[tf.Tensor],
    specs: Sequence[tf.TensorSpec],
) -> list[tf.Tensor]:
    """Returns the arrays of a pure NumPy function, as tensors of these types and shapes."""
    with tf.init_scope():
        gate = _gate() if tf.executing_eagerly() else None  # a session ends its iterators itself
    with tf.control_dependencies([gate.check()] if gate else []):
        results = tf.numpy_function(
            gate.watched(function) if gate else function,
            arguments,
            [spec.dtype for spec in specs],
            stateful=False,
            name=_NAME,
        )
    return [tf.ensure_shape(x, spec.shape) for x, spec in zip(results, specs, strict=True)]


def is_wanted(plan: Plan, local: bool | None, xla: bool | None, negatives: str = "uniform") -> bool:
    """Tells whether a stream comes from the kernels, and raises where it cannot work."""
    if not isinstance(local, bool | None):
        raise Error(f"local must be True or False, got {local!r}")
    has_graph = plan.growth.has_graph
    if not has_graph or negatives == "same_column":
        if local is False or xla is not None or pipeline.has_remote_workers():
            what = "negatives='same_column'" if has_graph else f"growth={plan.config.growth!r}"
            raise Error(
                f"{what} has no graph: its streams come from the compiled kernels, in this "
                "process. Leave out local= and xla=, and make the stream on each host."
            )
        return True
    if local and xla is not None:
        raise Error("local=True calls the compiled kernels and has no use for XLA; leave xla= out")
    if local and pipeline.has_remote_workers():
        raise Error(
            "local=True runs only in this process, and this one sends its data sets to remote "
            "workers. Leave it out, and they compute the same rows from a graph."
        )
    return bool(local)


def dataset(maker: Maker, steps: range) -> tf.data.Dataset:
    """Returns the batches of some steps."""
    buffers = Buffers()
    example = maker.stacked(range(1), buffers)
    leaves = tf.nest.flatten(example)
    jagged = any(isinstance(x, Jagged) for x in leaves)  # those of several steps do not stack
    group = 1 if jagged else max(1, min(maker.group, len(steps)))
    specs = [
        tf.TensorSpec([None, None, *x.values.shape[1:]], x.values.dtype)
        if isinstance(x, Jagged)
        else tf.TensorSpec([None, *x.shape[1:]], x.dtype)
        for x in leaves
    ]

    def arrays(number: np.ndarray) -> list[np.ndarray]:
        stacked = tf.nest.flatten(maker.stacked(steps[int(number) * group :][:group], buffers))
        return [x.values[None] if isinstance(x, Jagged) else x for x in stacked]

    def compute(number: tf.Tensor) -> Any:
        tensors = call(arrays, [number], specs)
        return tf.nest.pack_sequence_as(example, [pipeline.counted(x, group) for x in tensors])

    task_bytes = max(maker.bytes_of(group), parallel.TASK_BYTES)
    count = len(steps) if len(steps) < ENDLESS else None
    return pipeline.grouped(count, group, compute, parallel.at_once(task_bytes))
