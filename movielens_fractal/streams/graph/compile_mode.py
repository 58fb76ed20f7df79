"""The two modes of a stream's graph, which give the same bits: with XLA, and without."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf
from tensorflow.bitwise import right_shift

from movielens_fractal.errors import Error
from movielens_fractal.streams.graph import arithmetic, slow_kernels


class CompileMode(NamedTuple):
    xla: bool
    # Batches are computed several at a time, to share the fixed costs of launching a stage and
    # of drawing again. Without XLA every op writes its result, and fewer rows fit the cache.
    rows_per_call: int
    nested: bool = False  # in a stage already, of which further stages are just parts

    @classmethod
    def of(cls, xla: bool | None) -> "CompileMode":
        """None means XLA if this process has it for the CPU and will run the graph itself."""
        if not isinstance(xla, bool | None):
            raise Error(f"xla must be True, False or None, got {xla!r}")
        if xla is None:
            xla = not _bound_elsewhere() and _host_has_xla()
        return cls(xla, 2**19 if xla else 2**18)

    def stage(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Calls a function, whose hundreds of integer ops XLA fuses into a few loops.

        A stream is a chain of small stages. In one large one, XLA would put the cache misses and
        the arithmetic in the same loop, which then neither overlaps the first nor vectorizes the
        second. It also repeats a stage's work for each result, so costly ones have one.
        """
        if self.nested:
            return function(*arguments)
        if self.xla:
            return tf.function(function, jit_compile=True, autograph=False)(*arguments)
        with slow_kernels.out_of_place():
            return function(*arguments)

    def look_up(self, values: tf.Tensor, indices: tf.Tensor) -> tf.Tensor:
        """Returns `values[indices]`, as part of a stage."""
        return (arithmetic if self.xla else slow_kernels).take(values, indices)

    def take(self, values: tf.Tensor, indices: tf.Tensor, shift: int = 0) -> tf.Tensor:
        """Returns `values[indices >> shift]`, in a loop that does nothing else."""
        return self.stage(
            lambda at: self.look_up(values, right_shift(at, shift) if shift else at), indices
        )


def _bound_elsewhere() -> bool:
    """Tells whether this process drives TPUs or other workers, whose build it cannot know."""
    devices = [tf.DeviceSpec.from_string(x.name) for x in tf.config.list_logical_devices()]
    tasks = {(device.job, device.task) for device in devices}
    return len(tasks) > 1 or any(device.device_type == "TPU" for device in devices)


@functools.cache
def _host_has_xla() -> bool:
    """The wheel `tensorflow-tpu` has none, and only trying tells."""
    with tf.init_scope():
        if not tf.executing_eagerly():
            return False  # a session may run the graph anywhere
        # A concrete function is compiled even under `tf.config.run_functions_eagerly`.
        trial = tf.function(lambda x: x, jit_compile=True, autograph=False)
        try:
            with tf.device("CPU"):
                trial.get_concrete_function(tf.TensorSpec([], tf.int32))(tf.constant(0))
        except tf.errors.OpError:
            return False
    return True
