"""A program ends though it still holds an iterator that calls back into Python."""

import signal
import subprocess

import pytest

from tests import support

# The callbacks are slowed, so that some are sure to be under way at the end.
PROGRAM = """
import atexit, gc, os, signal, time, tensorflow as tf, movielens_fractal as mf
from movielens_fractal.expansion.listing import chunking, split

theirs = iter(tf.data.Dataset.range(3))
atexit.register(lambda: print(*map(int, theirs)))  # this runs after what we register
signal.signal(signal.SIGINT, signal.default_int_handler)
chunking._CHUNK, rows = 1000, split.Split.rows
split.Split.rows = lambda *arguments: time.sleep(0.2) or rows(*arguments)
data = mf.expand("demo")
users = data.as_dataset().map(lambda record: record["user_id"]).batch(4).prefetch(1000)
strategy = tf.distribute.MirroredStrategy(["CPU"])
pipelines = [data.as_dataset(), users, strategy.experimental_distribute_dataset(users)]
local = mf.ncf.train_dataset(data, 4096, epochs=None, local=True)
pipelines += [tf.data.Dataset.range(1).flat_map(lambda _: local).prefetch(10**4)]
held = [iter(pipeline) for pipeline in pipelines]
print(len([next(iterator) for iterator in held]), flush=True)
"""

# TensorFlow's `next` can swallow an interrupt that falls in its own Python code, with any data set.
# So this one comes from the first callback of a new iterator, for which `next` must be waiting.
CTRL_C = """
def interrupted(self, start, stop):
    if start == 0:
        os.kill(os.getpid(), signal.SIGINT)
    return records(self, start, stop)

records, split.Split.records = split.Split.records, interrupted
next(iter(data.as_dataset()))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ending", "status"),
    [("gc.freeze()", 0), ("raise KeyError", 1), (CTRL_C, -signal.SIGINT)],
    ids=["normally, with frozen objects", "on an exception", "on Ctrl-C"],
)
def test_a_program_that_holds_iterators_ends_and_its_own_go_on(ending, status):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with support.started("-c", PROGRAM + ending, **pipes) as process:
        assert process.stdout.readline() == "4\n"
        printed, message = process.communicate(timeout=120)
    assert process.returncode == status, message
    assert "Exception ignored" not in message
    assert "Python is exiting" not in message
    assert printed == "0 1 2\n"


def test_a_live_numpy_iterator_ends_in_silence():
    made = "import movielens_fractal as mf; data = mf.expand('demo')"
    code = f"{made}; held = iter(mf.ncf.train_batches(data, 4096, epochs=None)); next(held)"
    assert "Exception ignored" not in support.run("-c", code).stderr
