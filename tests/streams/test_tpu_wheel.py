"""The package on `tensorflow-tpu`, which has no XLA for the CPU. No TPU is needed or looked for."""

import importlib.util
import os
import pathlib
import subprocess

import numpy as np
import pytest
import tensorflow as tf

import movielens_fractal as mf
from tests import support

ROOT = pathlib.Path(__file__).parents[2]

pytestmark = pytest.mark.slow

SERVICE = """
import sys
sys.modules["movielens_fractal"] = None
import tensorflow as tf
service = tf.data.experimental.service
dispatcher = service.DispatchServer()
worker = service.WorkerServer(service.WorkerConfig(dispatcher.target.partition("://")[2]))
server = tf.distribute.Server.create_local_server()
print(dispatcher.target, server.target, flush=True)
dispatcher.join()
"""

REMOTE_CLIENT = """
import sys, numpy as np, tensorflow as tf, movielens_fractal as mf
tf.config.experimental_connect_to_host(sys.argv[1].partition("://")[2])
data = mf.expand("demo")
with tf.device("/job:worker/task:0/device:CPU:0"):
    ids, label, _ = next(iter(mf.ncf.train_dataset(data, 512, epochs=None)))
try:
    mf.ncf.train_dataset(data, 512, local=True)
except mf.Error as error:
    print("remote workers" in str(error))
print(label.device, np.array_equal(data.contains(ids["user_id"], ids["item_id"]), label))
"""


@pytest.fixture(scope="module")
def on_wheel():
    """Returns the environment of a process that runs on the wheel."""
    folder = os.environ.get("MOVIELENS_FRACTAL_TEST_TPU_WHEEL")
    if not folder:
        pytest.skip("MOVIELENS_FRACTAL_TEST_TPU_WHEEL does not name an unpacked tensorflow-tpu")
    if importlib.util.find_spec("libtpu"):
        pytest.skip("libtpu is installed, and loading it would look for a cloud host")
    assert list(pathlib.Path(folder).glob("tensorflow_tpu-*.dist-info"))
    return os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(ROOT)])}


@pytest.fixture(scope="module")
def workers(on_wheel):
    with support.started("-c", SERVICE, stdout=subprocess.PIPE, env=on_wheel) as process:
        yield process.stdout.readline().split()


def test_pinned_digests_and_tfds_load(on_wheel):
    chosen = [
        "tests/streams/test_streams.py::test_pinned_digests_of_the_streams",
        "tests/builds/test_builder.py::test_one_line_load",
    ]
    printed = support.run("-m", "pytest", "-q", *chosen, env=on_wheel, cwd=ROOT).stdout
    assert "4 passed" in printed


def test_the_keras_example_learns(on_wheel):
    printed = support.run(ROOT / "examples/train_ncf.py", "demo", "--epochs=1", env=on_wheel).stdout
    assert support.hit_rates(printed)[-1] > 0.03  # chance is 0.01


def test_an_ordinary_client_of_a_data_service_on_the_wheel(tiny, workers):
    remote = tf.data.experimental.service.distribute("parallel_epochs", workers[0])
    for make in (
        lambda **form: mf.ncf.train_dataset(tiny, 512, **form),
        lambda **form: mf.ncf.eval_dataset(tiny, 32, 20, **form),
        lambda **form: tiny.as_pairs("train", 512, 1, **form),
    ):
        here, there = (list(x.as_numpy_iterator()) for x in (make(), make(xla=False).apply(remote)))
        assert len(here) > 1
        np.testing.assert_equal(there, here)
    with pytest.raises(tf.errors.OpError, match="platform Host"):
        next(iter(tiny.as_pairs("train", 512).apply(remote)))


def test_a_graph_for_remote_workers_needs_no_setting(workers):
    refused, device, right = support.run("-c", REMOTE_CLIENT, workers[1]).stdout.split()
    assert (device.split("/")[1], right, refused) == ("job:worker", "True", "True")
