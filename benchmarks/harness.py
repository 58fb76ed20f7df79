"""Timing, and running a case in a process of its own."""

import concurrent.futures
import dataclasses
import multiprocessing
import os
import pathlib
import re
import shutil
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import psutil

import movielens_fractal as mf


class Timing(NamedTuple):
    count: int
    seconds: float
    note: str = ""

    @property
    def rate(self) -> float:
        return self.count / self.seconds


@dataclasses.dataclass(frozen=True)
class Bench:
    """What a case runs on."""

    scratch: pathlib.Path
    config: mf.Config
    seconds: float

    def expand(self, **changes: Any) -> "mf.Expansion":
        return mf.expand(self.config, data_dir=self.scratch, **changes)

    def empty(self, name: str) -> pathlib.Path:
        shutil.rmtree(self.scratch / name, ignore_errors=True)
        (self.scratch / name).mkdir(parents=True)
        return self.scratch / name

    def sustained(self, counts: Iterable[int]) -> Timing:
        """Times a stream of counts for `seconds`, from its second element on."""
        stream, total = iter(counts), 0
        next(stream)
        start = time.perf_counter()
        for count in stream:
            total += count
            if time.perf_counter() - start > self.seconds:
                break
        return Timing(total, time.perf_counter() - start)


def timed(work: Callable[[], int]) -> Timing:
    start = time.perf_counter()
    count = work()
    return Timing(count, time.perf_counter() - start)


def isolated(cores: int, case: Callable[..., Timing], *arguments: Any) -> tuple[Timing, int]:
    """Returns the result of a case in a new process on some cores, and its peak bytes."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:cores])  # inherited before any library counts cores
    try:
        with concurrent.futures.ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn")
        ) as pool:
            return pool.submit(_with_peak, case, *arguments).result()
    finally:
        os.sched_setaffinity(0, allowed)


def _with_peak(case: Callable[..., Timing], *arguments: Any) -> tuple[Timing, int]:
    before, result, after = psutil.cpu_times(), case(*arguments), psutil.cpu_times()
    stolen = after.steal - before.steal
    if (
        share := stolen / (stolen + after.user - before.user + after.system - before.system)
    ) > 0.05:
        remark = f"the host took {share:.0%} of the time"
        result = result._replace(note=", ".join(filter(None, (result.note, remark))))
    (kilobytes,) = re.findall(r"VmHWM:\s*(\d+)", pathlib.Path("/proc/self/status").read_text())
    return result, 1024 * int(kilobytes)
