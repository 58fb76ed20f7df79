"""Another program that writes one of the export formats, beside ours on as many interactions."""

import os
import pathlib
import re
import shlex
import subprocess
import time

import numpy as np

from benchmarks import product
from benchmarks.harness import Bench, Timing

SHAPE = {"rows": 4, "cols": 4}  # the public scripts hold a block row in memory, many times over


def theirs(name: str, command: str, bench: Bench, csv: pathlib.Path) -> tuple[Timing, int, int]:
    """Returns the peer's timing, how many interactions it wrote in all, and its peak bytes.

    The clock runs from the end of its first block row to the end of its last, which leaves out
    the time that it takes to start and to prepare the source.
    """
    folder, start = bench.empty("peer"), time.perf_counter()
    words = [word.format(csv=csv, out=folder, **SHAPE) for word in shlex.split(command)]
    with open(bench.scratch / f"{name}.log", "w") as log:
        process = subprocess.Popen(words, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"the {name} peer failed; see {log.name}")
    note = f"{time.perf_counter() - start:.0f} s in all"
    counts, ends = np.zeros(SHAPE["rows"], int), np.zeros(SHAPE["rows"])
    for path in folder.iterdir():
        if found := re.search(r"_(\d+)\.(npz|csv)$", path.name):
            i = int(found[1])
            counts[i] += _interactions(path)
            ends[i] = max(ends[i], path.stat().st_mtime)
    return Timing(counts[1:].sum(), ends[-1] - ends[0], note), counts.sum(), 1024 * usage.ru_maxrss


def _interactions(path: pathlib.Path) -> int:
    if path.suffix == ".npz":
        return len(np.load(path)["arr_0"])
    with open(path, "rb") as file:  # a user's line has two commas for each item
        return sum(line.count(b",") for line in file) // 2


def ours(name: str, bench: Bench, csv: pathlib.Path, interactions: int) -> Timing:
    source = bench.expand(source=csv, **SHAPE).source
    rate = interactions / (source.train.nnz + source.test.nnz) / (SHAPE["rows"] * SHAPE["cols"])
    return product.written(
        name, bench.expand(source=csv, mean_keep_rate=rate, **SHAPE)._plan, bench
    )
