"""Training and evaluation rows for neural collaborative filtering, and their metrics.

The batches are NumPy arrays, for JAX and PyTorch, and need no TensorFlow. The data sets have the
same rows, with static shapes. By default they are plain, stateless TensorFlow ops, so they run on a
TPU host or a tf.data service worker that does not have this package.
"""

from typing import TYPE_CHECKING

from movielens_fractal import api
from movielens_fractal.batches import ncf
from movielens_fractal.batches.batches import Batches
from movielens_fractal.batches.metrics import metrics
from movielens_fractal.epochs.ncf import Evaluation, Training, checked_kind
from movielens_fractal.errors import check_choice

if TYPE_CHECKING:
    import tensorflow as tf

__all__ = [
    "eval_batches",
    "eval_dataset",
    "hit_rate",
    "metrics",
    "ndcg",
    "train_batches",
    "train_dataset",
]

_LAYOUTS = ("keras", "model_garden")


def train_batches(
    data: api.Data,
    batch_size: int,
    num_negatives: int = 4,
    seed: int = 0,
    epochs: int | None = 1,
    shard: tuple[int, int] = (0, 1),
    negatives: str = "uniform",
) -> Batches:
    """Returns batches ({"user_id", "item_id"}, label, weight) of NumPy vectors, indexed by step.

    An epoch holds every train interaction once, with `num_negatives` negatives for each, in a
    global pseudo-random order. Each epoch has a new order and new negatives, and its last batch
    is padded with weight 0. The sequence of rows does not depend on the batch size.

    Args:
        data: An `Expansion`, or anything that `expand` takes, such as a TFDS builder or its info.
        batch_size: Rows in a global batch.
        num_negatives: How many items to draw for each interaction, from those that the user does
            not have in train.
        seed: Decides the order and the negatives.
        epochs: How many epochs there are; None for no end.
        shard: (host, hosts), for one host's slice of every batch. In host order, the slices are
            the global batch.
        negatives: "uniform"; "popular" for the item of a random train interaction; or
            "same_column" for one of the positive's block column, which then gives nothing away.

    >>> ids, label, weight = mf.ncf.train_batches(data, 1024)[3]
    """
    return Batches(
        ncf.ncf_training,
        api.plan_of(data),
        batch_size=batch_size,
        num_negatives=num_negatives,
        seed=seed,
        epochs=epochs,
        shard=shard,
        negatives=negatives,
    )


def eval_batches(
    data: api.Data,
    users_per_batch: int,
    num_negatives: int = 999,
    seed: int = 0,
    shard: tuple[int, int] = (0, 1),
    *,
    split: str = "test",
    negatives: str = "uniform",
) -> Batches:
    """Returns batches ({"user_id", "item_id"}, label, weight), each [users, 1 + num_negatives].

    There is a row for each user who has an item in `split`, "test" or "validation", in id order.
    It holds `num_negatives` items, drawn with replacement from those that they have in neither that
    split nor an earlier one, and then one of their items of that split, chosen by `seed`. With
    repeats, a negative may be an item of an earlier split, as the positive may. The last batch is
    padded with rows of weight 0. The other arguments are as in `train_batches`, but `negatives`
    cannot be "popular".

    >>> mf.ncf.eval_batches(data, 64, num_negatives=99)[0][1].shape
    (64, 100)
    """
    return Batches(
        ncf.ncf_evaluation,
        api.plan_of(data),
        users_per_batch=users_per_batch,
        num_negatives=num_negatives,
        seed=seed,
        shard=shard,
        split=split,
        negatives=negatives,
    )


def train_dataset(
    data: api.Data,
    batch_size: int,
    num_negatives: int = 4,
    seed: int = 0,
    epochs: int | None = 1,
    start_step: int = 0,
    input_context: "tf.distribute.InputContext | None" = None,
    *,
    layout: str = "keras",
    negatives: str = "uniform",
    xla: bool | None = None,
    local: bool | None = None,
) -> "tf.data.Dataset":
    """Returns the batches of `train_batches` as a tf.data data set.

    Args:
        start_step: How many global batches to skip, at no cost.
        input_context: From `distribute_datasets_from_function`. The data set then computes this
            host's share alone, and yields it one replica's batch at a time.
        layout: "model_garden" gives the dictionary of TensorFlow Model Garden's NCF instead.
        xla: Whether the graph is compiled with XLA, which changes its speed alone. By default it
            is, unless this TensorFlow has no XLA for the CPU, or drives TPUs or remote workers.
            Pass False for tf.data service workers that run `tensorflow-tpu`.
        local: Takes the same rows from the compiled kernels, which is several times faster. The
            data set then calls Python, and so runs only in this process. Copies of users and
            "same_column" have no graph, and are local unasked.

    >>> stream = mf.ncf.train_dataset(data, 1024, epochs=None, local=True)
    """
    from movielens_fractal.streams import callbacks, pipeline
    from movielens_fractal.streams.graph import compile_mode, training

    check_choice("layout", layout, _LAYOUTS)
    plan, shard = api.plan_of(data), pipeline.shard_of(input_context)
    if callbacks.is_wanted(plan, local, xla, negatives):
        maker = ncf.ncf_training(plan, batch_size, num_negatives, seed, epochs, shard, negatives)
        return _laid_out(callbacks.dataset(maker, maker.steps(start_step)), layout)
    epoch = Training.of(plan, batch_size, num_negatives, seed, negatives, shard)
    mode = compile_mode.CompileMode.of(xla)
    return _laid_out(training.dataset(epoch, mode, epochs, start_step), layout)


def eval_dataset(
    data: api.Data,
    users_per_batch: int,
    num_negatives: int = 999,
    seed: int = 0,
    input_context: "tf.distribute.InputContext | None" = None,
    *,
    split: str = "test",
    layout: str = "keras",
    negatives: str = "uniform",
    xla: bool | None = None,
    local: bool | None = None,
) -> "tf.data.Dataset":
    """Returns the batches of `eval_batches` as a tf.data data set. See also `train_dataset`.

    >>> stream = mf.ncf.eval_dataset(data, 64, local=True)
    """
    from movielens_fractal.streams import callbacks, pipeline
    from movielens_fractal.streams.graph import compile_mode, evaluation

    check_choice("layout", layout, _LAYOUTS)
    plan, shard = api.plan_of(data), pipeline.shard_of(input_context)
    if callbacks.is_wanted(plan, local, xla, negatives):
        maker = ncf.ncf_evaluation(
            plan, users_per_batch, num_negatives, seed, shard, split, negatives
        )
        return _laid_out(callbacks.dataset(maker, maker.steps()), layout)
    checked_kind(negatives)
    epoch = Evaluation.of(plan, split, users_per_batch, num_negatives, seed, shard)
    return _laid_out(evaluation.dataset(epoch, compile_mode.CompileMode.of(xla)), layout)


def _laid_out(dataset: "tf.data.Dataset", layout: str) -> "tf.data.Dataset":
    from movielens_fractal.streams.metrics import model_garden

    return dataset if layout == "keras" else dataset.map(model_garden)


def hit_rate(scores: "tf.Tensor", item_ids: "tf.Tensor", k: int = 10) -> "tf.Tensor":
    """Returns the hit rates of `metrics` for sampled negatives, as a tensor.

    >>> float(mf.ncf.hit_rate([[0.2, 0.9]], [[4, 7]], k=1)[0])
    1.0
    """
    from movielens_fractal.streams import metrics

    return metrics.hit_rate(scores, item_ids, k)


def ndcg(scores: "tf.Tensor", item_ids: "tf.Tensor", k: int = 10) -> "tf.Tensor":
    """Returns the NDCGs of `metrics` for sampled negatives, as a tensor.

    >>> float(mf.ncf.ndcg([[0.9, 0.2]], [[4, 7]], k=1)[0])
    0.0
    """
    from movielens_fractal.streams import metrics

    return metrics.ndcg(scores, item_ids, k)
