"""Timing, and running a case in a process of its own."""

import dataclasses
import os
import pathlib
import pickle
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import psutil

import movielens_fractal as mf

Figures = dict[str, float]  # "rate" is in units a second, and "seconds" is of a whole task

ROOT = pathlib.Path(__file__).parents[1]
BATCH = 65_536
_SAMPLES_PER_SECOND, _SECONDS_SAMPLED = 500, 5
_SETTLING_SECONDS = 1.5  # tf.data takes this long to find how many calls to run at once


@dataclasses.dataclass(frozen=True)
class Bench:
    """What a case runs on."""

    scratch: pathlib.Path
    fields: dict[str, Any]  # changes to `16x32_synthetic`
    seconds: float

    def expand(self, **changes: Any) -> "mf.Expansion":
        return mf.expand("16x32_synthetic", data_dir=self.scratch, **self.fields | changes)

    def changed(self, **changes: Any) -> "Bench":
        return dataclasses.replace(self, fields=self.fields | changes)

    def empty(self, name: str) -> pathlib.Path:
        shutil.rmtree(self.scratch / name, ignore_errors=True)
        (self.scratch / name).mkdir(parents=True)
        return self.scratch / name

    def sustained(self, counts: Iterable[int], serial: bool = False) -> Figures:
        """Times a stream of counts once it has settled, and notes when the first came."""
        stream = iter(counts)
        next(stream)
        found = {"first": age()}
        _drained(stream, lambda: age() > found["first"] + _SETTLING_SECONDS)
        clocks = time.perf_counter(), time.thread_time()
        total = _drained(stream, lambda: time.perf_counter() - clocks[0] > self.seconds)
        seconds = time.perf_counter() - clocks[0]
        found |= {"rate": total / seconds, "consumer": (time.thread_time() - clocks[1]) / seconds}
        return found | (self._lock_share(stream) if serial else {})

    def _lock_share(self, stream: Iterator[int]) -> Figures:
        """Has py-spy look, from outside, at how often any thread holds the interpreter lock."""
        out, spy = self.scratch / "samples.txt", pathlib.Path(sys.executable).with_name("py-spy")
        flags = f"--gil --nonblocking --format raw --rate {_SAMPLES_PER_SECOND}"
        flags += f" --duration {_SECONDS_SAMPLED}"
        words = [spy, "record", *flags.split(), "--output", out, "--pid", str(os.getpid())]
        with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as process:
            end = time.perf_counter() + _SECONDS_SAMPLED  # polling takes the lock too
            _drained(stream, lambda: time.perf_counter() > end and process.poll() is not None)
            counts = re.search(r"Samples: (\d+) Errors: (\d+)", process.communicate()[0])
        # An error is a stack that moved as it was read, so its thread had the lock.
        return (
            {"lock": sum(map(int, counts.groups())) / (_SECONDS_SAMPLED * _SAMPLES_PER_SECOND)}
            if counts
            else {}
        )


def _drained(stream: Iterator[int], enough: Callable[[], bool]) -> int:
    total = 0
    for count in stream:
        total += count
        if enough():
            break
    return total


def age() -> float:
    """Returns the seconds since this process started."""
    ticks = int(pathlib.Path("/proc/self/stat").read_text().rpartition(")")[2].split()[19])
    return time.clock_gettime(time.CLOCK_BOOTTIME) - ticks / os.sysconf("SC_CLK_TCK")


def timed(work: Callable[[], int]) -> Figures:
    start = time.perf_counter()
    count = work()
    seconds = time.perf_counter() - start
    return {"rate": count / seconds, "seconds": seconds}


def isolated(
    case: Callable[[Bench], Figures], bench: Bench, package: pathlib.Path = ROOT
) -> Figures:
    """Runs a case in a new process, on the package in a checkout."""
    order = bench.scratch / "order.pickle"
    order.write_bytes(pickle.dumps((case, bench)))
    script = (
        f"import sys; sys.path[0] = {str(package)!r}; import movielens_fractal; "
        f"sys.path[0] = {str(ROOT)!r}; from benchmarks import harness; harness.obey({str(order)!r})"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return pickle.loads(order.read_bytes())


def obey(order: str) -> None:
    case, bench = pickle.loads(pathlib.Path(order).read_bytes())
    before, figures, after = psutil.cpu_times(), case(bench), psutil.cpu_times()
    (kilobytes,) = re.findall(r"VmHWM:\s*(\d+)", pathlib.Path("/proc/self/status").read_text())
    stolen = (after.steal - before.steal) / (sum(after) - sum(before))
    found = {"memory": 1024 * int(kilobytes), "stolen": stolen} | figures
    pathlib.Path(order).write_bytes(pickle.dumps(found))
