"""What each subcommand of `movielens-fractal` does. Each returns its exit status."""

import json
import re
from argparse import Namespace
from typing import Any

from etils import epath

from movielens_fractal.cli import TYPE_BYTES, outlines, profiles, summary
from movielens_fractal.config import FIELDS, NEVER, SPLITS
from movielens_fractal.errors import Error, check_int, printable, printable_lines
from movielens_fractal.expansion.opening import Openable, open_plan
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import presets, storage
from movielens_fractal.output import formats, publish
from movielens_fractal.output import verify as verification
from movielens_fractal.output.job import Tally
from movielens_fractal.profiling import describe
from movielens_fractal.source.outlines import files as outline_files

_OF_A_SOURCE = ("source", "repeats", "carry", "item_table")  # what a named config may set


def info(arguments: Namespace) -> int:
    plan = _open(arguments.config, arguments)
    facts = summary.facts(plan)
    if arguments.json:
        print(json.dumps(facts, indent=2))
    else:
        print(summary.table(facts, plan.growth.summary(plan.source)))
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
    for what, built, wanted in (
        ("file format", file_format, given.get("file_format", file_format)),
        ("shard count", train.num_shards, given.get("num_shards", train.num_shards)),
        ("user count", train.num_examples, min(given.get("max_examples_per_split", users), users)),
    ):
        if built != wanted:
            raise Error(
                f"{builder.data_dir} holds a build whose {what} is {built}, not {wanted}; "
                "pass --overwrite to replace it, or choose another --data-dir"
            )


def export(arguments: Namespace) -> int:
    target = storage.absolute(arguments.out)
    plan = _open(arguments.config, arguments)
    job = formats.export(plan, arguments.format, arguments.split, arguments.parts, arguments.by_day)
    written = publish.export(job, target, arguments.overwrite)
    files = verification.manifest_of(target)["files"]
    kept, size = (sum(x.get(key, 0) for x in files.values()) for key in ("interactions", "bytes"))
    total = job.plan.merged_up_to(min(arguments.split, job.plan.last_split, key=SPLITS.index)).size
    print(f"{'Exported' if written else 'Already exported'}: {target} ({storage.spelled(size)})")
    print("Tell its consumer: num_users={num_users}, num_items={num_items}".format(**job.sizes))
    if kept < total:
        print(f"It holds {kept:,} of {total:,} interactions; {job.format} cannot take the others.")
    for note in job.notes({x.name: Tally(files[x.name]["records"]) for x in job.parts}):
        print(printable_lines(note))
    return 0


def verify(arguments: Namespace) -> int:
    folder = _stored(arguments)
    manifest = verification.manifest_of(folder)
    whole = f"All {len(manifest['files']):,} files in {folder}"
    try:
        plan = _open(folder, arguments)
    except Error as error:
        if _overrides(arguments) or not verification.has_checksums(manifest):
            raise
        faults, verdict = verification.damage(folder), f"{whole} agree with the manifest."
        print(f"Only sizes and checksums are checked, as the source is not at hand: {error}")
    else:
        faults, verdict = verification.differences(folder, plan), f"{whole} agree with the recipe."
    for name, fault in faults.items():
        print(printable(f"{folder / name} {fault}"))
    if not faults:
        print(verdict)
    return 1 if faults else 0


def _stored(arguments: Namespace) -> epath.Path:
    """Returns the folder that a path means, or a config's name, or the name that `build` prints."""
    name = arguments.folder
    folder = storage.absolute(name)
    if not folder.exists() and presets.is_name(name):
        return _builder(name, arguments).data_path
    family = storage.data_root(vars(arguments).get("data_dir")) / "movielens_fractal"
    if not folder.exists() and (named := family / name.removeprefix(f"{family.name}/")).is_dir():
        folder = named
    if folder.parent.name == family.name and folder.is_dir():
        versions = [x for x in storage.listed(folder) if re.fullmatch(r"\d+\.\d+\.\d+", x.name)]
        return max(versions, default=folder)
    return folder


def profile(arguments: Namespace) -> int:
    row_bytes = check_int("width", arguments.width, 1) * TYPE_BYTES[arguments.dtype]
    rows = arguments.cache_rows and arguments.cache_rows.split(",")
    plan = _open(arguments.config, arguments)
    features = None if arguments.features is None else re.findall("[^,]+", arguments.features)
    stream = arguments.batch_size, arguments.period, rows or None, arguments.shards
    sides = describe(plan, *stream, arguments.length, features)
    for side in sides.values():
        for table in side["tables"].values():
            table["bytes"] = table["rows"] * row_bytes
        for role in ("user", "item"):
            table = side["tables"][f"{role}_id"]
            side |= {f"num_{role}s": table["rows"], f"{role}_table_bytes": table["bytes"]}
    text = json.dumps(sides, indent=2) if arguments.json else profiles.in_words(sides, arguments)
    print(printable_lines(text))
    return 0


def report(arguments: Namespace) -> int:
    from movielens_fractal.report import write

    files = write.destinations(arguments.out, arguments.overwrite)
    write.write(_open(arguments.config, arguments), *files)
    print(f"Wrote {files[0]} and {files[1]}")
    return 0


def outline(arguments: Namespace) -> int:
    target = storage.absolute(arguments.out)
    if not arguments.config and "source" not in arguments:
        raise Error("name the log to outline, with --source")
    if target.exists() and not (arguments.overwrite and outline_files.holds_outline(str(target))):
        remedy = "which is no outline" if arguments.overwrite else "or pass --overwrite"
        raise Error(f"choose another --out than {target}, {remedy}")
    named = presets.resolve(arguments.config or "1x", {})
    of_source = {name: getattr(named, name) for name in _OF_A_SOURCE}
    whole = Namespace(**of_source | vars(arguments) | {"with_timestamps": True, "test_from": NEVER})
    result, left_out = _open("1x", whole).outline()
    storage.write_text(target, outline_files.laid_out(result.to_json()) + "\n")
    print(f"Wrote {target} ({storage.spelled(storage.size(target))})")
    print(printable_lines(outlines.in_words(result, left_out)))
    return 0


def _overrides(arguments: Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(arguments).items() if name in FIELDS}


def _open(config: Openable | None, arguments: Namespace) -> Plan:
    given = vars(arguments).get
    return open_plan(config, given("data_dir"), given("manual_dir"), _overrides(arguments))


def _builder(name: str | None, arguments: Namespace) -> Any:
    from movielens_fractal.movielens_fractal_dataset_builder import MovielensFractal

    root = storage.data_root(vars(arguments).get("data_dir"))
    return MovielensFractal(config=name, data_dir=root, **_overrides(arguments))
