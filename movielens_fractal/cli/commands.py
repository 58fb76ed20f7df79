"""What each subcommand of `movielens-fractal` does. Each returns its exit status."""

import json
from argparse import Namespace
from typing import Any

from movielens_fractal.cli import summary
from movielens_fractal.config import FIELDS
from movielens_fractal.errors import Error
from movielens_fractal.expansion.opening import Openable, open_plan
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import presets, storage
from movielens_fractal.output import formats, publish
from movielens_fractal.output import verify as verification


def info(arguments: Namespace) -> int:
    facts = summary.facts(_open(arguments.config, arguments))
    print(json.dumps(facts, indent=2) if arguments.json else summary.table(facts))
    return 0


def build(arguments: Namespace) -> int:
    import tensorflow_datasets as tfds

    given = vars(arguments)
    builder = _builder(arguments.config, arguments)
    modes = tfds.GenerateMode
    settings = tfds.download.DownloadConfig(
        download_mode=modes.REUSE_CACHE_IF_EXISTS
        if arguments.overwrite
        else modes.REUSE_DATASET_IF_EXISTS,
        **{
            name: given.get(name) for name in ("manual_dir", "num_shards", "max_examples_per_split")
        },
    )
    if reused := builder.is_prepared() and not arguments.overwrite:
        _check_same_build(builder, given)
    builder.download_and_prepare(download_config=settings, file_format=given.get("file_format"))
    size = storage.spelled(builder.info.dataset_size)
    print(f"{'Already built' if reused else 'Built'}: {builder.data_dir} ({size})")
    name = f"{builder.name}/{builder.builder_config.name}"
    load = "data_source" if builder.info.file_format.value == "array_record" else "load"
    print(f"Load it with tfds.{load}({name!r}, data_dir={str(builder.data_dir_root)!r})")
    return 0


def _check_same_build(builder: Any, given: dict[str, Any]) -> None:
    """A build is found by its config alone, so it may not be laid out as the flags ask."""
    train, users = builder.info.splits["train"], builder.info.metadata["num_users"]
    file_format = builder.info.file_format.value
    for what, found, wanted in (
        ("file format", file_format, given.get("file_format", file_format)),
        ("shard count", train.num_shards, given.get("num_shards", train.num_shards)),
        ("user count", train.num_examples, min(given.get("max_examples_per_split", users), users)),
    ):
        if found != wanted:
            raise Error(
                f"{builder.data_dir} holds a build whose {what} is {found}, not {wanted}; "
                "pass --overwrite to replace it, or choose another --data-dir"
            )


def export(arguments: Namespace) -> int:
    target = storage.absolute(arguments.out)
    job = formats.export(_open(arguments.config, arguments), arguments.format, arguments.split)
    written = publish.export(job, target, arguments.overwrite)
    files = verification.manifest_of(target)["files"].values()
    kept, size = (sum(file.get(key, 0) for file in files) for key in ("interactions", "bytes"))
    total = job.plan.through(arguments.split).size
    print(f"{'Exported' if written else 'Already exported'}: {target} ({storage.spelled(size)})")
    print("Tell its consumer: num_users={num_users}, num_items={num_items}".format(**job.sizes))
    if kept < total:
        print(f"It holds {kept:,} of {total:,} interactions; {job.format} cannot take the others.")
    if job.format in ("hstu", "sasrec") and not job.plan.config.with_timestamps:
        print("Its lines are in a random order. For time order: --keep histories --with-timestamps")
    if job.format == "hstu":
        print(
            "Its reader takes item ids for times, and so is given the target. Set "
            "hstu_encoder.enable_relative_attention_bias = False, or use --format sasrec."
        )
    return 0


def verify(arguments: Namespace) -> int:
    folder = storage.absolute(arguments.folder)
    if not folder.exists() and presets.is_name(arguments.folder):
        folder = _builder(arguments.folder, arguments).data_path
    count = len(verification.manifest_of(folder)["files"])
    faults = verification.differences(folder, _open(folder, arguments))
    for name, fault in faults.items():
        print(f"{folder / name} {fault}")
    if not faults:
        print(f"All {count:,} files in {folder} agree with the recipe.")
    return 1 if faults else 0


def report(arguments: Namespace) -> int:
    from movielens_fractal.report import write

    files = write.destinations(arguments.out, arguments.overwrite)
    write.write(_open(arguments.config, arguments), *files)
    print(f"Wrote {files[0]} and {files[1]}")
    return 0


def _overrides(arguments: Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(arguments).items() if name in FIELDS}


def _open(config: Openable, arguments: Namespace) -> Plan:
    given = vars(arguments).get
    return open_plan(config, given("data_dir"), given("manual_dir"), _overrides(arguments))


def _builder(name: str, arguments: Namespace) -> Any:
    from movielens_fractal.movielens_fractal_dataset_builder import MovielensFractal

    root = storage.data_root(vars(arguments).get("data_dir"))
    return MovielensFractal(config=name, data_dir=root, **_overrides(arguments))
