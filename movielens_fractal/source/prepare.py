"""From a config's `source` to a `Source`, through the cache.

The cache holds three kinds of entry. `source-<digest>` is a split matrix under the digest of its
content, and `times-<digest>` its timestamps, where they were asked for.
`input-<digest>` is under the digest of a file's bytes and the reading options, and says
which source they gave. So a changed file is never served stale, and a recipe finds its source
without the file.
"""

import dataclasses
import logging
import sys
import textwrap
from typing import Any

import numpy as np
from etils import epath

from movielens_fractal.config import (
    IN_MEMORY,
    Config,
    each_part,
    is_named,
    label_of,
    matrix_digest,
    to_json,
    values_at,
)
from movielens_fractal.config.columns import ColumnRoles, on_top_of
from movielens_fractal.config.fields import Stage
from movielens_fractal.errors import Error, suggestion
from movielens_fractal.foundations import cache, progress, storage
from movielens_fractal.foundations.arrays import Arrays
from movielens_fractal.reading import archives
from movielens_fractal.reading.events import Events, Reading, ReadOptions
from movielens_fractal.source import (
    binarize,
    download,
    given,
    matrix,
    releases,
    synthetic,
    time_units,
)
from movielens_fractal.source.matrix import Source

_log = logging.getLogger(__name__)

BUILT_IN = (*releases.RELEASES, *synthetic.OUTLINES)
_READER = 4  # raise this when a file comes to be read otherwise, and it is read again


@dataclasses.dataclass(frozen=True)
class Workspace:
    """TFDS's data directory, where sources are downloaded and cached."""

    root: epath.Path
    folders: download.Folders

    @classmethod
    def at(
        cls,
        data_dir: storage.PathLike | None = None,
        manual_dir: storage.PathLike | None = None,
        download_dir: storage.PathLike | None = None,
    ) -> "Workspace":
        root = storage.data_root(data_dir)
        return cls(root, download.Folders.under(root, manual_dir, download_dir))

    @property
    def cache(self) -> cache.Cache:
        return cache.Cache(self.root)


def prepare(config: Config, workspace: Workspace) -> Source:
    """Returns the source of a config."""
    try:
        return _prepare(config, workspace)
    except Error as error:
        if config.columns:
            error.args = (on_top_of(config.columns, str(error)),)
        raise


def _prepare(config: Config, workspace: Workspace) -> Source:
    if not is_named(config.source):
        return _store(*_read(config, workspace), config, workspace)

    name = input_name(content := fingerprint(config.source), config)
    if source := _recall(name, config, workspace):
        return source
    with workspace.cache.lock(name):
        if source := _recall(name, config, workspace):
            return source
        events, splits = _read(config, workspace)
        if fingerprint(config.source) != content:
            label = label_of(config.source)
            raise Error(f"{label} changed while it was read; try again once it is whole")
        source = _store(events, splits, config, workspace)
        entry = [source.digest, source.times_digest, source.reading.to_json()]
        workspace.cache.save(name, {"entry": cache.pack(entry)})
        return source


def recall(
    digest: str, times_digest: str | None, reading: Reading, seed: int, workspace: Workspace
) -> Source | None:
    """Returns the cached source with these digests, if there is one."""
    stored: Arrays = {}
    for name in entries(digest, times_digest):
        if (found := workspace.cache.load(name)) is None:
            return None
        stored |= found
    return matrix.assemble(stored, digest, times_digest, reading, seed)


def entries(digest: str, times_digest: str | None) -> list[str]:
    """Returns the names in the cache of what makes up a source."""
    return [f"source-{digest}", *([f"times-{times_digest}"] if times_digest else [])]


def fingerprint(source: str | dict[str, str]) -> str:
    """Returns what identifies the content of a named source, a file, or a file for each split."""
    if isinstance(source, dict):
        return cache.json_digest(each_part(fingerprint, source))
    if source in BUILT_IN:
        return source
    try:
        return archives.fingerprint(_file(source))
    except OSError as error:
        raise Error(f"cannot read {source}: {error.strerror or error}") from None


def config_digest(config: Config, workspace: Workspace) -> str:
    """Returns a digest of a config in which sources count by their content, not their path."""
    fields = to_json(config)
    if is_named(config.source):
        fields["source"] = fingerprint(config.source)
    else:
        source = prepare(config, workspace)
        fields["source"] = source.digest + (source.times_digest or "")
    if isinstance(config.reduced, str):
        fields["reduced"] = fingerprint(config.reduced)
    elif config.reduced is not None:
        fields["reduced"] = matrix_digest(config.reduced)
    # Builds are found by this digest, so a field that is added later must leave it as it is.
    return cache.json_digest({name: value for name, value in fields.items() if value is not None})


def _file(source: str) -> epath.Path:
    if source == IN_MEMORY:
        raise Error("the source was a table in memory and is not cached; pass it again as source=")
    if source == "-":
        raise Error(f"standard input {archives.NOT_A_FILE}")
    if source.startswith(("http://", "https://")):
        raise Error(f"source must be a file, not an address; download {source} first")
    path = storage.absolute(source)
    if not path.exists() and "*" not in source:
        neighbours = [file.name for file in path.parent.iterdir()] if path.parent.is_dir() else []
        near = suggestion(source, BUILT_IN) or suggestion(path.name, neighbours)
        raise Error(f"source {source!r} is neither a file nor one of {', '.join(BUILT_IN)}.{near}")
    return path


def _options(config: Config) -> ReadOptions:
    return ReadOptions(**values_at(Stage.READING, config))


def input_name(content: str, config: Config) -> str:
    """Returns the name in the cache of what a file gives under a config."""
    fields = values_at(Stage.READING | Stage.SOURCE, config) | {"source": content}
    return f"input-{cache.json_digest([_READER, fields])}"


def _recall(name: str, config: Config, workspace: Workspace) -> Source | None:
    if (found := workspace.cache.load(name)) is None:
        return None
    digest, times_digest, reading = cache.unpack(found["entry"])
    return recall(digest, times_digest, Reading(**reading), config.seed, workspace)


def _read(config: Config, workspace: Workspace) -> tuple[Events, np.ndarray | None]:
    """Returns the rows, and the split of each if the source has its own."""
    if not isinstance(config.source, dict):
        return _read_part(config.source, config, workspace), None
    train = _read_part(config.source["train"], config, workspace)
    return given.combined(
        {
            name: train if name == "train" else _read_part(part, config, workspace, train.layout)
            for name, part in config.source.items()
        },
        config.ordered,
    )


def _read_part(
    source: Any, config: Config, workspace: Workspace, like: ColumnRoles | None = None
) -> Events:
    if isinstance(source, str) and source in synthetic.OUTLINES:
        # These depend on the order of the train rows, which the paper's split does not.
        ordered = config.with_timestamps or config.with_validation or config.test_from is not None
        with progress.waiting(f"Generating {source}"):
            return synthetic.generate(source, ordered)
    from movielens_fractal.reading import read  # Arrow is slow to import, and a warm start skips it

    if not isinstance(source, str):
        with progress.waiting("Reading the table"):
            return read.from_memory(source, _options(config), like)
    if source in releases.RELEASES:
        path = download.fetch(source, workspace.folders)
        print(textwrap.fill(releases.terms(source), 100), file=sys.stderr)
    else:
        path = _file(source)
    with progress.waiting(f"Reading {path.name}"):
        events = read.from_path(path, _options(config), like)
    if source in releases.RELEASES:
        events.reading.notes.clear()  # a release's layout is known, so nothing was assumed
    return events


def announce(source: Source, config: Config) -> None:
    """Logs what was guessed and dropped. A wrong guess must not hide behind the cache."""
    label = label_of(config.source)
    if label not in BUILT_IN:
        dropped = [f"dropped {n:,} {why}" for why, n in source.reading.dropped.items() if n]
        for note in (*source.reading.notes, *dropped):
            _log.warning("%s: %s", label, note)


def _store(
    events: Events, splits: np.ndarray | None, config: Config, workspace: Workspace
) -> Source:
    label = label_of(config.source)
    with progress.waiting(f"Splitting {label}"):
        stored = binarize.binarize(events, config, label, splits)
    if config.columns:
        events.reading.notes[:] = [on_top_of(config.columns, x) for x in events.reading.notes]
    times = {}
    if "times" in stored:
        times["times"], events.reading.time_unit = time_units.as_integers(
            stored.pop("times"), events.time_unit
        )
    digest, times_digest = cache.digest(stored), cache.digest(times) if times else None
    for name, arrays in zip(entries(digest, times_digest), (stored, times), strict=False):
        workspace.cache.get(name, arrays.copy)
    return matrix.assemble(stored | times, digest, times_digest, events.reading, config.seed)
