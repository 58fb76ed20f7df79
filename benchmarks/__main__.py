"""Measures each path, its baselines and the machine, in rounds. Linux only."""

import argparse
import json
import os
import pathlib
import tempfile
from functools import partial

from benchmarks import peers, product, stored, tables
from benchmarks.cases import CASES
from benchmarks.harness import ROOT, Bench, isolated


def parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add, cases = parser.add_argument, {"nargs": "*", "choices": CASES, "metavar": "CASE"}
    add("--only", default=[*CASES], help=", ".join(CASES), **cases)
    add("--rounds", type=int, default=3)
    add("--seconds", type=float, default=2, help="for which a stream is timed")
    add("--write", action="store_true", help="put the tables in the two pages that have them")
    add("--source", choices=("synthetic-20m", "synthetic-small"), default="synthetic-20m")
    add("--config", type=json.loads, default={}, help="changes, as in '{\"cols\": 160}'")
    add("--scratch", type=pathlib.Path, help="a folder to keep the cache in; it needs 30 GB")
    add("--against", type=pathlib.Path, metavar="DIR", help="another checkout of this package")
    add("--compared", default=["users", "ncf"], help="the cases to run on it too", **cases)
    add(
        "--peer",
        nargs=2,
        action="append",
        default=[],
        metavar=("FORMAT", "COMMAND"),
        help="a program that expands {csv} by {rows} and {cols} into {out}, as mlperf or hstu",
    )
    flags = parser.parse_args()
    if flags.write and (
        set(CASES) - set(flags.only) or flags.config or flags.source != "synthetic-20m"
    ):
        parser.error(
            "the page is of one whole run, so --write takes no --only, --config or --source"
        )
    if any("tpu" in name for name in flags.only) and product.TPU_WHEEL not in os.environ:
        parser.error(f"the cases on tensorflow-tpu need {product.TPU_WHEEL}; see docs/testing.md")
    return flags


def one_round(flags: argparse.Namespace, bench: Bench) -> tables.Round:
    runs = []
    for name, case in CASES.items():
        if name in flags.only:
            runs.append((name, case.run, ROOT))
            if flags.against and name in flags.compared:
                runs.append((f"{name} there", case.run, flags.against.resolve()))
    runs += [(f"peer {x}", partial(peers.beside, name=x, command=y), ROOT) for x, y in flags.peer]
    found = {}
    for name, run, package in runs:
        found[name] = isolated(run, bench, package)
        print(
            f"{name:20}",
            *(f"{key} {x:.3g}" for key, x in found[name].items()),
            sep="  ",
            flush=True,
        )
    return found


def main() -> None:
    flags = parse_flags()
    os.environ.update(TF_CPP_MIN_LOG_LEVEL="3", TF_ENABLE_ONEDNN_OPTS="0", TQDM_DISABLE="1")
    with tempfile.TemporaryDirectory() as temporary:
        scratch = (flags.scratch or pathlib.Path(temporary)).resolve()
        scratch.mkdir(parents=True, exist_ok=True)
        bench = Bench(scratch, {"source": flags.source} | flags.config, flags.seconds)
        isolated(product.warm_up, bench)
        if flags.peer or {"prepare_csv", "prepare_jsonl"} & set(flags.only):
            isolated(stored.write_ratings, bench)
        if {"outline", "invent", "invent_log"} & set(flags.only):
            isolated(stored.write_outlines, bench)
        if flags.against:
            isolated(product.warm_up, bench, flags.against.resolve())
        rounds = [one_round(flags, bench) for _ in range(flags.rounds)]
    found = tables.tables(rounds)
    print("", *(text for text in found.values() if text.count("\n") != 2), found["run"], sep="\n")
    for page in ("docs/performance.md", "benchmarks/README.md") if flags.write else ():
        tables.write(ROOT / page, found)


if __name__ == "__main__":
    main()
