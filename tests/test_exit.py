"""A program ends though it still holds an iterator that calls back into Python."""

import signal
import subprocess

import pytest

from tests import support

# The callbacks are slowed, so that some are sure to be under way at the end.
PROGRAM = """
import os, signal, time, tensorflow as tf, movielens_fractal as mf
from movielens_fractal.expansion import split

signal.signal(signal.SIGINT, signal.default_int_handler)
split._CHUNK, rows = 1000, split.Split.rows
split.Split.rows = lambda *arguments: time.sleep(0.2) or rows(*arguments)
data = mf.expand("demo")
users = data.as_dataset().map(lambda record: record["user_id"]).batch(4).prefetch(1000)
strategy = tf.distribute.MirroredStrategy(["CPU"])
pipelines = [data.as_dataset(), users, strategy.experimental_distribute_dataset(users)]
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


@pytest.mark.parametrize(
    ("ending", "status"),
    [("", 0), ("raise KeyError", 1), (CTRL_C, -signal.SIGINT)],
    ids=["normally", "on an exception", "on Ctrl-C"],
)
def test_a_program_that_holds_iterators_ends(ending, status):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with support.started("-c", PROGRAM + ending, **pipes) as process:
        assert process.stdout.readline() == "3\n"
        message = process.communicate(timeout=120)[1]
    assert process.returncode == status, message
    assert "Exception ignored" not in message
