"""Checks stored files against what their recipe gives.

Content is compared, not bytes, so another version of zlib or Arrow raises no false alarm. Somebody
who has no source can compare the bytes with the manifest's checksums.
"""

import collections
import hashlib
import json
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from etils import epath

from movielens_fractal.errors import Error
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import parallel, progress, storage
from movielens_fractal.foundations.arrays import Arrays
from movielens_fractal.output import formats, publish
from movielens_fractal.output.formats import tfds_shards
from movielens_fractal.output.job import MANIFEST, MANIFEST_VERSION, RECIPE, Job, Part, Tally


def manifest_of(folder: epath.Path) -> dict[str, Any]:
    """Returns the manifest of a finished build or export."""
    if (manifest := publish.read_manifest(folder / MANIFEST)) is None:
        raise Error(f"{folder} holds no finished build or export: it has no usable {MANIFEST}")
    if manifest["manifest_version"] != MANIFEST_VERSION:
        raise Error(f"{folder} was written by a later release; upgrade movielens_fractal")
    return manifest


def differences(folder: epath.Path, plan: Plan) -> dict[str, str]:
    """Returns what is wrong with each file that is not as the recipe says."""
    manifest = manifest_of(folder)
    job = formats.job(plan, manifest["format"], manifest["options"])
    faults = {name: "is missing" for name in manifest["files"] if not (folder / name).exists()}
    tallies = {}
    with progress.bar("Verifying", len(job.parts), "files") as bar:
        results = parallel.ordered_map(lambda part: _check(folder / part.name, part), job.parts)
        for part, (tally, fault) in zip(job.parts, results, strict=True):
            tallies[part.name] = tally
            if fault:
                faults.setdefault(part.name, fault)
            bar.update()
    indexes = job.indexes(tallies)
    for name, text in indexes.items():
        if not (folder / name).exists() or _lines(folder / name) != text.encode():
            faults.setdefault(name, "differs from what the recipe gives")
    faults |= _strays(folder, job.format, {*tallies, *indexes})
    described = _described_by_tfds(folder, job, tallies) if job.format == "tfds" else {}
    faults = {name: fault for name, fault in described.items() if fault} | faults
    if not {*tallies, *indexes, *described, RECIPE} <= manifest["files"].keys():
        faults[MANIFEST] = "does not list all the files"
    if job.identity != manifest["identity"]:
        faults[MANIFEST] = "was not written for this recipe"
    return faults


def has_checksums(manifest: dict[str, Any]) -> bool:
    """False for the manifests of earlier releases."""
    return any(isinstance(x, dict) and "crc32" in x for x in manifest["files"].values())


def damage(folder: epath.Path) -> dict[str, str]:
    """Returns what is wrong with each file that lacks the manifest's size and checksum."""
    manifest = manifest_of(folder)
    files = manifest["files"]

    def fault(name: str) -> str | None:
        path, stated = folder / name, files[name] if isinstance(files[name], dict) else {}
        if not (publish.is_inside(name) and path.exists()):
            return "is missing"
        if (size := storage.size(path)) != stated.get("bytes"):
            return f"has {size} bytes, where the manifest says {stated.get('bytes')}"
        return None if storage.crc32(path) == stated.get("crc32") else "has the wrong checksum"

    faults = {}
    with progress.bar("Verifying checksums", len(files), "files") as bar:
        for name, its_fault in zip(files, parallel.ordered_map(fault, files), strict=True):
            if its_fault:
                faults[name] = its_fault
            bar.update()
    return faults | _strays(folder, manifest["format"], set(filter(publish.is_inside, files)))


def _lines(path: epath.Path) -> bytes:
    """Earlier releases wrote text with the platform's line ends."""
    return path.read_bytes().replace(b"\r\n", b"\n")


def _check(path: epath.Path, part: Part) -> tuple[Tally, str | None]:
    tallies: list[Tally] = []
    expected = _digests(part.content(tallies))
    try:
        with storage.reading(path) as local:
            same = _digests(part.container.read(local)) == expected
        fault = None if same else "differs from what the recipe gives"
    except Exception as error:  # each file type has its own kinds for damage
        fault = f"cannot be read: {error}"
    return Tally.total(tallies), fault


def _digests(pieces: Iterable[Arrays]) -> dict[str, bytes]:
    hashes: dict[str, Any] = collections.defaultdict(hashlib.sha256)
    for piece in pieces:
        for name, column in piece.items():
            for k, leaf in enumerate(_leaves(column)):
                if len(leaf):
                    hashes[f"{name} {k} {leaf.dtype}"].update(leaf.data)
    return {name: digest.digest() for name, digest in hashes.items()}


def _leaves(column: Any) -> Iterator[np.ndarray]:
    """Yields vectors that fix a column, and that do not depend on how it is cut into pieces."""
    if isinstance(column, np.ndarray):
        yield column
        return
    yield np.asarray(column.is_null())
    column = column.drop_null()
    if pa.types.is_string(column.type):
        yield np.asarray(pc.binary_length(column))
        yield np.frombuffer("".join(column.to_pylist()).encode(), np.uint8)
    elif pa.types.is_list(column.type):
        yield np.asarray(pc.list_value_length(column))
        yield from _leaves(column.flatten())
    else:
        yield np.asarray(column)


def _strays(folder: epath.Path, format_name: str, names: set[str]) -> dict[str, str]:
    """Returns the faults of other files in a folder of parts, which its readers would take."""
    inners, strays = publish.folders_of(names), []
    for inner in sorted(inners):
        for path in storage.listed(folder / inner):
            name = f"{inner}/{path.name}"
            is_ours = name in names or name in inners or formats.is_derived(format_name, name)
            if not (is_ours or path.name.startswith((".", "_"))):
                strays.append(name)
    return dict.fromkeys(strays, "is no part of it, and would be read as one")


def _described_by_tfds(folder: epath.Path, job: Job, tallies: dict[str, Tally]) -> dict[str, str]:
    """Returns what is wrong with each of TFDS's own files, if anything."""
    train = job.plan.splits["train"]
    types = {"user_id": train.shape.dtype, "item_ids": train.shape.dtype}
    types |= {x.in_records: np.dtype(x.dtype) for x in train.schema}
    lengths = {
        split: [stop - start for start, stop in tfds_shards.bounds(job.options["records"], count)]
        for split, count in job.options["num_shards"].items()
    }

    def lists_shards(info: Any) -> bool:
        return lengths == {x["name"]: list(map(int, x["shardLengths"])) for x in info["splits"]}

    def has_types(features: Any) -> bool:
        described = features["featuresDict"]["features"]
        return types == {name: x["tensor"]["dtype"] for name, x in described.items()}

    def has_sizes(metadata: Any) -> bool:
        recipe = json.loads((folder / RECIPE).read_bytes())  # as it was, wherever the source is now
        return bool(metadata == tfds_shards.metadata(job, tallies) | {"recipe": recipe})

    checks = {
        publish.TFDS_INFO: (lists_shards, "does not list the shards as they are"),
        "features.json": (has_types, "does not describe the records as they are"),
        "metadata.json": (has_sizes, "differs from what the recipe gives"),
    }
    return {x: "" if _holds(folder / x, test) else fault for x, (test, fault) in checks.items()}


def _holds(path: epath.Path, test: Callable[[Any], bool]) -> bool:
    try:
        return test(json.loads(path.read_bytes()))
    except storage.failures(ValueError, KeyError, TypeError, AttributeError):
        return False
