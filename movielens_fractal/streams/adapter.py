"""NumPy batches as a tf.data data set, for the kinds that have no twin in graph ops."""

import numpy as np
import tensorflow as tf

from movielens_fractal.batches.steps import Batches
from movielens_fractal.streams import callbacks, elements


def dataset(batches: Batches) -> tf.data.Dataset:
    specs = tf.nest.map_structure(lambda x: tf.TensorSpec(x.shape, x.dtype), batches[0])

    def arrays(step: np.ndarray) -> list[np.ndarray]:
        return tf.nest.flatten(batches[int(step)])

    def batch(step: tf.Tensor) -> tuple:
        return tf.nest.pack_sequence_as(specs, callbacks.call(arrays, step, tf.nest.flatten(specs)))

    return elements.parallel_map(tf.data.Dataset.range(len(batches)), batch)
