"""From a config's `source` to a `Source`, through the cache.

The cache holds three kinds of entry. `source-<digest>` is a split matrix under the digest of its
content, and `times-<digest>` and `columns-<digest>` what else of it was asked for.
`input-<digest>` is under the digest of a file's bytes and the reading options, and says
which source they gave. So a changed file is never served stale, and a recipe finds its source
without the file.
"""

import dataclasses
import logging
from collections.abc import Callable

from etils import epath

from movielens_fractal.config import (
    TABLES,
    Config,
    label_of,
    matrix_digest,
    to_json,
    values_at,
)
from movielens_fractal.config.columns import on_top_of
from movielens_fractal.config.fields import Stage
from movielens_fractal.errors import Error, printable
from movielens_fractal.foundations import cache, progress, storage
from movielens_fractal.foundations.arrays import Arrays
from movielens_fractal.reading.events import Faults, Reading
from movielens_fractal.source import binarize, download, inputs, matrix
from movielens_fractal.source.inputs import Inputs
from movielens_fractal.source.matrix import Digests, Source
from movielens_fractal.source.outlines import files

_log = logging.getLogger(__name__)

_READER = 8  # raise this when a file comes to be read otherwise, and it is read again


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
        return _prepare(files.inlined(config), workspace)
    except Error as error:
        if config.columns:
            error.args = (on_top_of(config.columns, str(error)),)
        raise


def misread(config: Config, workspace: Workspace, faults: Faults) -> Source:
    """Returns a source with the faults of reading that an old recipe may have been made with."""
    return _store(Inputs(config, workspace.folders, faults), config, workspace)


def _prepare(config: Config, workspace: Workspace) -> Source:
    if not inputs.are_named(config):
        return _store(Inputs(config, workspace.folders), config, workspace)

    content = inputs.fingerprints(config, workspace.folders)
    name = input_name(content, config)
    if source := _recall(name, config, workspace):
        return source
    with workspace.cache.lock(name):
        if source := _recall(name, config, workspace):
            return source
        read = Inputs(config, workspace.folders)
        try:
            is_unchanged = inputs.fingerprints(config, workspace.folders) == content
        except Error:
            is_unchanged = False
        if not is_unchanged:
            raise inputs.changed(label_of(config.source))
        source = _store(read, config, workspace)
        entry = [*source.digests, source.reading.to_json()]
        workspace.cache.save(name, {"entry": cache.pack(entry)})
        return source


def recall(digests: Digests, reading: Reading, seed: int, workspace: Workspace) -> Source | None:
    """Returns the cached source with these digests, if there is one."""

    def load() -> Arrays:
        loaded = [workspace.cache.load(name) for name in entries(digests).values()]
        if None in loaded:
            raise LookupError
        return {name: x for arrays in loaded if arrays for name, x in arrays.items()}

    try:
        return _assembled(load, digests, reading, seed, workspace)
    except LookupError:
        return None


def _assembled(
    stored: Callable[[], Arrays],
    digests: Digests,
    reading: Reading,
    seed: int,
    workspace: Workspace,
) -> Source:
    """A source with timestamps is large, and split alike for every seed, so processes share it."""
    name, events = f"splits-{cache.json_digest(digests)}", reading.rows if digests.timestamps else 0
    arrays = workspace.cache.shared(name, events, lambda: matrix.by_split(stored(), seed))
    return matrix.assemble(arrays, digests, reading)


def entries(digests: Digests) -> dict[str, str]:
    """Returns the name in the cache of what is behind each digest."""
    named = zip(digests._fields, ("source", "times", "columns"), digests, strict=True)
    return {kind: f"{prefix}-{digest}" for kind, prefix, digest in named if digest}


def config_digest(config: Config, workspace: Workspace) -> str:
    """Returns a digest of a config in which sources count by their content, not their path."""
    config = files.inlined(config)
    fields = to_json(config)
    if inputs.are_named(config):
        fields |= inputs.fingerprints(config, workspace.folders)
    else:
        fields |= dict.fromkeys(TABLES)
        fields["source"] = "".join(filter(None, prepare(config, workspace).digests))
    if isinstance(config.reduced, str):
        fields["reduced"] = inputs.fingerprint(config.reduced)
    elif config.reduced is not None:
        fields["reduced"] = matrix_digest(config.reduced)
    # Builds are found by this digest, so a field that is added later must leave it as it is.
    return cache.json_digest({name: value for name, value in fields.items() if value is not None})


def input_name(content: dict[str, str], config: Config) -> str:
    """Returns the name in the cache of what a file gives under a config."""
    fields = values_at(Stage.READING | Stage.SOURCE, config) | content
    return f"input-{cache.json_digest([_READER, fields])}"


def _recall(name: str, config: Config, workspace: Workspace) -> Source | None:
    if (arrays := workspace.cache.load(name)) is None:
        return None
    *digests, reading = cache.unpack(arrays["entry"])
    return recall(Digests(*digests), Reading(**reading), config.seed, workspace)


def announce(source: Source, config: Config) -> None:
    """Logs what was guessed and dropped. A wrong guess must not hide behind the cache."""
    label = label_of(config.source)
    dropped = [f"dropped {n:,} {why}" for why, n in source.reading.dropped.items() if n]
    for note in (*source.reading.notes, *dropped):
        if label not in inputs.BUILT_IN or note.startswith(tuple(TABLES)):
            _log.warning("%s: %s", printable(label), printable(note))


def _store(read: Inputs, config: Config, workspace: Workspace) -> Source:
    label, events, reading = label_of(config.source), read.events, read.events.reading
    guess = Reading() if label in inputs.BUILT_IN else reading
    with progress.waiting(f"Splitting {label}"), guess.showing_guess(config.columns):
        stored = binarize.binarize(events, config, label, read.splits)
    del events, read.events  # the rows as they were read take as much room again
    for table in read.tables:
        columns, notes = table.aligned(matrix.unpack_ids(stored["source"][f"{table.role}_ids"]))
        matrix.add_table(stored, table.role, columns)
        reading.notes += notes
    if config.columns:
        reading.notes[:] = [on_top_of(config.columns, x) for x in reading.notes]
    digests = matrix.digests_of(stored)
    for kind, name in entries(digests).items():
        workspace.cache.get(name, stored[kind].copy)
    arrays = {name: x for of_kind in stored.values() for name, x in of_kind.items()}
    return _assembled(arrays.copy, digests, reading, config.seed, workspace)
