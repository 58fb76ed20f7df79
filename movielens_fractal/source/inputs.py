"""The files and tables that a config names: what identifies their content, and their rows."""

import contextlib
import hashlib
import sys
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from etils import epath

from movielens_fractal.config import IN_MEMORY, TABLES, Config, each_part, is_named, values_at
from movielens_fractal.config.columns import ColumnRoles
from movielens_fractal.config.fields import Stage
from movielens_fractal.config.outline import Outline
from movielens_fractal.errors import Error, no_column, suggestion
from movielens_fractal.foundations import cache, progress, storage
from movielens_fractal.reading import archives
from movielens_fractal.reading.events import Events, Faults, IdColumn, ReadOptions
from movielens_fractal.source import download, given, listens, releases, synthetic
from movielens_fractal.source.outlines.inventing import log as invented
from movielens_fractal.source.outlines.inventing.columns import Table as InventedTable

if TYPE_CHECKING:  # Arrow is slow to import, and a warm start skips it
    from movielens_fractal.reading.joins import Join

BUILT_IN = (*releases.RELEASES, *releases.SYNTHETIC)


def are_named(config: Config) -> bool:
    return all(is_named(getattr(config, name)) for name in ("source", *TABLES))


def fingerprints(config: Config, folders: download.Folders) -> dict[str, str]:
    """Returns what identifies the content of the source and of any tables, which are all named."""
    if isinstance(config.source, Outline):
        return {"source": invented.fingerprint(config)}
    by_field = {"source": fingerprint(config.source)}
    for field in (x for x in TABLES if getattr(config, x)):
        if (table := getattr(config, field)) is not True:
            by_field[field] = fingerprint(table, field)
        elif field == "item_table" and config.source not in BUILT_IN:
            from movielens_fractal.source import movies

            by_field[field] = hashlib.sha256(movies.file_of(config.source, folders)[1]).hexdigest()
    return by_field


def fingerprint(source: str | dict[str, str], field: str = "source") -> str:
    """Returns what identifies the content of a named source, a file, or a file for each split."""
    if isinstance(source, dict):
        return cache.json_digest(each_part(fingerprint, source))
    if source in BUILT_IN and field == "source":
        return source
    try:
        return archives.fingerprint(_file(source, field))
    except storage.failures() as error:
        raise Error(f"cannot read {source}: {storage.cause(error)}") from None


def _file(name: str, field: str = "source") -> epath.Path:
    if name == IN_MEMORY:
        raise Error(
            f"the {field} was a table in memory and is not cached; pass it again as {field}="
        )
    if name == "-":
        raise Error(f"standard input {archives.NOT_A_FILE}")
    if name.startswith(("http://", "https://")):
        raise Error(f"{field} must be a file, not an address; download {name} first")
    path = storage.absolute(name)
    if not path.exists() and "*" not in name:
        neighbours = [file.name for file in path.parent.iterdir()] if path.parent.is_dir() else []
        if field != "source":
            raise Error(f"{field} {name!r} is no file.{suggestion(path.name, neighbours)}")
        near = suggestion(name, BUILT_IN) or suggestion(path.name, neighbours)
        raise Error(f"source {name!r} is neither a file nor one of {', '.join(BUILT_IN)}.{near}")
    return path


def changed(label: object) -> Error:
    """Returns the error for a file that did not stay as it was."""
    return Error(f"{label} changed or was removed while it was read; try again once it is whole")


@contextlib.contextmanager
def _watched(path: epath.Path) -> Iterator[None]:
    """Names the cause if reading fails because a file has changed, or cannot be reached.

    A file is opened several times, so each of the readers may then fail in a way of its own.
    """
    before = _stamps(path)
    try:
        yield
    except Exception as error:
        if _stamps(path) != before:
            raise changed(path) from None
        if isinstance(error, storage.failures()):
            raise Error(f"cannot read {path}: {storage.cause(error)}") from None
        raise


def _stamps(path: epath.Path) -> list[tuple[str, int, int]] | None:
    """Returns the name, size and time of each file that a path means, or None if it means none."""
    try:
        return [(name, *storage.stamp(file)) for name, file in archives.locate(path).items()]
    except storage.failures(Error):
        return None


class Inputs:
    """All that a config names, read. The tables go first, since a fault in one is found quickly."""

    def __init__(
        self, config: Config, folders: download.Folders, misread: Faults = Faults.NONE
    ) -> None:
        self._config, self._folders = config, folders
        self._options = ReadOptions(**values_at(Stage.READING, config), misread=misread)
        self.tables: list[Join | InventedTable] = []
        self._joins: list[list[Join]] = []  # of each table, all that are possible
        self.splits: np.ndarray | None = None  # of each row, if the source has its own
        if isinstance(config.source, Outline):
            self.events, tables = invented.invent(config)
            self.tables += tables
        elif config.user_table is True:
            raise Error("user_table must be a path, or a table; only an outline comes with one")
        elif isinstance(config.source, dict):
            train = self._part(config.source["train"], None)
            parts = {
                x: train if x == "train" else self._part(y, train.roles)
                for x, y in config.source.items()
            }
            self.events, self.splits = given.combined(parts, config.ordered)
        else:
            self.events = self._part(config.source, None)
        if cells := self.events.cells:
            from movielens_fractal.reading.values import attributes

            self.events.carried.update(attributes.of(cells, self.events.reading.notes, misread))
        if self._joins:
            self._join_tables()

    def _part(self, source: Any, like: ColumnRoles | None) -> Events:
        if isinstance(source, str) and source in releases.SYNTHETIC:
            self._read_tables({"user": IdColumn("user_id"), "item": IdColumn("item_id")})
            with progress.waiting(f"Generating {source}"):
                return self._generated(source)
        from movielens_fractal.reading import read

        if not isinstance(source, str):
            with progress.waiting("Reading the table"):
                return read.from_memory(source, self._options, like, self._read_tables)
        if source in releases.RELEASES:
            path = download.fetch(source, self._folders)
            print(textwrap.fill(releases.terms(source), 100), file=sys.stderr)
        else:
            path = _file(source)
        with progress.waiting(f"Reading {path.name}"), _watched(path):
            events = read.from_path(path, self._options, like, self._read_tables)
        if source in releases.RELEASES:
            events.reading.notes.clear()  # a release's columns are known, so nothing was assumed
        return events

    def _generated(self, name: str) -> Events:
        config = self._config
        if name in listens.LOGS:
            return listens.generate(name, config.carry or ())
        if config.carry:
            raise no_column(name, config.carry[0], ())
        # These depend on the order of the train rows, which the paper's split does not.
        ordered = config.with_timestamps or config.with_validation or config.test_from is not None
        return synthetic.generate(name, ordered)

    def _read_tables(self, columns: dict[str, IdColumn]) -> None:
        """`columns` has the source's column of the user, and of the item."""
        wanted = {x: role for x, role in TABLES.items() if getattr(self._config, x) is not None}
        if self._joins or not wanted:
            return
        from movielens_fractal.reading import joins, side_tables

        for field, role in wanted.items():
            table = self._table(field)
            with _watched(table) if isinstance(table, epath.Path) else contextlib.nullcontext():
                self._joins.append(side_tables.read(table, role, columns[role], self._options))
        joins.check_names(self._config.carry or (), [x[0] for x in self._joins if len(x) == 1])

    def _join_tables(self) -> None:
        from movielens_fractal.reading import joins

        ids = {"user": self.events.users.names, "item": self.events.items.names}
        chosen = [joins.only_one(possible, ids[possible[0].role]) for possible in self._joins]
        joins.check_names(self._config.carry or (), chosen)
        self.tables += chosen

    def _table(self, field: str) -> Any:
        import pyarrow as pa

        from movielens_fractal.source import movies

        table, source = getattr(self._config, field), self._config.source
        if table is not True:
            return _file(table, field) if isinstance(table, str) else table
        if isinstance(source, str) and source in listens.LOGS:
            return pa.table(listens.tracks(source))
        return movies.table(source, None, self._folders)
