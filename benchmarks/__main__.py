"""Measures each path, its baselines and the machine, each in a new process. Linux only.

A line gives millions a second: of interactions, of rows for the NCF stream and its baselines,
and of bytes or words for the machine's limits.
"""

import argparse
import dataclasses
import os
import pathlib
import tempfile

import movielens_fractal as mf
from benchmarks import baselines, peers, product
from benchmarks.harness import Bench, Timing, isolated
from movielens_fractal.foundations import parallel, presets

RATIOS = {
    "users": ("scipy_plain", "scipy_tuned"),
    "ncf": ("pair_tfrecords", "batched_tfrecords", "numpy_shuffle"),
    "build": ("peer mlperf", "peer hstu"),
    "ours mlperf": ("peer mlperf",),
    "ours hstu": ("peer hstu",),
}


def parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    names = ["prepare", *baselines.CASES, *product.CASES]
    parser.add_argument(
        "--only", nargs="*", choices=names, default=names, metavar="CASE", help=", ".join(names)
    )
    parser.add_argument("--shapes", nargs="+", default=["4x16", "16x32", "32x160"], metavar="MxN")
    parser.add_argument("--cores", nargs="+", type=int, default=sorted({1, parallel.cores()}))
    parser.add_argument(
        "--source", choices=("synthetic-20m", "synthetic-small"), default="synthetic-20m"
    )
    parser.add_argument("--shuffle", default="uniform")
    parser.add_argument("--block-rate", type=float, default=1)
    parser.add_argument("--seconds", type=float, default=5, help="for which a stream is timed")
    parser.add_argument(
        "--scratch", type=pathlib.Path, help="a folder to keep the cache in; it needs 12 GB"
    )
    parser.add_argument(
        "--peer",
        nargs=2,
        action="append",
        default=[],
        metavar=("FORMAT", "COMMAND"),
        help="a program that expands {csv} by {rows} and {cols} into {out}, as mlperf or hstu",
    )
    return parser.parse_args()


class Table:
    """Prints each result as it comes, with its ratio to the baselines that came before it."""

    def __init__(self, cores: int) -> None:
        self.cores, self.rates = cores, dict[str, float]()

    def add(self, name: str, size: str, timing: Timing, peak: int) -> None:
        self.rates[name] = timing.rate
        known = [other for other in RATIOS.get(name, ()) if other in self.rates]
        notes = [timing.note, *(f"{timing.rate / self.rates[x]:.3g} x {x}" for x in known)]
        figures = f"{timing.rate / 1e6:9.2f}M/s {peak / 1e9:5.2f} GB"
        print(
            f"{name:28}{size:10}{self.cores} core(s){figures}  {', '.join(filter(None, notes))}",
            flush=True,
        )


def measure(flags: argparse.Namespace, bench: Bench, cores: int) -> None:
    table = Table(cores)
    if "prepare" in flags.only:
        for share in (0.1, 1):
            timing, peak = isolated(
                cores, product.prepare, bench, product.ratings_csv(bench, share)
            )
            table.add("prepare", f"{timing.count / 1e6:.3g}M rows", timing, peak)
    for name, case in baselines.CASES.items():
        if name in flags.only:
            table.add(name, "", *isolated(cores, case, bench))
    for name, command in flags.peer if cores == max(flags.cores) else ():
        csv = product.ratings_csv(bench)
        timing, count, peak = peers.theirs(name, command, bench, csv)
        table.add(f"peer {name}", f"{count / 1e6:.0f}M", timing, peak)
        table.add(
            f"ours {name}",
            f"{count / 1e6:.0f}M",
            *isolated(cores, peers.ours, name, bench, csv, count),
        )
    for shape in flags.shapes:
        rows, cols = map(int, shape.split("x"))
        shaped = dataclasses.replace(
            bench, config=dataclasses.replace(bench.config, rows=rows, cols=cols)
        )
        shaped.expand()  # so that no case pays for the SVD
        for name, case in product.CASES.items():
            if name in flags.only:
                table.add(name, shape, *isolated(cores, case, shaped))


def main() -> None:
    flags = parse_flags()
    os.environ.update(TF_CPP_MIN_LOG_LEVEL="3", TF_ENABLE_ONEDNN_OPTS="0", TQDM_DISABLE="1")
    changes = {"source": flags.source, "shuffle": flags.shuffle, "block_rate": flags.block_rate}
    config: mf.Config = presets.resolve("16x32_synthetic", changes)
    with tempfile.TemporaryDirectory() as temporary:
        bench = Bench((flags.scratch or pathlib.Path(temporary)).resolve(), config, flags.seconds)
        bench.expand().users(0, 1)  # fills the caches of the source and of the compiler
        for cores in flags.cores:
            measure(flags, bench, cores)


if __name__ == "__main__":
    main()
