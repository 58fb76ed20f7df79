"""Trains NeuMF in Keras on the tf.data stream, and compares it with the most popular items.

python examples/train_ncf.py                                   # about a minute on two cores
python examples/train_ncf.py 4x --source ratings.csv
python examples/train_ncf.py 4x16 --mlperf --strategy tpu --checkpoints gs://BUCKET/ncf

This is for the smaller sizes: every replica holds whole tables, and Keras' optimizers update all
their rows at each step. `train_jax.py` has neither limit.

Choose settings on the validation split, which is shown after each epoch, and report test.
"""

import argparse
import os
import time
from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

import movielens_fractal as mf

MLPERF = {"factors": 64, "layers": [256, 256, 128, 64], "batch_size": 65536, "learning_rate": 2e-4}
STEPS_PER_CALL = 32  # a TPU would wait for Python after every step
EVAL_USERS_PER_REPLICA = 128


def parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "config", nargs="?", default="4x16_small", help="or a recipe, or its folder"
    )
    parser.add_argument("--source", help="a file of your own")
    parser.add_argument("--growth", help="as for mf.expand; a factor such as 4x means natural")
    parser.add_argument("--strategy", choices=("cpu", "mirrored", "tpu"), default="cpu")
    parser.add_argument("--tpu", default="local", help="the name of a TPU pod")
    parser.add_argument("--checkpoints", metavar="DIR", help="save here, and resume from here")
    parser.add_argument("--mlperf", action="store_true", help=f"default to {MLPERF}")
    parser.add_argument("--epochs", type=float, default=3)
    parser.add_argument("--factors", type=int, default=32)
    parser.add_argument("--layers", type=int, nargs="+", default=[16, 16, 8])
    parser.add_argument("--batch-size", type=int, default=32768)
    parser.add_argument("--learning-rate", type=float, default=0.005)
    parser.add_argument("--save-every", type=int, default=10_000, metavar="STEPS")
    parser.add_argument("--eval-negatives", type=int, default=999)
    parser.add_argument("--seed", type=int, default=0)
    if parser.parse_args().mlperf:
        parser.set_defaults(**MLPERF)
    return parser.parse_args()


def expansion(flags: argparse.Namespace) -> mf.Expansion:
    """A recipe fixes its own splits. Any other data gets a validation split."""
    given = {name: getattr(flags, name) for name in ("source", "growth") if getattr(flags, name)}
    is_recipe = os.path.exists(flags.config) or flags.config.endswith(".json")
    return mf.expand(flags.config, **given, **({} if is_recipe else {"with_validation": True}))


def make_strategy(flags: argparse.Namespace) -> tf.distribute.Strategy:
    if flags.strategy == "tpu":
        resolver = tf.distribute.cluster_resolver.TPUClusterResolver(flags.tpu)
        tf.config.experimental_connect_to_cluster(resolver)
        tf.tpu.experimental.initialize_tpu_system(resolver)
        return tf.distribute.TPUStrategy(resolver)
    if flags.strategy == "mirrored":
        devices = tf.config.list_logical_devices("GPU") or tf.config.list_logical_devices("CPU")
        return tf.distribute.MirroredStrategy(devices)
    return tf.distribute.OneDeviceStrategy("CPU")


class NeuMF(keras.Model):
    """Matrix factorization beside a multilayer perceptron. It maps ids of any shape to logits."""

    def __init__(self, num_users: int, num_items: int, factors: int, layers: list[int]) -> None:
        super().__init__()
        self.factors = factors
        small = keras.initializers.RandomNormal(stddev=0.01)
        # One table holds both halves' vectors, so that an id is looked up once.
        self.users = keras.layers.Embedding(num_users, factors + layers[0] // 2, small)
        self.items = keras.layers.Embedding(num_items, factors + layers[0] // 2, small)
        self.hidden = [keras.layers.Dense(width, "relu") for width in layers[1:]]
        self.logit = keras.layers.Dense(1)

    def call(self, ids: dict[str, tf.Tensor]) -> tf.Tensor:
        users, items, k = self.users(ids["user_id"]), self.items(ids["item_id"]), self.factors
        deep = tf.concat([users[..., k:], items[..., k:]], -1)
        for layer in self.hidden:
            deep = layer(deep)
        return self.logit(tf.concat([users[..., :k] * items[..., :k], deep], -1))[..., 0]


def host_has_xla() -> bool:
    """The wheel `tensorflow-tpu` compiles for TPUs alone."""
    try:
        tf.function(tf.identity, jit_compile=True)(tf.constant(0))
    except tf.errors.OpError:
        return False
    return True


def make_trainer(
    strategy: tf.distribute.Strategy, model: NeuMF, optimizer: keras.Optimizer, batch_size: int
) -> Callable[[Any, tf.Tensor], None]:
    xla = not isinstance(strategy, tf.distribute.TPUStrategy) and host_has_xla()

    @tf.function(jit_compile=xla)
    def gradients(ids: dict[str, tf.Tensor], label: tf.Tensor, weight: tf.Tensor) -> Any:
        with tf.GradientTape() as tape:
            losses = tf.nn.sigmoid_cross_entropy_with_logits(label, model(ids))
            loss = tf.reduce_sum(weight * losses) / batch_size
        return [tf.convert_to_tensor(x) for x in tape.gradient(loss, model.trainable_variables)]

    def step(*batch: Any) -> None:
        optimizer.apply(gradients(*batch), model.trainable_variables)

    if isinstance(strategy, tf.distribute.OneDeviceStrategy):  # a TPU does this by itself, and
        step = tf.function(step, jit_compile=xla)  # XLA cannot sum across mirrored replicas

    @tf.function
    def train(batches: Any, steps: tf.Tensor) -> None:
        for _ in tf.range(steps):
            strategy.run(step, next(batches))

    return train


def make_evaluator(
    strategy: tf.distribute.Strategy, held_out: dict[str, Any], score: Callable[..., tf.Tensor]
) -> Callable[[str], str]:
    def step(ids: dict[str, tf.Tensor], _: tf.Tensor, weight: tf.Tensor) -> tf.Tensor:
        scores, items = score(ids), ids["item_id"]
        metrics = mf.ncf.hit_rate(scores, items), mf.ncf.ndcg(scores, items), 1.0
        return tf.stack([tf.reduce_sum(x * weight[:, -1]) for x in metrics])

    @tf.function
    def sums(batch: Any) -> tf.Tensor:
        return strategy.reduce("SUM", strategy.run(step, batch), axis=None)

    def evaluate(split: str) -> str:
        hits, gain, users = sum(sums(batch).numpy().astype(float) for batch in held_out[split])
        return f"{split} HR@10 {hits / users:.4f}  NDCG@10 {gain / users:.4f}"

    return evaluate


def main() -> None:
    flags = parse_flags()
    strategy = make_strategy(flags)
    keras.utils.set_random_seed(flags.seed)
    data = expansion(flags)
    with strategy.scope():
        model = NeuMF(data.num_users, data.num_items, flags.factors, flags.layers)
        model({"user_id": tf.zeros(1, tf.int32), "item_id": tf.zeros(1, tf.int32)})
        optimizer = keras.optimizers.Adam(flags.learning_rate)
        optimizer.build(model.trainable_variables)

    # The step count is all the state that the stream has.
    checkpoint, manager = tf.train.Checkpoint(model=model, optimizer=optimizer), None
    if flags.checkpoints:
        manager = tf.train.CheckpointManager(checkpoint, flags.checkpoints, max_to_keep=2)
        manager.restore_or_initialize()
    step = int(optimizer.iterations.numpy())
    # Only the other hosts of a pod, which run no Python, need the stream as a graph.
    local = flags.strategy != "tpu" or flags.tpu == "local"
    training = strategy.distribute_datasets_from_function(
        lambda context: mf.ncf.train_dataset(
            data, flags.batch_size, 4, flags.seed, None, step, context, local=local
        )
    )
    users_per_batch = EVAL_USERS_PER_REPLICA * strategy.num_replicas_in_sync
    held_out = {
        split: strategy.distribute_datasets_from_function(
            lambda context, split=split: mf.ncf.eval_dataset(
                data,
                users_per_batch,
                flags.eval_negatives,
                input_context=context,
                split=split,
                local=local,
            )
        )
        for split in list(data.source.splits)[1:] or ["test"]
    }

    counts = tf.constant(data.item_counts(), tf.float32)
    baseline = make_evaluator(strategy, held_out, lambda ids: tf.gather(counts, ids["item_id"]))
    print(data)
    if "validation" in held_out:
        print(f"most popular: {baseline('validation')}")
    print(f"starting at step {step:,} on {strategy.num_replicas_in_sync} replica(s)", flush=True)

    train, batches = make_trainer(strategy, model, optimizer, flags.batch_size), iter(training)
    evaluate = make_evaluator(strategy, held_out, model)
    epoch = -(-5 * data.num_interactions() // flags.batch_size)
    last, started = round(flags.epochs * epoch), time.monotonic()
    while step < last:
        stops = [STEPS_PER_CALL, last - step, *(n - step % n for n in (epoch, flags.save_every))]
        train(batches, tf.constant(min(stops)))
        step += min(stops)
        ended = step % epoch == 0 or step == last
        if manager and (ended or step % flags.save_every == 0):
            manager.save(step)
        if ended and "validation" in held_out:
            seconds = time.monotonic() - started
            print(
                f"epoch {step / epoch:.4g} at {seconds:.0f} s: {evaluate('validation')}", flush=True
            )
    print(f"most popular: {baseline('test')}\nNeuMF:        {evaluate('test')}")


if __name__ == "__main__":
    main()
