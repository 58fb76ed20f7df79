"""What each subcommand of `movielens-fractal` does. Each returns its exit status."""

import json
from argparse import Namespace
from typing import Any

from movielens_fractal.config import FIELDS, to_json
from movielens_fractal.errors import Error
from movielens_fractal.expansion.opening import Openable, open_plan
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import presets, storage
from movielens_fractal.output import formats, publish
from movielens_fractal.output import verify as verification
from movielens_fractal.output.formats import tfds_shards


def info(arguments: Namespace) -> int:
    plan = _open(arguments.config, arguments)
    source, train = plan.source, plan.splits["train"]
    facts: dict[str, Any] = {
        "config": to_json(plan.config),
        "num_users": train.num_users,
        "num_items": train.num_items,
        "num_interactions": {name: split.size for name, split in plan.splits.items()},
        "id_type": train.dtype.name,
        "estimated_bytes": sum(tfds_shards.size(s, 0, s.num_users) for s in plan.splits.values()),
        "source": {
            "digest": source.digest,
            "num_users": train.height,
            "num_items": train.width,
            "num_interactions": {"train": source.train.nnz, "test": source.test.nnz},
            **source.reading.to_json(),
        },
    }
    print(json.dumps(facts, indent=2) if arguments.json else _table(facts))
    return 0


def _table(facts: dict[str, Any]) -> str:
    def counts(of: dict[str, Any]) -> list[tuple[str, str]]:
        numbers = {"users": of["num_users"], "items": of["num_items"], **of["num_interactions"]}
        return [(f"  {name}", f"{number:,}") for name, number in numbers.items()]

    config, source = facts["config"], facts["source"]
    lines = [
        ("Expansion", "{rows}x{cols}, seed {seed}, shuffle {shuffle}".format(**config)),
        ("  keeps", config.get("keep", "interactions")),
        *counts(facts),
        ("  ids", facts["id_type"]),
        ("  on disk", f"about {storage.spelled(facts['estimated_bytes'])} as TFRecords"),
        ("Source", config["source"]),
        ("  rows read", f"{source['rows']:,}"),
        *((f"  {role}", f"from {column}") for role, column in source["columns"].items()),
        *(("  time unit", source[name]) for name in source if name == "time_unit"),
        *(("  dropped", f"{count:,} {why}") for why, count in source["dropped"].items()),
        *(("  note", note) for note in source["notes"]),
        *counts(source),
    ]
    return "\n".join(f"{name:<13}{value}" for name, value in lines)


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
    job = formats.export(_open(arguments.config, arguments), arguments.format)
    written = publish.export(job, target, arguments.overwrite)
    files = verification.manifest_of(target)["files"].values()
    kept, size = (sum(file.get(key, 0) for file in files) for key in ("interactions", "bytes"))
    total = sum(split.size for split in job.plan.splits.values())
    print(f"{'Exported' if written else 'Already exported'}: {target} ({storage.spelled(size)})")
    if kept < total:
        print(f"It holds {kept:,} of {total:,} interactions; {job.format} cannot take the others.")
    if job.format in ("hstu", "sasrec") and not job.plan.config.with_timestamps:
        print("Its lines are in a random order. For time order: --keep histories --with-timestamps")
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
