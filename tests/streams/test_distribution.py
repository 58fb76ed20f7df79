"""What a TPU needs of the streams, tried on this machine's processes and logical devices."""

import json
import os
import socket
import subprocess

import pytest
import tensorflow as tf

import movielens_fractal as mf
from movielens_fractal.streams.graph.compile_mode import CompileMode
from tests import support

SERVICE = """
import sys
sys.modules["movielens_fractal"] = None
import tensorflow as tf
service = tf.data.experimental.service
one, two = service.DispatchServer(), service.DispatchServer()
addresses = (x.target.partition("://")[2] for x in (one, two, two))
workers = [service.WorkerServer(service.WorkerConfig(x)) for x in addresses]
print(one.target, two.target, flush=True)
one.join()
"""

MIRRORED = """
import numpy as np, tensorflow as tf
import movielens_fractal as mf

cpu = tf.config.list_physical_devices("CPU")[0]
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 4)
strategy = tf.distribute.MirroredStrategy(tf.config.list_logical_devices("CPU"))
data = mf.expand("demo")
step = tf.function(lambda ids, label, weight: ids["item_id"] * tf.cast(weight, tf.int32))
for local in (False, True):
    batches = strategy.distribute_datasets_from_function(
        lambda context: mf.ncf.train_dataset(data, 2**18, input_context=context, local=local)
    )
    found = [strategy.gather(strategy.run(step, batch), axis=0) for batch in batches]
    np.testing.assert_array_equal(found, [step(*x) for x in mf.ncf.train_batches(data, 2**18)])
print(strategy.num_replicas_in_sync, len(found) == -(-5 * data.num_interactions() // 2**18))
"""


@pytest.fixture(scope="module")
def services():
    """Returns the addresses of a service with one worker, and of one with two."""
    with support.started("-c", SERVICE, stdout=subprocess.PIPE) as process:
        yield process.stdout.readline().split()


@pytest.mark.slow
def test_a_data_service_that_does_not_have_the_package(tiny, services, monkeypatch):
    monkeypatch.setattr(CompileMode, "of", lambda _: CompileMode(True, 4 * 512))  # several calls
    datasets = [
        mf.ncf.train_dataset(tiny, 512, epochs=2, start_step=3),
        mf.ncf.eval_dataset(tiny, 32, 20),
        tiny.as_pairs("train", 512, shuffle_seed=1),
    ]
    assert datasets[0].cardinality() % 4  # so the last call is short
    whole = tf.data.experimental.service.distribute("parallel_epochs", services[0])
    shared = tf.data.experimental.service.distribute("distributed_epoch", services[1])

    def contents(dataset):
        return [b"".join(map(bytes, tf.nest.flatten(x))) for x in dataset.as_numpy_iterator()]

    for dataset in datasets:
        here = contents(dataset)
        assert len(here) > 1
        assert contents(dataset.apply(whole)) == here
        assert sorted(contents(dataset.apply(shared))) == sorted(here)


def test_a_data_service_says_why_it_cannot_run_a_local_stream(tiny, services):
    remote = tf.data.experimental.service.distribute("parallel_epochs", services[0])
    with pytest.raises(tf.errors.OpError, match="runs_only_in_the_process_that_made_it"):
        next(iter(mf.ncf.train_dataset(tiny, 512, local=True).apply(remote)))


@pytest.mark.slow
def test_mirrored_replicas_get_the_global_batch():
    assert support.run("-c", MIRRORED).stdout.split() == ["4", "True"]


@pytest.mark.slow
def test_compiled_steps_are_traced_once(tiny):
    @tf.function(jit_compile=True)
    def count(ids, label, weight):
        return tf.reduce_sum(weight * label)

    @tf.function(jit_compile=True)
    def score(ids, label, weight):
        metrics = [f(label, ids["item_id"]) for f in (mf.ncf.hit_rate, mf.ncf.ndcg)]
        return tf.reduce_sum(weight[:, -1] * metrics[0] * metrics[1])

    positives = sum(count(*batch) for batch in mf.ncf.train_dataset(tiny, 1000, epochs=2))
    assert positives == 2 * tiny.num_interactions()
    hits = sum(score(*batch) for batch in mf.ncf.eval_dataset(tiny, 32, 20))
    assert hits == support.dense(tiny, "test").any(axis=1).sum()
    assert [step.experimental_get_tracing_count() for step in (count, score)] == [1, 1]


WORKER = """
import numpy as np, tensorflow as tf
import movielens_fractal as mf

strategy = tf.distribute.MultiWorkerMirroredStrategy()
data = mf.expand("demo")
batches = strategy.distribute_datasets_from_function(
    lambda context: mf.ncf.train_dataset(data, 4096, input_context=context, local=True)
)
ids = strategy.gather(next(iter(batches))[0]["item_id"], axis=0)
print(np.array_equal(ids, mf.ncf.train_batches(data, 4096)[0][0]["item_id"]))
"""


@pytest.mark.slow
def test_a_chief_and_a_worker_each_make_a_local_stream():
    with socket.socket() as one, socket.socket() as two:
        cluster = {}
        for job, free in {"chief": one, "worker": two}.items():
            free.bind(("127.0.0.1", 0))
            cluster[job] = [f"127.0.0.1:{free.getsockname()[1]}"]

    def started(job):
        config = json.dumps({"cluster": cluster, "task": {"type": job, "index": 0}})
        environment = os.environ | {"TF_CONFIG": config}
        return support.started("-c", WORKER, env=environment, stdout=subprocess.PIPE)

    with started("chief") as chief, started("worker") as worker:
        assert [x.communicate(timeout=200)[0] for x in (chief, worker)] == ["True\n"] * 2


def test_a_client_of_remote_workers_is_refused_a_local_stream(tiny, monkeypatch):
    names = (f"/job:{job}/replica:0/task:0/device:CPU:0" for job in ("localhost", "worker"))
    devices = [tf.config.LogicalDevice(name, "CPU") for name in names]
    monkeypatch.setattr(tf.config, "list_logical_devices", lambda: devices)
    with pytest.raises(mf.Error, match="remote workers"):
        mf.ncf.train_dataset(tiny, 512, local=True)
