"""The titles and genres that come with MovieLens' ratings, in any of its three forms."""

import contextlib
import csv
import io
import posixpath
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from etils import epath

from movielens_fractal.config import IN_MEMORY, label_of, parts_of
from movielens_fractal.errors import Error
from movielens_fractal.foundations import storage
from movielens_fractal.source import download, releases

Movie = tuple[str, str, list[str]]  # its id, its title and its genres

_NAMES = ("movies.csv", "movies.dat", "u.item")
_NO_GENRE = ("", "(no genres listed)", "unknown")
_FLAGS_OF_100K = (
    "unknown Action Adventure Animation Children's Comedy Crime Documentary Drama Fantasy "
    "Film-Noir Horror Musical Mystery Romance Sci-Fi Thriller War Western"
)


def table(source: Any, item_ids: np.ndarray | None, folders: download.Folders) -> pa.Table:
    """Returns a row for each of `item_ids`, with nulls for one that the file lacks; or all."""
    file = file_of(source, folders)
    try:
        known = {id: (title, genres) for id, title, genres in _movies(*file)}
    except (ValueError, KeyError, csv.Error) as error:
        raise Error(f"{file[0]} is not as MovieLens has it: {error!r}") from None
    item_ids = np.array(list(known)) if item_ids is None else item_ids
    titles, genres = zip(*(known.get(str(x), (None, None)) for x in item_ids), strict=True)
    named = [x and [genre for genre in x if genre not in _NO_GENRE] for x in genres]
    columns = (
        item_ids.tolist(),
        pa.array(titles, pa.string()),
        pa.array(named, pa.list_(pa.string())),
    )
    return pa.table(list(columns), ["item_id", "title", "genres"])


def file_of(source: Any, folders: download.Folders) -> tuple[str, bytes]:
    """Returns the name and the content of a source's file of movies."""
    if file := _find(parts_of(source).get("train", source), folders):
        return file
    raise Error(
        f"{label_of(source)} comes with no {', '.join(_NAMES[:-1])} or {_NAMES[-1]}. "
        "Pass a table of your own as item_table=."
    )


def _find(source: Any, folders: download.Folders) -> tuple[str, bytes] | None:
    """Looks in the source's archive or folder, or beside its file."""
    if not isinstance(source, str) or source in (IN_MEMORY, *releases.SYNTHETIC):
        return None
    is_release = source in releases.RELEASES
    path = download.fetch(source, folders) if is_release else storage.absolute(source)
    if path.is_dir():
        return _among(storage.within(path))
    if not path.exists():
        return None
    with (
        storage.reading(path) as local,
        contextlib.suppress(zipfile.BadZipFile),
        zipfile.ZipFile(local) as archive,
    ):
        names = (x for x in archive.namelist() if posixpath.basename(x) in _NAMES)
        return next(((posixpath.basename(x), archive.read(x)) for x in names), None)
    return _among(iter(storage.listed(path.parent)))


def _among(paths: Iterator[epath.Path]) -> tuple[str, bytes] | None:
    return next(((x.name, x.read_bytes()) for x in paths if x.name in _NAMES), None)


def _movies(name: str, content: bytes) -> Iterator[Movie]:
    try:
        text = content.decode("utf-8-sig")
    except UnicodeDecodeError:  # as in ml-100k and ml-1m
        text = content.decode("latin-1")
    if name == "movies.csv":
        for row in csv.DictReader(io.StringIO(text, newline=""), restval=""):
            yield row["movieId"], row["title"], row["genres"].split("|")
        return
    for line in filter(None, text.replace("\r", "").split("\n")):
        if name == "movies.dat":
            id, rest = line.split("::", 1)
            title, genres = rest.rsplit("::", 1)
            yield id, title, genres.split("|")
        else:
            id, title, _, _, _, *flags = line.split("|")
            pairs = zip(_FLAGS_OF_100K.split(), flags, strict=True)
            yield id, title, [genre for genre, flag in pairs if flag == "1"]
