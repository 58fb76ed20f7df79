"""The `movielens-fractal` command: its flags. Nothing slow is imported until they are parsed."""

import argparse
import logging
import os
import sys
import traceback
from collections.abc import Iterable, Sequence
from typing import Any

import movielens_fractal
from movielens_fractal.config import FIELDS, SPLITS, TABLES
from movielens_fractal.config.fields import Stage
from movielens_fractal.errors import Error
from movielens_fractal.foundations import presets

_PROGRAM = "movielens-fractal"
TYPE_BYTES = {"float32": 4, "bfloat16": 2, "float16": 2, "int8": 1}
_SOURCE_FLAGS = [
    "source",
    *TABLES,
    *(name for name, x in FIELDS.items() if x.stage & Stage.READING),
]
_OUTLINE_FLAGS = ["repeats", "with_timestamps", "with_ratings", "min_rating", "time_unit"]


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 1 if `verify` finds a difference, 2 for bad input, or else 70."""
    arguments = _parser().parse_args(argv)
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")  # or it announces itself
    logging.basicConfig(format="%(message)s")
    try:
        from movielens_fractal.cli import commands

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
    except Exception as error:  # Python would exit with 1, as if `verify` had found a difference
        from movielens_fractal.foundations import storage

        if isinstance(error, storage.failures()):
            print(f"{_PROGRAM}: cannot reach a file: {error}", file=sys.stderr)
            return 2
        traceback.print_exc()
        print(f"{_PROGRAM}: this failure was not expected, and may be a bug", file=sys.stderr)
        return 70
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
        _field_flags(sub.add_argument_group("source"), _SOURCE_FLAGS)
        if name == "verify":
            sub.add_argument("folder", help="a build or an export, or the config name of a build")
        elif name == "outline":
            sub.add_argument("config", nargs="?", help="a config's name, for its source")
            _field_flags(sub.add_argument_group("what to measure"), _OUTLINE_FLAGS)
        else:
            recipe = "" if name == "build" else ", or a recipe file or its folder"
            names = f"{', '.join(presets.presets())}, a factor such as 100x, any MxN{recipe}"
            names += f" (default: {presets.DEFAULT})"
            sub.add_argument("config", nargs="?", help=names)
            others = [field for field in FIELDS if field not in _SOURCE_FLAGS]
            _field_flags(sub.add_argument_group("expansion"), others)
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
    export.add_argument(
        "--format", required=True, choices=("mlperf", "hstu", "sasrec", "dlrm_v4", "parquet")
    )
    export.add_argument("--out", required=True, metavar="DIR", help="an empty or new folder")
    export.add_argument(
        "--split",
        choices=SPLITS[1:],
        default="test",
        help="what its consumer is tested on; later splits are left out (default: %(default)s)",
    )
    export.add_argument(
        "--parts", type=int, metavar="N", help="Parquet files in each split (default: by size)"
    )
    export.add_argument(
        "--by-day", action="store_true", help="Parquet in time order, in a folder for each day"
    )
    export.add_argument("--overwrite", action="store_true", help="replace an earlier export")

    command("verify", "check every file of a build or an export against its recipe, or checksums")

    profile = command("profile", "measure what the stream does to each embedding table")
    for name, default, text in (
        ("batch-size", 65536, "events in a batch"),
        ("shards", 64, "into how many parts a table is cut"),
        ("width", 128, "numbers in a row of an embedding table"),
    ):
        text += " (default: %(default)s)"
        profile.add_argument(f"--{name}", type=int, default=default, metavar="N", help=text)
    profile.add_argument(
        "--dtype", choices=TYPE_BYTES, default="float32", help="their type (default: %(default)s)"
    )
    profile.add_argument(
        "--period",
        type=float,
        metavar="SECONDS",
        help="in time order, as in 3600 (default: shuffled)",
    )
    profile.add_argument(
        "--cache-rows",
        metavar="N,N",
        help="as in 50k,500k (default: 0.1%%, 1%% and 10%% of a table's rows)",
    )
    profile.add_argument(
        "--length", type=int, metavar="N", help="events in a history (default: no histories)"
    )
    profile.add_argument(
        "--features", metavar="NAME,NAME", help="the columns that the model takes (default: all)"
    )
    profile.add_argument("--json", action="store_true", help="print JSON")

    report = command("report", "measure an expansion, and write an HTML page and JSON")
    report.add_argument(
        "--out", default="report.html", metavar="FILE", help="(default: %(default)s)"
    )
    report.add_argument("--overwrite", action="store_true", help="replace an earlier report")

    outline = command("outline", "write a few kilobytes of totals, from which to invent a like log")
    outline.add_argument(
        "--out", default="outline.json", metavar="FILE", help="(default: %(default)s)"
    )
    outline.add_argument("--overwrite", action="store_true", help="replace an earlier outline")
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


def _field_flags(group: argparse._ActionsContainer, names: Iterable[str]) -> None:
    """Adds the flags of some fields of `Config`."""
    for name in names:
        field = FIELDS[name]
        options: dict[str, Any] = {"type": field.parse, "choices": field.choices}
        if field.default is False:
            options = {"action": "store_true"}
        _flag(group, name, field.metavar, field.help.replace("%", "%%"), **options)
