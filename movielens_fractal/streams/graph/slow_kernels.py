"""Two ways around slow kernels of TensorFlow, for graphs that XLA does not compile."""

import contextlib
from collections.abc import Iterator

import tensorflow as tf

from movielens_fractal.streams.graph import arithmetic

_BITWISE = {"BitwiseAnd", "BitwiseOr", "LeftShift", "RightShift"}
_NEVER_FORWARD = tf.compat.v1.AttrValue(list={"i": [-2, 0]})  # kNeverForward, for output 0


@contextlib.contextmanager
def out_of_place() -> Iterator[None]:
    """Keeps the bitwise ops that are traced within from writing over their inputs.

    Their kernels use vector instructions only if input and output do not overlap. TensorFlow has
    no public way to ask for that. The attribute picks a buffer, and so changes no value.
    """
    graph = tf.compat.v1.get_default_graph()
    earlier = len(graph.get_operations())
    yield
    for op in graph.get_operations()[earlier:]:
        if op.type in _BITWISE:
            op._set_attr("_forward_input", _NEVER_FORWARD)


def take(values: tf.Tensor, indices: tf.Tensor) -> tf.Tensor:
    """Returns `values[indices]`, from a small table three times as fast as a gather does.

    A gather calls `memmove` for each number. This gradient op is the same lookup as a plain loop,
    but it then passes over the whole table.
    """
    count = indices.shape.num_elements()
    if count is None or count < 4 * values.shape[0]:
        return arithmetic.take(values, indices)
    flat = tf.reshape(arithmetic.i64(indices), [-1])
    found, _ = tf.raw_ops.SparseFillEmptyRowsGrad(reverse_index_map=flat, grad_values=values)
    return tf.reshape(found, indices.shape)
