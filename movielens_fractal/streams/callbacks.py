"""Pipelines that call back into Python, and that still let the program end.

Python frees an iterator late in its exit, when no other thread can get the interpreter lock any
more. The iterator then waits for ever for its threads, which wait for that lock. So the iterators
are emptied earlier, while their threads can still finish.
"""

import atexit
import contextlib
import gc
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from movielens_fractal.batches.batches import Batches
from movielens_fractal.streams import pipeline


def call(
    function: Callable[[np.ndarray], Sequence[np.ndarray]],
    argument: tf.Tensor,
    specs: Sequence[tf.TensorSpec],
) -> list[tf.Tensor]:
    """Returns the arrays of a pure NumPy function, as tensors of these types and shapes."""
    atexit.unregister(_empty_iterators)
    atexit.register(_empty_iterators)
    found = tf.numpy_function(function, [argument], [spec.dtype for spec in specs], stateful=False)
    return [tf.ensure_shape(x, spec.shape) for x, spec in zip(found, specs, strict=True)]


def _empty_iterators() -> None:
    """Any iterator may read from one of ours, under stages of the user's own."""
    for iterator in gc.get_objects():
        several = type(iterator).__name__ == "OwnedMultiDeviceIterator"  # of a strategy
        if several or tf.data.Iterator in type(iterator).__mro__:
            # One that a traced function made, or that is half made, has no threads to end.
            with contextlib.suppress(Exception):
                _empty(iterator, several)


def _empty(iterator: tf.data.Iterator, several: bool) -> None:
    """Points an iterator at a data set with no elements. A traceback may hold its resource."""
    resource = tf.nest.flatten(iterator, expand_composites=True)[0]
    with tf.device(resource.device):
        value = tf.autograph.experimental.do_not_convert(
            lambda _: tf.experimental.Optional.empty(iterator.element_spec).get_value()
        )
        nothing = tf.data.experimental.to_variant(tf.data.Dataset.range(0).map(value))
        if several:
            tf.raw_ops.MultiDeviceIteratorInit(
                dataset=nothing, multi_device_iterator=resource, max_buffer_size=1
            )
        else:
            tf.raw_ops.MakeIterator(dataset=nothing, iterator=resource)


def dataset(batches: Batches) -> tf.data.Dataset:
    """Returns NumPy batches as a data set."""
    specs = tf.nest.map_structure(lambda x: tf.TensorSpec(x.shape, x.dtype), batches[0])

    def arrays(step: np.ndarray) -> list[np.ndarray]:
        return tf.nest.flatten(batches[int(step)])

    def batch(step: tf.Tensor) -> tuple:
        return tf.nest.pack_sequence_as(specs, call(arrays, step, tf.nest.flatten(specs)))

    return pipeline.parallel_map(tf.data.Dataset.range(len(batches)), batch)
