"""How many threads this process may keep busy, and how much memory it may have."""

import contextlib
import functools
import math
import os
import pathlib
from collections.abc import Iterator

import psutil

from movielens_fractal.errors import Error

VARIABLE = "MOVIELENS_FRACTAL_THREADS"


def budget() -> int:
    """Returns what the variable says, or else the cores that `taskset` and a container leave."""
    if text := os.environ.get(VARIABLE, "").strip():
        if not text.isdecimal() or not int(text):
            raise Error(f"{VARIABLE} must be a whole number of at least 1, got {text!r}")
        return int(text)
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([visible or 1, *quotas()])


@functools.cache
def quotas(root: pathlib.Path = pathlib.Path("/")) -> list[int]:
    """Returns the CPU quotas of this process's control groups, in whole cores."""
    limits = []
    for folder in _control_groups(root, "cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # versions 2 and 1
            try:
                quota, period = (int(x) for n in names for x in (folder / n).read_text().split())
            except (OSError, ValueError):  # no such file, or "max"
                continue
            if quota > 0:
                limits.append(math.ceil(quota / period))
    return limits


@functools.cache
def memory(root: pathlib.Path = pathlib.Path("/")) -> int:
    """Returns the bytes of the host's memory, or a container's limit if that is lower."""
    limits = [psutil.virtual_memory().total]
    for folder in _control_groups(root, "memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):  # versions 2 and 1
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                limits.append(int((folder / name).read_text()))
    return min(limits)


def _control_groups(root: pathlib.Path, controller: str) -> Iterator[pathlib.Path]:
    """Yields the groups' folders and all those above them, whose quotas hold too."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            group = pathlib.Path(path.lstrip("/"))
            yield from (root / "sys/fs/cgroup" / controllers / x for x in (group, *group.parents))
