"""Checks stored files against what their recipe gives.

Content is compared, not bytes, so another version of zlib or Arrow raises no false alarm.
"""

import collections
import hashlib
import json
from collections.abc import Iterable
from typing import Any

from etils import epath

from movielens_fractal.errors import Error
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import parallel, progress, storage
from movielens_fractal.foundations.arrays import Arrays
from movielens_fractal.output import formats, publish
from movielens_fractal.output.formats import tfds_shards
from movielens_fractal.output.job import MANIFEST, MANIFEST_VERSION, Job, Part, Tally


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
    for name, text in job.indexes(tallies).items():
        if name not in faults and (folder / name).read_bytes() != text.encode():
            faults[name] = "differs from what the recipe gives"
    if job.format == "tfds" and not _lists_shards(folder / publish.TFDS_INFO, job):
        faults.setdefault(publish.TFDS_INFO, "does not list the shards as they are")
    if job.identity != manifest["identity"]:
        faults[MANIFEST] = "was not written for this recipe"
    return faults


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
            if len(column):
                hashes[f"{name} {column.dtype}"].update(column.data)
    return {name: digest.digest() for name, digest in hashes.items()}


def _lists_shards(info: epath.Path, job: Job) -> bool:
    expected = {
        split: [stop - start for start, stop in tfds_shards.bounds(job.options["records"], count)]
        for split, count in job.options["num_shards"].items()
    }
    try:
        splits = json.loads(info.read_bytes())["splits"]
        return expected == {s["name"]: list(map(int, s["shardLengths"])) for s in splits}
    except (OSError, ValueError, KeyError, TypeError):
        return False
