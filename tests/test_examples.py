"""The training examples learn, and give the same on any number of devices and hosts."""

import contextlib
import os
import pathlib
import re
import shutil
import socket
import subprocess

import numpy as np
import pytest

from tests import support
from tests.support import hit_rates

EXAMPLES = pathlib.Path(__file__).parents[1] / "examples"
JAX = EXAMPLES / "train_jax.py"
SHORT = ("demo", "--batch-size=6144", "--eval-negatives=99")

pytestmark = pytest.mark.slow

# Prints how far the arrays of each checkpoint are from those of the first, relative to their size.
DISTANCES = """
import sys, jax, numpy as np, orbax.checkpoint as ocp
from numpy.linalg import norm

def arrays(folder):
    path = max(ocp.utils.checkpoint_steps_paths(folder), key=lambda x: int(x.name)) / "default"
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


def on_two_hosts(words):
    """Returns the status and the output of each host."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        cluster = "--cluster", f"127.0.0.1:{free.getsockname()[1]}", 2
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "env": devices(2)}
    with contextlib.ExitStack() as stack:
        started = (support.started(*words(k), *cluster, k, **options) for k in range(2))
        hosts = [stack.enter_context(host) for host in started]
        printed = [host.communicate(timeout=300)[0] for host in hosts]
    return tuple(host.returncode for host in hosts), printed


@pytest.fixture(scope="module")
def real_source(archive, shared_data_dir):
    (folder := shared_data_dir / "downloads" / "manual").mkdir(parents=True, exist_ok=True)
    shutil.copy(archive, folder)


def test_jax_beats_most_popular_on_real_data(real_source):
    *_, popular, model = hit_rates(support.run(JAX, env=devices(1)).stdout)
    assert model >= popular + 0.04


def test_jax_gives_one_result_on_any_devices_and_hosts_and_after_a_stop(tmp_path):
    def flags(name, epochs=0.1):
        return JAX, *SHORT, f"--epochs={epochs}", f"--checkpoints={tmp_path / name}"

    alone = support.run(*flags("alone"), env=devices(1)).stdout
    support.run(*flags("resumed", 0.05), env=devices(1))
    shutil.copytree(tmp_path / "resumed", tmp_path / "moved")
    resumed = support.run(*flags("resumed"), env=devices(1)).stdout
    assert re.search(r"starting at step [1-9]", resumed)
    moved = support.run(*flags("moved"), env=devices(3)).stdout  # 3 divides no table
    assert re.search(r"starting at step [1-9]\d* on 3 device", moved)
    statuses, printed = on_two_hosts(lambda _: flags("hosts"))
    assert statuses == (0, 0)
    assert "on 4 device(s) of 2 host(s)" in printed[0]
    assert hit_rates(moved)[-1] == pytest.approx(hit_rates(alone)[-1], abs=0.02)
    assert hit_rates(printed[0]) == pytest.approx(hit_rates(alone), abs=0.002)
    folders = (tmp_path / name for name in ("alone", "resumed", "hosts"))
    distances = support.run("-c", DISTANCES, *folders, env=devices(1)).stdout.split()
    assert float(distances[0]) == 0
    assert float(distances[1]) < 0.02  # sums are rounded in another order


def test_orbax_is_given_a_bucket_as_a_bucket(tmp_path):
    script = """
import sys, orbax.checkpoint as ocp, train_jax
ocp.CheckpointManager = lambda folder, options: sys.exit(print(folder))
train_jax.evaluate = lambda *_: ""
train_jax.main()
"""
    environment = devices(1) | {"PYTHONPATH": str(EXAMPLES)}
    words = "-c", script, "demo", "--checkpoints=gs://BUCKET/ncf"
    assert support.run(*words, env=environment, cwd=tmp_path).stdout.endswith("\ngs://BUCKET/ncf\n")
    assert not list(tmp_path.iterdir())


def test_hosts_with_a_folder_each_are_refused(tmp_path):
    statuses, printed = on_two_hosts(lambda k: (JAX, *SHORT, f"--checkpoints={tmp_path}/{k}"))
    assert all(statuses)
    assert "is not shared by all hosts" in printed[0]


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
    *_, popular, model = hit_rates(support.run(EXAMPLES / "train_ncf.py", "--epochs=2").stdout)
    assert model >= popular + 0.04


def test_mirrored_training_resumes_where_it_stopped(tmp_path):
    launcher = """
import runpy, sys, tensorflow as tf
cpu = tf.config.list_physical_devices("CPU")[0]
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
runpy.run_path(sys.argv.pop(1), run_name="__main__")
"""

    def train(*flags):
        script = EXAMPLES / "train_ncf.py"
        return support.run("-c", launcher, script, "demo", "--eval-negatives=99", *flags).stdout

    straight = train("--epochs=0.2")
    mirrored = ("--strategy=mirrored", f"--checkpoints={tmp_path}")
    train("--epochs=0.1", *mirrored)
    resumed = train("--epochs=0.2", *mirrored)
    assert re.search(r"starting at step [1-9]\d* on 2 replica", resumed)
    assert hit_rates(resumed) == pytest.approx(hit_rates(straight), abs=0.002)


def test_the_baselines_keep_their_recall_with_natural_growth_alone():
    support.needs("implicit")
    printed = support.run(EXAMPLES / "baselines.py", "--factors", 8, "--users", 500).stdout
    assert printed.count("*") == 4 * 3 + 1  # each model's choice on each data set, and the legend
    default, natural = map(int, re.findall(r"(\d+)%", printed))
    assert default < 25 < 85 <= natural


def test_torchrec_gains_from_histories():
    support.needs("torchrec")
    quicker = "--batch-size=4096", "--learning-rate=0.01", "--length=20"
    printed = support.run(EXAMPLES / "train_torchrec.py", "--splits=test", *quicker).stdout
    for *baselines, model in np.array(re.findall(r"test AUC (\S+)", printed), float).reshape(2, 4):
        assert model > max(baselines) + 0.01


def test_a_grown_sample_is_like_the_real_whole(movietweetings, real_data):
    """The bounds are what a plain model of each rule gave, and 0.03 for the noise of samples."""
    (retail,) = real_data.glob("online-retail/*.csv*")
    words = EXAMPLES / "grow_a_sample.py", movietweetings, retail, "--drop-missing"
    tables = support.run(*words).stdout.split("\n\n")[1::2]

    def errors(way):
        return np.array([re.findall(f"^{way} (.*)", x, re.M)[0].split()[:5] for x in tables], float)

    assert (np.abs(errors("Natural")[:, 0] - 1) < 0.15).all()
    model = np.array([[0.03, 0.05, 0.0, 0.02], [0.02, 0.03, 0.04, 0.03]])
    assert (errors("Natural")[:, 1:] <= model + 0.03).all()
    assert (errors("Outline")[:, 1:3] <= [0.05, 0.13]).all()
    assert (errors("Long tail")[:, 1:3] <= [0.06, 0.14]).all()
    assert (errors("The paper's method")[:, 1] > 0.1).all()


def test_torchrecs_planner_takes_the_profile():
    support.needs("torchrec")
    script = """
import plan_torchrec as example, movielens_fractal as mf
flags = example.parse_flags()
tables = example.profile(mf.expand("demo_listens"), flags)
items, cached = tables["item_id"], example.cache_statistics(tables["item_id"])
assert abs(1 - cached.expected_miss_rate(0.3) - items["cache_hits"][2400]) < 1e-6
assert (cached.expected_miss_rate(0), cached.expected_miss_rate(1)) == (1, 0)
example.profile = lambda *_: tables
example.main()
example.parse_flags = lambda: flags
flags.gpu_gb = 0.003
example.main()
"""
    printed = support.run("-c", script, "--length=10", cwd=EXAMPLES).stdout
    roomy, tight = re.findall(r"^item_id +8,000 +10\.\d .*", printed, re.M)
    assert roomy.endswith("on the GPU")
    assert "cached, which hits" in tight


@pytest.mark.parametrize("name", ["train_jax", "train_ncf", "train_sasrec"])
def test_an_example_takes_a_file_of_ones_own_and_a_recipe(tiny_csv, tmp_path, name):
    support.needs("torch")
    script = f"""
import json, pathlib, sys, movielens_fractal as mf, {name} as example
source = sys.argv[1]
data = mf.expand("2x3", source=source, growth="long_tail", with_timestamps=True)
pathlib.Path("recipe.json").write_text(json.dumps(data.recipe))
for words in (["3x", "--source", source], ["recipe.json"]):
    sys.argv[1:] = *words, "--epochs=1", "--batch-size=64"
    example.main()
"""
    environment = devices(1) | {"PYTHONPATH": str(EXAMPLES)}
    printed = support.run("-c", script, tiny_csv, env=environment, cwd=tmp_path).stdout
    own, of_recipe = printed.split("<Expansion: ")[1:]
    assert (own.split()[0], of_recipe.split()[0]) == (
        "132",
        "90",
    )  # one is too short for validation
    assert (own.count("test HR@10"), of_recipe.count("test HR@10")) == (2, 2)
    assert ("validation" in own, "validation" in of_recipe) == (True, False)
