"""Carries out a job so that, whenever it is cut off, its folder is either whole or not loadable.

Parts are written to a hidden folder in the target, named after the job. When all are there, the
files that mark earlier data as whole go first, and the new ones come last.
"""

import contextlib
import errno
import json
import logging
import os
import pathlib
import posixpath
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from etils import epath

from movielens_fractal.config import Config, label_of
from movielens_fractal.config.outline import is_outline
from movielens_fractal.errors import Error
from movielens_fractal.foundations import storage
from movielens_fractal.output import formats, staging
from movielens_fractal.output.job import MANIFEST, MANIFEST_VERSION, RECIPE, Job, Part
from movielens_fractal.source import inputs

_log = logging.getLogger(__name__)

TFDS_INFO = "dataset_info.json"
_REPLACED = "replaced.json"  # the earlier manifest, until its files are gone

Writer = Callable[[Job, epath.Path, list[Part]], None]
Describer = Callable[[epath.Path, Mapping[str, staging.Receipt]], list[str]]


def read_manifest(path: epath.Path) -> dict[str, Any] | None:
    """Returns a manifest of ours, or None if the file is absent or something else."""
    try:
        manifest = json.loads(path.read_bytes())
        known = {"manifest_version", "identity", "format", "options", "files"} <= manifest.keys()
    except storage.failures(ValueError, AttributeError):
        return None
    return manifest if known and isinstance(manifest["files"], dict) else None


def is_inside(name: str) -> bool:
    """Tells whether a name in a manifest stays within its folder."""
    return not os.path.isabs(name) and ".." not in name


def folders_of(names: Iterable[str]) -> set[str]:
    """Returns the folders that hold these files of a manifest, and the folders above those."""
    parents = (parent for name in names for parent in pathlib.PurePosixPath(name).parents)
    return set(map(str, parents)) - {"."}


def export(job: Job, target: epath.Path, overwrite: bool) -> bool:
    """Writes an export. Returns False if that very export is there already."""
    with claim(target):
        if not overwrite:
            if _holds(target, job):
                return False
            _check_empty(target, job.identity)
        run(job, target)
    return True


def _holds(target: epath.Path, job: Job) -> bool:
    earlier = read_manifest(target / MANIFEST)
    if earlier is None or earlier["identity"] != job.identity:
        return False
    return {part.name for part in job.parts} <= earlier["files"].keys() and all(
        (target / name).exists() and receipt.get("bytes") in (None, storage.size(target / name))
        for name, receipt in earlier["files"].items()
    )


def _check_empty(target: epath.Path, identity: str) -> None:
    """Raises if the folder has visible files, unless this job was cut off as it moved them in."""
    visible = sorted(path.name for path in target.iterdir() if not path.name.startswith("."))
    visible = [name for name in visible if name != "lost+found"]
    if visible and not (_staging(target, identity) / MANIFEST).exists():
        raise Error(
            f"{target} is not empty: it holds {visible[0]}. Choose another folder, or pass "
            "--overwrite to replace an earlier export and files of the same names."
        )


@contextlib.contextmanager
def claim(target: epath.Path) -> Iterator[None]:
    """Makes the folder, keeps other processes out of it, and explains a failed write."""
    try:
        target.mkdir(parents=True, exist_ok=True)
        with storage.locked(target / ".lock"):
            yield
    except storage.failures() as error:
        full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = ". Make room and run the same command; finished files are kept." if full else ""
        raise Error(f"cannot write to {target}: {storage.cause(error)}{remedy}") from error


def run(
    job: Job,
    target: epath.Path,
    write: Writer = staging.write_here,
    describe: Describer = lambda folder, receipts: [],
) -> None:
    """Writes what is missing of a job, and moves it all into a folder that `claim` holds.

    `describe` may add files to the staging folder, and returns their names.
    """
    folder = _staging(target, job.identity)
    folder.mkdir(parents=True, exist_ok=True)
    for path in list(folder.iterdir()):
        if path.name.startswith(storage.TEMPORARY):
            path.unlink()
    missing = [part for part in job.parts if not staging.receipt(folder, part)]
    _check_room(target, sum(part.size for part in missing))
    _warn_of_real_people(job.plan.config)
    write(job, folder, missing)

    receipts = {}
    for part in job.parts:
        if (receipt := staging.receipt(folder, part)) is None:
            raise Error(f"{part.name} was not written; run the same command to continue")
        receipts[part.name] = receipt
    texts = job.indexes(staging.tallies(receipts))
    texts[RECIPE] = job.plan.recipe.dumps()
    for name, text in texts.items():
        storage.write_text(staging.path_of(folder, name), text)
    names = [*receipts, *texts, *describe(folder, receipts)]
    manifest = {
        "manifest_version": MANIFEST_VERSION,
        "identity": job.identity,
        "format": job.format,
        "options": job.options,
        **job.sizes,
        "files": {
            name: receipts[name]._asdict() if name in receipts else _measured(folder, name)
            for name in names
        },
    }
    storage.write_text(folder / MANIFEST, json.dumps(manifest, indent=1) + "\n")
    for inner in {posixpath.dirname(name) for name in receipts if (target / name).parent.exists()}:
        for path in list(storage.listed(target / inner)):
            if formats.is_derived(job.format, f"{inner}/{path.name}"):
                path.unlink()
    _swap(folder, target, sorted([*names, MANIFEST], key=lambda name: name == TFDS_INFO))


def _measured(folder: epath.Path, name: str) -> dict[str, Any]:
    path = staging.path_of(folder, name)
    return {"bytes": storage.size(path), "crc32": storage.crc32(path)}


def _staging(target: epath.Path, identity: str) -> epath.Path:
    return target / f"{staging.PREFIX}{identity[:16]}"


def _warn_of_real_people(config: Config) -> None:
    """New ids make an expansion look invented, and files get passed on."""
    if label_of(config.source) not in inputs.BUILT_IN and not is_outline(config.source):
        _log.warning(
            "these files are not anonymous: they hold the real histories of the people in %s, "
            "under other ids. To hand a workload to others, see `movielens-fractal outline`.",
            label_of(config.source),
        )


def _check_room(target: epath.Path, size: int) -> None:
    if storage.is_local(target) and size > (free := shutil.disk_usage(target).free):
        raise Error(
            f"{target} has {storage.spelled(free)} free, and this needs about "
            f"{storage.spelled(size)}. Make room, choose another disk, or stream with no storage."
        )


def _swap(folder: epath.Path, target: epath.Path, names: list[str]) -> None:
    if TFDS_INFO in names:
        (target / TFDS_INFO).unlink(missing_ok=True)
    if read_manifest(target / MANIFEST):
        (target / MANIFEST).replace(folder / _REPLACED)
    earlier = list(filter(is_inside, (read_manifest(folder / _REPLACED) or {"files": []})["files"]))
    for name in reversed(earlier):
        (target / name).unlink(missing_ok=True)
    for inner in sorted(folders_of(earlier) - folders_of(names), reverse=True):
        with contextlib.suppress(*storage.failures()):  # it holds something of the user's
            (target / inner).rmdir()
    for inner in sorted(folders_of(names)):
        (target / inner).mkdir(exist_ok=True)
    for name in names:
        staging.path_of(folder, name).replace(target / name)
    for path in list(target.iterdir()):
        if path.name.startswith(staging.PREFIX):
            path.rmtree()
