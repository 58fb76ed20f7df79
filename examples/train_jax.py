"""Trains NeuMF in JAX on the NumPy batches, and compares it with the most popular items.

python examples/train_jax.py                                    # under a minute on two cores
python examples/train_jax.py 4x --source ratings.csv
python examples/train_jax.py 16x32 --mlperf --pod --checkpoints gs://BUCKET/ncf   # on each host

Choose settings on the validation split, which is shown after each epoch, and report test.
"""

import argparse
import contextlib
import os
import secrets
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import neumf
import numpy as np
import orbax.checkpoint as ocp
import tqdm
from etils import epath
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding

import movielens_fractal as mf

MLPERF = {"factors": 64, "layers": [256, 256, 128, 64], "batch_size": 65536}
EVAL_USERS_PER_DEVICE = 64


def parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "config", nargs="?", default="4x16_small", help="or a recipe, or its folder"
    )
    parser.add_argument("--source", help="a file of your own")
    parser.add_argument("--growth", help="as for mf.expand; a factor such as 4x means natural")
    parser.add_argument("--mlperf", action="store_true", help=f"default to {MLPERF}")
    parser.add_argument("--epochs", type=float, default=1)
    parser.add_argument("--minutes", type=float, default=np.inf, help="stop early")
    parser.add_argument("--factors", type=int, default=32)
    parser.add_argument("--layers", type=int, nargs="+", default=[16, 16, 8])
    parser.add_argument("--batch-size", type=int, default=8192)
    parser.add_argument("--table-rate", type=float, default=0.1)
    parser.add_argument("--head-rate", type=float, default=0.001)
    parser.add_argument("--eval-users", type=int, default=20_000, help="at most about this many")
    parser.add_argument("--eval-negatives", type=int, default=999)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--checkpoints", metavar="DIR", help="save here, and resume from here")
    parser.add_argument("--save-every", type=int, default=10_000, metavar="STEPS")
    parser.add_argument("--pod", action="store_true", help="find the other hosts of a TPU slice")
    parser.add_argument("--cluster", nargs=3, metavar=("ADDRESS", "HOSTS", "HOST"), help="or say")
    if parser.parse_args().mlperf:
        parser.set_defaults(**MLPERF)
    return parser.parse_args()


def expansion(flags: argparse.Namespace) -> mf.Expansion:
    """A recipe fixes its own splits. Any other data gets a validation split."""
    given = {name: getattr(flags, name) for name in ("source", "growth") if getattr(flags, name)}
    is_recipe = os.path.exists(flags.config) or flags.config.endswith(".json")
    return mf.expand(flags.config, **given, **({} if is_recipe else {"with_validation": True}))


def say(text: str) -> None:
    if jax.process_index() == 0:
        tqdm.tqdm.write(text)


def shared_folder(name: str) -> epath.Path:
    """Returns the folder for checkpoints. Orbax waits for ever unless all hosts see the same."""
    if "://" in name:  # a bucket, of which `resolve` would make a local path
        return epath.Path(name)
    folder = epath.Path(name).resolve()
    if jax.process_count() > 1:
        mark = folder / f".seen-{multihost_utils.broadcast_one_to_all(secrets.randbits(31))}"
        if jax.process_index() == 0:
            folder.mkdir(parents=True, exist_ok=True)
            mark.touch()
        multihost_utils.sync_global_devices("marked")
        seen = multihost_utils.process_allgather(mark.exists())
        mark.unlink(missing_ok=True)
        if not seen.all():
            raise SystemExit(f"{folder} is not shared by all hosts; use a bucket or a shared disk")
    return folder


def on_devices(mesh: Mesh, arrays: Any) -> Any:
    """Joins each host's slice of a batch into one array over all the devices."""
    return jax.make_array_from_process_local_data(NamedSharding(mesh, neumf.SPLIT), arrays)


def on_this_host(array: jax.Array) -> np.ndarray:
    shards = sorted(array.addressable_shards, key=lambda shard: shard.index[0].start or 0)
    return np.concatenate([shard.data for shard in shards])


def evaluate(batches: Iterable, score: Callable) -> str:
    sums = np.zeros(3)
    for ids, _, weight in batches:
        found = mf.ncf.metrics(score(ids), ids["item_id"], k=10)
        sums += np.array([*found, np.ones(len(weight))]) @ weight[:, -1]
    hits, gain, users = multihost_utils.process_allgather(sums).sum(axis=0)
    return f"HR@10 {hits / users:.4f}  NDCG@10 {gain / users:.4f}"


class Stopwatch:
    """Adds up the time that passes inside its blocks."""

    seconds = 0.0

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - start


def main() -> None:
    flags = parse_flags()
    if flags.cluster:
        jax.distributed.initialize(flags.cluster[0], *map(int, flags.cluster[1:]))
    elif flags.pod:
        jax.distributed.initialize()
    # In the order of the hosts, which is that of their slices of a batch.
    mesh = Mesh(sorted(jax.devices(), key=lambda device: device.process_index), (neumf.AXIS,))
    shard = jax.process_index(), jax.process_count()

    data = expansion(flags)
    training = mf.ncf.train_batches(data, flags.batch_size, 4, flags.seed, None, shard)
    users, held_out, counts = EVAL_USERS_PER_DEVICE * mesh.size, {}, data.item_counts()
    for split in list(data.source.splits)[1:] or ["test"]:
        batches = mf.ncf.eval_batches(data, users, flags.eval_negatives, shard=shard, split=split)
        held_out[split] = batches[:: 1 + len(batches) * users // flags.eval_users]

    def popular(split: str) -> str:
        return f"{split} {evaluate(held_out[split], lambda ids: counts[ids['item_id']])}"

    say(str(data))
    if "validation" in held_out:
        say(f"most popular: {popular('validation')}")

    head = neumf.Head(flags.factors, tuple(flags.layers))
    model = neumf.NeuMF(mesh, head, flags.table_rate, flags.head_rate)
    tables = {"user_id": data.num_users, "item_id": data.num_items}
    state = model.init(tables, flags.seed)
    sizes = tables | {"factors": flags.factors, "layers": flags.layers}
    step, manager = 0, None
    if flags.checkpoints:
        options = ocp.CheckpointManagerOptions(max_to_keep=2)
        manager = ocp.CheckpointManager(shared_folder(flags.checkpoints), options=options)
        if step := manager.latest_step() or 0:  # the step is all the state that the batches have
            if (saved := manager.metadata(step).custom_metadata or sizes) != sizes:
                raise SystemExit(f"the checkpoint is of {saved}, and this model of {sizes}")
            shapes = jax.tree.map(ocp.utils.to_shape_dtype_struct, state)
            del state
            # Tables are padded to a multiple of the devices, so the saved ones may be cut or grown.
            state = manager.restore(step, args=ocp.args.StandardRestore(shapes, strict=False))
    say(f"starting at step {step:,} on {mesh.size} device(s) of {jax.process_count()} host(s)")

    def measured(split: str) -> str:
        def score(ids: neumf.Ids) -> np.ndarray:
            return on_this_host(model.score(state, on_devices(mesh, ids)))

        return f"{split} {evaluate(held_out[split], score)}"

    epoch = training.steps_per_epoch
    first, last, batches = step, round(flags.epochs * epoch), iter(training[step:])
    busy, waiting = Stopwatch(), Stopwatch()
    bar = tqdm.tqdm(initial=step, total=last, unit=" steps", mininterval=1, disable=shard[0] > 0)
    while step < last:
        count = min(100, last - step, *(n - step % n for n in (epoch, flags.save_every)))
        with busy.running():
            for _ in range(count):
                with waiting.running():
                    batch = next(batches)
                state, loss = model.train(state, *on_devices(mesh, batch))
                if jax.default_backend() == "cpu":  # where queued collectives can starve each other
                    loss.block_until_ready()
            bar.set_postfix(loss=f"{loss:.4f}", refresh=False)  # this waits for the devices
        bar.update(count)
        step += count
        if multihost_utils.broadcast_one_to_all(busy.seconds > 60 * flags.minutes):
            last = step
        if manager and (step % flags.save_every == 0 or step == last):
            manager.save(step, args=ocp.args.StandardSave(state), custom_metadata=sizes)
        if "validation" in held_out and (step % epoch == 0 or step == last):
            say(f"epoch {step / epoch:.3g}: {measured('validation')}")
    bar.close()
    if manager:
        manager.close()
    if step > first:
        rate = (step - first) * flags.batch_size / busy.seconds
        share = waiting.seconds / busy.seconds
        say(f"{rate:,.0f} rows/s for {busy.seconds:.0f} s, {share:.1%} of it waiting for input")
    say(f"most popular: {popular('test')}\nNeuMF:        {measured('test')}")


if __name__ == "__main__":
    main()
