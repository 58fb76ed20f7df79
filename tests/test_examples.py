"""The training examples learn, and give the same on any number of devices and hosts."""

import contextlib
import os
import pathlib
import re
import socket
import subprocess

import numpy as np
import pytest

from tests import support
from tests.support import hit_rates

EXAMPLES = pathlib.Path(__file__).parents[1] / "examples"
JAX = EXAMPLES / "train_jax.py"
SHORT = ("demo", "--batch-size=4096")

# Prints how far the arrays of each checkpoint are from those of the first, relative to their size.
DISTANCES = """
import sys, jax, numpy as np, orbax.checkpoint as ocp
from numpy.linalg import norm

def arrays(folder):
    path = sorted(ocp.utils.checkpoint_steps_paths(folder))[-1] / "default"
    tree = (saver := ocp.PyTreeCheckpointer()).metadata(path).item_metadata.tree
    kinds = jax.tree.map(lambda _: ocp.RestoreArgs(np.ndarray), tree)
    return jax.tree.leaves(saver.restore(path, restore_args=kinds))

first, *others = map(arrays, sys.argv[1:])
for other in others:
    print(max(norm(a - b) / norm(a) for a, b in zip(first, other, strict=True)))
"""


def devices(count):
    support.needs("jax", "flax", "optax", "orbax")
    return os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(count)}


@pytest.fixture(scope="module")
def real_source(archive, shared_data_dir):
    assert support.command("info", "4x16_small", "--manual-dir", archive.parent) == 0


def test_jax_beats_most_popular_on_real_data(real_source):
    *_, popular, model = hit_rates(support.run(JAX, env=devices(1)).stdout)
    assert model >= popular + 0.04


def test_jax_gives_one_result_on_any_devices_and_hosts_and_after_a_stop(tmp_path):
    def flags(name, epochs=0.3):
        return JAX, *SHORT, f"--epochs={epochs}", f"--checkpoints={tmp_path / name}"

    alone = support.run(*flags("alone"), env=devices(1)).stdout
    support.run(*flags("resumed", 0.1), env=devices(1))
    resumed = support.run(*flags("resumed"), env=devices(1)).stdout
    assert re.search(r"starting at step [1-9]", resumed)
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    with contextlib.ExitStack() as stack:
        words, options = (*flags("hosts"), "--cluster", address, 2), {"stdout": subprocess.PIPE}
        hosts = [
            stack.enter_context(support.started(*words, host, env=devices(2), **options))
            for host in range(2)
        ]
        printed = [host.communicate(timeout=300)[0] for host in hosts]
        assert [host.returncode for host in hosts] == [0, 0]
    assert "on 4 device(s) of 2 host(s)" in printed[0]
    assert hit_rates(printed[0]) == pytest.approx(hit_rates(alone), abs=0.002)
    folders = (tmp_path / name for name in ("alone", "resumed", "hosts"))
    distances = support.run("-c", DISTANCES, *folders, env=devices(1)).stdout.split()
    assert float(distances[0]) == 0
    assert float(distances[1]) < 0.02  # sums are rounded in another order


def test_a_jax_step_changes_only_the_rows_that_it_names():
    script = """
import jax, neumf, numpy as np
mesh = jax.sharding.Mesh(jax.devices(), (neumf.AXIS,))
model = neumf.NeuMF(mesh, neumf.Head(4, (8, 4)), 0.1, 0.1)
state = model.init({"user_id": 50, "item_id": 30}, 0)
before = jax.tree.map(np.array, state.tables)
ids = {"user_id": np.array([0, 49, 13, 13, 7, 8]), "item_id": np.array([29, 3, 3, 10, 5, 6])}
state, _ = model.train(state, ids, np.float32([1, 0] * 3), np.float32([1, 1, 1, 1, 0, 0]))
for name in ids:
    print(*np.unique((state.tables[name].vectors != before[name].vectors).nonzero()[0]))
"""
    printed = support.run("-c", script, env=devices(3), cwd=EXAMPLES).stdout
    assert printed.splitlines() == ["0 13 49", "3 10 29"]


def test_sasrec_learns_an_order_and_nothing_from_a_shuffled_one():
    support.needs("torch")
    words = EXAMPLES / "train_sasrec.py", "8x1", "--source=synthetic-small", "--epochs=15"
    *_, popular, ordered = hit_rates(support.run(*words, "--length=20").stdout)
    *_, same, shuffled = hit_rates(support.run(*words, "--length=20", "--shuffled").stdout)
    assert popular == same
    assert ordered > 1.5 * np.max([popular, shuffled])


def test_keras_beats_most_popular_on_real_data(real_source):
    popular, *_, last = hit_rates(support.run(EXAMPLES / "train_ncf.py").stdout)
    assert last >= popular + 0.04


def test_mirrored_training_resumes_where_it_stopped(tmp_path):
    launcher = """
import runpy, sys, tensorflow as tf
cpu = tf.config.list_physical_devices("CPU")[0]
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
runpy.run_path(sys.argv.pop(1), run_name="__main__")
"""

    def train(*flags):
        script = EXAMPLES / "train_ncf.py"
        return support.run("-c", launcher, script, "demo", *flags).stdout

    straight = train("--epochs=0.6")
    mirrored = ("--strategy=mirrored", f"--checkpoints={tmp_path}")
    train("--epochs=0.3", *mirrored)
    resumed = train("--epochs=0.6", *mirrored)
    assert re.search(r"starting at step [1-9]\d* on 2 replica", resumed)
    assert hit_rates(resumed) == pytest.approx(hit_rates(straight), abs=0.002)
