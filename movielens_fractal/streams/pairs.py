"""The stream of `Expansion.as_pairs`, from the kernels or from a graph."""

import tensorflow as tf

from movielens_fractal.batches import pairs as batches
from movielens_fractal.epochs.pairs import Pairs
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.streams import callbacks, pipeline
from movielens_fractal.streams.graph import pairs as graph
from movielens_fractal.streams.graph.compile_mode import CompileMode


def dataset(
    plan: Plan,
    split: str,
    batch_size: int,
    shuffle_seed: int | None,
    epochs: int | None,
    input_context: tf.distribute.InputContext | None,
    xla: bool | None,
    local: bool | None,
) -> tf.data.Dataset:
    """Returns every interaction of a split once an epoch, in batches."""
    shard = pipeline.shard_of(input_context)
    epoch = Pairs.of(plan.nonempty_split(split), batch_size, shuffle_seed, shard)
    if callbacks.is_wanted(plan, local, xla):
        maker = batches.maker(epoch, epochs)
        return callbacks.dataset(maker, maker.steps())
    return graph.dataset(epoch, CompileMode.of(xla), epochs)
