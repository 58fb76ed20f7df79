"""The `movielens-fractal` command: its flags. Nothing slow is imported until they are parsed."""

import argparse
import logging
import os
import sys
from collections.abc import Sequence
from typing import Any

import movielens_fractal
from movielens_fractal.config import KEEPS, SHUFFLES
from movielens_fractal.errors import Error
from movielens_fractal.foundations import presets

_PROGRAM = "movielens-fractal"


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 1 if `verify` finds a difference, and 2 for bad input."""
    arguments = _parser().parse_args(argv)
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")  # or it announces itself
    logging.basicConfig(format="%(message)s")
    from movielens_fractal.cli import commands

    try:
        status: int = getattr(commands, arguments.command)(arguments)
        sys.stdout.flush()
    except Error as error:
        print(f"{_PROGRAM}: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(f"\n{_PROGRAM}: interrupted; the same command continues", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return status


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        _PROGRAM, description="Grow MovieLens, or any interaction file, to billions of rows."
    )
    parser.add_argument("--version", action="version", version=movielens_fractal.__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        _flag(
            sub,
            "data_dir",
            "DIR",
            "TFDS's data directory (default: $TFDS_DATA_DIR or ~/tensorflow_datasets)",
        )
        _flag(sub, "manual_dir", "DIR", "where to look for a MovieLens archive before downloading")
        _reading_flags(sub.add_argument_group("source"))
        if name == "verify":
            sub.add_argument("folder", help="a build or an export, or the config name of a build")
        else:
            recipe = "" if name == "build" else ", or a recipe file or its folder"
            names = f"{', '.join(presets.presets())}, any MxN{recipe} (default: %(default)s)"
            sub.add_argument("config", nargs="?", default=presets.DEFAULT, help=names)
            _expansion_flags(sub.add_argument_group("expansion"))
        return sub

    info = command("info", "show exact counts, the size on disk, and how the source was read")
    info.add_argument("--json", action="store_true", help="print JSON")

    build = command("build", "build a TFDS data set, or continue one that was cut off")
    _flag(
        build,
        "file_format",
        None,
        "(default: tfrecord)",
        choices=("tfrecord", "array_record", "parquet"),
    )
    _flag(build, "num_shards", "N", "files in each split (default: by size)", type=int)
    _flag(build, "max_examples_per_split", "N", "store only the first N users", type=int)
    build.add_argument("--overwrite", action="store_true", help="replace an earlier build")

    export = command("export", "write the files that another trainer reads")
    export.add_argument("--format", required=True, choices=("mlperf", "hstu", "sasrec", "parquet"))
    export.add_argument("--out", required=True, metavar="DIR", help="an empty or new folder")
    export.add_argument("--overwrite", action="store_true", help="replace an earlier export")

    command("verify", "check every file of a build or an export against its recipe")

    report = command("report", "measure an expansion, and write an HTML page and JSON")
    report.add_argument(
        "--out", default="report.html", metavar="FILE", help="(default: %(default)s)"
    )
    report.add_argument("--overwrite", action="store_true", help="replace an earlier report")
    return parser


def _flag(
    group: argparse._ActionsContainer, name: str, metavar: str | None, text: str, **options: Any
) -> None:
    """Adds --some-name, and --some_name as `tfds build` spells it. Absent, it sets nothing."""
    if metavar:
        options["metavar"] = metavar
    options |= {"dest": name, "default": argparse.SUPPRESS}
    group.add_argument(f"--{name.replace('_', '-')}", help=text, **options)
    if "_" in name:
        group.add_argument(f"--{name}", help=argparse.SUPPRESS, **options)


def _reading_flags(group: argparse._ActionsContainer) -> None:
    _flag(group, "source", "NAME|PATH", "a MovieLens release, a synthetic source, or your file")
    _flag(group, "columns", "ROLES", "as in item,user,rating or user=uid,item=sku")
    _flag(group, "date_format", "FORMAT", "as in '%%d/%%m/%%Y'")
    _flag(group, "encoding", "NAME", "as in cp1251")
    _flag(group, "drop_missing", None, "drop rows with no user, item or time", action="store_true")
    _flag(group, "quotes", "true|false", 'whether a " encloses a field', type=boolean)


def _expansion_flags(group: argparse._ActionsContainer) -> None:
    _flag(group, "rows", "M", "times the source's users", type=int)
    _flag(group, "cols", "N", "times the source's items", type=int)
    _flag(group, "seed", "N", "decides what each block keeps and how it is shuffled", type=int)
    _flag(group, "shuffle", None, "how each block is permuted", choices=SHUFFLES)
    _flag(group, "mean_keep_rate", "RATE", "share of the source in a block, or none", type=rate)
    _flag(group, "block_rate", "RATE", "share of the blocks that are not empty", type=float)
    _flag(group, "with_ratings", None, "carry each rating to its copies", action="store_true")
    _flag(group, "keep", None, "what a block keeps or drops whole", choices=KEEPS)
    _flag(group, "with_timestamps", None, "carry each time to its copies", action="store_true")
    _flag(group, "min_rating", "X", "drop source rows with a lower rating", type=float)
    _flag(group, "reduced", "NAME|PATH", "a source to use in place of the reduced matrix")


def boolean(text: str) -> bool:
    return bool(("false", "true").index(text.lower()))


def rate(text: str) -> float | None:
    """argparse names this function in its message about a bad value."""
    return None if text.lower() == "none" else float(text)
