"""Another program that writes one of the export formats, beside ours on as many interactions."""

import os
import pathlib
import re
import shlex
import subprocess
import time

import numpy as np

from benchmarks import stored
from benchmarks.harness import Bench, Figures

SHAPE = {"rows": 4, "cols": 4}  # the public scripts hold a block row in memory, many times over


def beside(bench: Bench, name: str, command: str) -> Figures:
    """Returns the peer's figures, and then ours.

    The clock runs from the end of its first block row to the end of its last, which leaves out
    the time that it takes to start and to prepare the source.
    """
    csv = stored.ratings_file(bench)
    folder, start = bench.empty("peer"), time.perf_counter()
    words = [word.format(csv=csv, out=folder, **SHAPE) for word in shlex.split(command)]
    with open(bench.scratch / f"{name}.log", "w") as log:
        process = subprocess.Popen(words, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"the {name} peer failed; see {log.name}")
    seconds = time.perf_counter() - start
    counts, ends = np.zeros(SHAPE["rows"], int), np.zeros(SHAPE["rows"])
    for path in folder.iterdir():
        if found := re.search(r"_(\d+)\.(npz|csv)$", path.name):
            i = int(found[1])
            counts[i] += _interactions(path)
            ends[i] = max(ends[i], path.stat().st_mtime)
    rate, ours = counts[1:].sum() / (ends[-1] - ends[0]), _ours(name, bench, csv, counts.sum())
    theirs = {"rate": rate, "seconds": seconds, "memory": 1024 * usage.ru_maxrss}
    return theirs | {"ours": ours["rate"], "ratio": ours["rate"] / rate}


def _interactions(path: pathlib.Path) -> int:
    if path.suffix == ".npz":
        return len(np.load(path)["arr_0"])
    with open(path, "rb") as file:  # a user's line has two commas for each item
        return sum(line.count(b",") for line in file) // 2


def _ours(name: str, bench: Bench, csv: pathlib.Path, interactions: int) -> Figures:
    source = bench.expand(source=csv, **SHAPE).source
    rate = interactions / (source.train.nnz + source.test.nnz) / (SHAPE["rows"] * SHAPE["cols"])
    return stored.written(name, bench.expand(source=csv, mean_keep_rate=rate, **SHAPE)._plan, bench)
