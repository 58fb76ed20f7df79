"""Hosts with many cores, a container's quota, and forked workers."""

import os
import threading
import time
import types

import psutil
import pytest

import movielens_fractal as mf
from movielens_fractal.foundations import host, parallel
from tests import support


def write_control_groups(root, groups, files):
    texts = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{x}": files[x] for x in files}
    for name, text in texts.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text + "\n")


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, [3]),
        ("0::/pod/job", {"pod/cpu.max": "400000 100000", "pod/job/cpu.max": "max 100000"}, [4]),
        (
            "2:memory:/x\n1:cpu,cpuacct:/docker/1f",
            {"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            [1],
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, []),
    ],
)
def test_a_containers_quota_is_found(tmp_path, groups, files, expected):
    write_control_groups(tmp_path, groups, files)
    assert host.quotas(tmp_path) == expected


@pytest.mark.parametrize(
    ("groups", "files", "gigabytes"),
    [
        ("0::/pod/job", {"pod/memory.max": str(64 << 30), "pod/job/memory.max": "max"}, 64),
        ("1:cpu:/\n2:memory:/x", {"memory/x/memory.limit_in_bytes": str(8 << 30)}, 8),
        ("2:memory:/", {"memory/memory.limit_in_bytes": str(2**63 - 4096)}, 1024),
    ],
)
def test_work_ahead_grows_with_the_memory(monkeypatch, tmp_path, groups, files, gigabytes):
    write_control_groups(tmp_path, groups, files)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(total=1 << 40))
    assert host.memory(tmp_path) == gigabytes << 30
    monkeypatch.setattr(host, "memory", lambda: gigabytes << 30)
    monkeypatch.setenv(host.VARIABLE, "224")
    assert parallel.at_once() == {8: 24, 64: 64, 1024: 224}[gigabytes]


def test_the_variable_comes_before_the_quota_and_the_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(224), raising=False)
    monkeypatch.setattr(host, "quotas", lambda: [8])
    monkeypatch.delenv(host.VARIABLE, raising=False)
    assert host.budget() == 8
    monkeypatch.setenv(host.VARIABLE, "12")
    assert host.budget() == 12
    monkeypatch.setenv(host.VARIABLE, "0")
    with pytest.raises(mf.Error, match="MOVIELENS_FRACTAL_THREADS must be a whole number"):
        host.budget()


@pytest.mark.parametrize("budget", [1, 3])
def test_nested_work_stays_within_the_budget(monkeypatch, budget):
    monkeypatch.setenv(host.VARIABLE, str(budget))
    threads = set()

    def inner(number):
        threads.add(threading.get_ident())
        time.sleep(0.001)
        return number

    found = parallel.ordered_map(lambda n: sum(parallel.ordered_map(inner, range(n))), range(20))
    assert list(found) == [sum(range(n)) for n in range(20)]
    assert len(threads - {threading.get_ident()}) <= (budget if budget > 1 else 0)


LARGE_HOST = """
import os, re, sys, threading
os.environ.pop("MOVIELENS_FRACTAL_THREADS", None)
os.sched_getaffinity = lambda _: range(224)
import movielens_fractal as mf
from movielens_fractal import cli
from movielens_fractal.foundations import host
host.quotas, host.memory = list, lambda: 24 << 30

for _ in mf.ncf.train_batches("demo", 2**20, epochs=None)[:100]:
    pass
words = ["export", "demo", "--rows=96", "--cols=64", "--format=hstu", "--out", sys.argv[1]]
assert cli.main(words) == 0
print(threading.active_count(), *re.findall(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read()))
"""


@pytest.mark.skipif("sys.platform != 'linux'", reason="it reads /proc")
def test_224_cores_cost_few_threads_and_little_memory(tmp_path):
    threads, kilobytes = map(int, support.run("-c", LARGE_HOST, tmp_path).stdout.split()[-2:])
    assert 2 < threads < 64
    assert kilobytes < 1_100_000  # a full-size source adds 0.4 GB


FORKS = """
import os, signal, threading, time
import numba, numpy as np
from numba.core import event
import movielens_fractal as mf
from movielens_fractal.foundations import kernel_cache

def in_child(work):
    if not (child := os.fork()):
        signal.alarm(60)
        work()
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)

data = mf.expand("demo_sequences")
kinds = [
    mf.ncf.train_batches(data, 2**16),
    mf.ncf.eval_batches(data, 64),
    mf.sequences.train_batches(data, 64),
    mf.sequences.eval_batches(data, 64),
    mf.sequences.event_batches(data, 2**14, 5, period=86_400, num_negatives=1),
]

def with_no_compiler():
    kernel_cache.KernelCache.load_overload = lambda *_: os._exit(3)
    for batches in kinds:
        list(batches)

in_child(with_no_compiler)

next(started := iter(kinds[0]))
in_child(lambda: np.testing.assert_equal(list(started), list(kinds[0][1:])))

class Slow(event.Listener):
    def on_start(self, _):
        compiling.set()
        time.sleep(0.3)

    def on_end(self, _):
        pass

compiling = threading.Event()
event.register("numba:compile", Slow())
threading.Thread(target=numba.njit(lambda: 1)).start()
compiling.wait()
in_child(numba.njit(lambda: 2))
"""


def test_a_fork_inherits_the_kernels_and_never_hangs():
    assert support.run("-c", FORKS).stdout.split() == ["0", "0", "0"]
