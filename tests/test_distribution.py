"""What a TPU needs of the streams, tried on this machine's processes and logical devices."""

import subprocess

import numpy as np
import tensorflow as tf

import movielens_fractal as mf
from tests import support

SERVICE = """
import sys
sys.modules["movielens_fractal"] = None
import tensorflow as tf
service = tf.data.experimental.service
dispatcher = service.DispatchServer()
worker = service.WorkerServer(service.WorkerConfig(dispatcher.target.partition("://")[2]))
print(dispatcher.target, flush=True)
dispatcher.join()
"""

MIRRORED = """
import numpy as np, tensorflow as tf
import movielens_fractal as mf

cpu = tf.config.list_physical_devices("CPU")[0]
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 4)
strategy = tf.distribute.MirroredStrategy(tf.config.list_logical_devices("CPU"))
data = mf.expand("demo")
batches = strategy.distribute_datasets_from_function(
    lambda context: mf.ncf.train_dataset(data, 2**18, input_context=context)
)
step = tf.function(lambda ids, label, weight: ids["item_id"] * tf.cast(weight, tf.int32))
found = [strategy.gather(strategy.run(step, batch), axis=0) for batch in batches]
np.testing.assert_array_equal(found, [step(*x) for x in mf.ncf.train_dataset(data, 2**18)])
print(strategy.num_replicas_in_sync, len(found) == -(-5 * data.num_interactions() // 2**18))
"""


def test_a_data_service_that_does_not_have_the_package(tiny):
    datasets = [
        mf.ncf.train_dataset(tiny, 512, epochs=2, start_step=3),
        mf.ncf.eval_dataset(tiny, 32, 20),
        tiny.as_pairs("train", 512, shuffle_seed=1),
    ]
    with support.started("-c", SERVICE, stdout=subprocess.PIPE) as service:
        remote = tf.data.experimental.service.distribute(
            "parallel_epochs", service.stdout.readline().strip()
        )
        for dataset in datasets:
            here, there = (list(x.as_numpy_iterator()) for x in (dataset, dataset.apply(remote)))
            assert len(here) > 1
            np.testing.assert_equal(there, here)


def test_mirrored_replicas_get_the_global_batch():
    assert support.run("-c", MIRRORED).stdout.split() == ["4", "True"]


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
