"""Finding the ratings in a folder or an archive, and unpacking them to plain local files."""

import bz2
import contextlib
import gzip
import lzma
import os
import pathlib
import posixpath
import re
import tempfile
import urllib.parse
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

from etils import epath

from movielens_fractal.errors import Error
from movielens_fractal.foundations import cache, storage
from movielens_fractal.reading.limits import check_limits

_MOVIELENS_NAMES = ("ratings.csv", "ratings.dat", "u.data")
_TABLES = (".csv", ".tsv", ".dat", ".data", ".txt", ".inter", ".parquet")
_RARER_TABLES = (".jsonl", ".ndjson", ".json", ".feather", ".arrow", ".npz", ".mtx")
# As Spark, Hive, Dask, Beam, Arrow, DuckDB and Hugging Face name them.
_PART = re.compile(
    r"part[-._]?\d.*|\d+\.part|\d{6}_\d.*|data_\d+\..*|.*-\d{5}-of-\d{5}.*|.{32}-\d+\..*"
)
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
_SPLIT_WORDS = re.compile(r"(?<![a-z])(train(ing)?|test(ing)?|val(id(ation)?)?|dev|eval)(?![a-z])")

NOT_A_FILE = "can be read only once, and a source is read twice. Save it to a file, and name that."
NAME_ONE = (
    "Name one of them, or those of one table with a pattern such as 'folder/week_*.csv'. For a "
    "published split, pass source={'train': FILE, 'test': FILE}."
)


class File(NamedTuple):
    path: pathlib.Path
    label: str  # its name in messages
    keys: dict[str, str]  # the columns that its folders stand for, as in day=2020-01-31/
    alone: bool = False  # whether only its header can show that it is of one table with the others


def locate(path: epath.Path) -> dict[str, epath.Path]:
    """Returns the file that a path means, or the parts of a table, by their names inside it."""
    if path.is_dir():
        names = [file.relative_to(path).as_posix() for file in _walk(path, 2)]
        found = {name: path / name for name in _choose(names, str(path), (*_TABLES, ".zip"))}
    else:
        found = {"": path} if path.exists() else _matching(path)
    for file in found.values():
        if storage.is_local(file) and not os.path.isfile(file):
            raise Error(f"{file} is a pipe or a device, which {NOT_A_FILE}")
    return found


def _matching(pattern: epath.Path) -> dict[str, epath.Path]:
    """Only * is special, as brackets are common in the names of folders."""
    top = next(x for x in pattern.parents if "*" not in str(x))
    paths = [top]
    for step in pattern.relative_to(top).parts:
        fits = re.compile(r"(?![._])" * (step[0] == "*") + re.escape(step).replace(r"\*", ".*"))
        inside = (x for folder in paths if folder.is_dir() for x in storage.listed(folder))
        paths = [x for x in inside if fits.fullmatch(x.name)]
    if not (found := {x.relative_to(top).as_posix(): x for x in sorted(paths) if not x.is_dir()}):
        raise Error(f"no file matches {pattern}")
    return found


def _is_alone(name: str) -> bool:
    return not _keys(name) and not _PART.fullmatch(posixpath.basename(name).lower())


def natural_order(name: str) -> list[Any]:
    """Sorts week_9 before week_10."""
    return [int(x) if k % 2 else x for k, x in enumerate(re.split(r"([0-9]+)", name))]


def _walk(folder: epath.Path, depth: int) -> Iterator[epath.Path]:
    for path in storage.listed(folder):
        if not path.is_dir():
            yield path
        elif depth > 1 or "=" in path.name:
            yield from _walk(path, depth - 1)


def fingerprint(path: epath.Path) -> str:
    """Returns a digest of the bytes that a path means."""
    found = locate(path)
    check_limits(str(path), size=sum(map(storage.size, found.values())))
    digests = [(_keys(name), storage.sha256(file)) for name, file in found.items()]
    return digests[0][1] if len(digests) == 1 and not digests[0][0] else cache.json_digest(digests)


@contextlib.contextmanager
def opened(path: epath.Path) -> Iterator[list[File]]:
    """Yields the files that a path means. What is packed is unpacked to a temporary folder."""
    with contextlib.ExitStack() as stack:
        unpacker = _Unpacker(pathlib.Path(stack.enter_context(tempfile.TemporaryDirectory())))
        found = []
        for name, file in locate(path).items():
            local = stack.enter_context(storage.reading(file))
            found += unpacker.unpacked(File(local, str(file), _keys(name), _is_alone(name)))
        yield found


def head(file: File) -> bytes:
    with open(file.path, "rb") as stream:
        return stream.read(4096)


def _zstandard(path: pathlib.Path) -> Any:
    import pyarrow as pa

    return pa.input_stream(str(path), compression="zstd")


_COMPRESSIONS: dict[bytes, Callable[[pathlib.Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": _zstandard,
    b"P*M\x18": _zstandard,  # the frame that pzstd writes first
}


class _Unpacker:
    """Holds all that it writes to the limit of size, and never more than a buffer in memory."""

    def __init__(self, folder: pathlib.Path) -> None:
        self._folder, self._size = folder, 0

    def unpacked(self, file: File) -> list[File]:
        try:
            zipped = head(file).startswith((b"PK\x03\x04", b"PK\x05\x06"))
            return [self._decompressed(x) for x in (self._members(file) if zipped else [file])]
        except _DAMAGE as error:
            if getattr(error, "errno", None):
                raise Error(
                    f"cannot unpack {file.label} in {self._folder.parent}: {error}"
                ) from None
            raise Error(f"{file.label} is cut off or damaged: {error}") from None

    def _members(self, file: File) -> Iterator[File]:
        with zipfile.ZipFile(file.path) as archive:
            names = archive.namelist()
            if {"[Content_Types].xml", "content.xml"} & set(names):
                raise Error(f"{file.label} is a spreadsheet or a document; save it as CSV")
            if names and all(name.endswith(".npy") for name in names):
                yield file
                return
            for name in _choose([x for x in names if x[-1:] != "/"], file.label, _TABLES):
                label = f"{file.label}/{name}"
                check_limits(label, size=archive.getinfo(name).file_size)
                yield File(
                    self._copy(archive.open(name), label), label, _keys(name), _is_alone(name)
                )

    def _decompressed(self, file: File) -> File:
        start = head(file)
        for magic, opener in _COMPRESSIONS.items():
            if start.startswith(magic):
                return file._replace(path=self._copy(opener(file.path), file.label))
        return file

    def _copy(self, stream: IO[bytes], label: str) -> pathlib.Path:
        with stream, tempfile.NamedTemporaryFile(dir=self._folder, delete=False) as copy:
            while chunk := stream.read(storage.BUFFER_BYTES):
                self._size += len(chunk)
                check_limits(label, size=self._size)
                copy.write(chunk)
        return pathlib.Path(copy.name)


def _keys(name: str) -> dict[str, str]:
    pairs = (folder.partition("=") for folder in name.split("/")[:-1] if "=" in folder)
    spelt = {key: urllib.parse.unquote(value) for key, _, value in pairs}
    return {key: "" if x == "__HIVE_DEFAULT_PARTITION__" else x for key, x in spelt.items()}


def _choose(names: list[str], label: str, suffixes: tuple[str, ...]) -> list[str]:
    """Returns MovieLens' ratings, the parts of one table, or the one file that may be ratings."""
    plain = {
        name: re.sub(r"\.(gz|bz2|xz|zstd?)$", "", posixpath.basename(name).lower())
        for name in sorted(names)
        if not any(part.startswith((".", "__MACOSX")) for part in name.split("/"))
    }
    plain = {name: x for name, x in plain.items() if not x.startswith(("readme", "licen"))}
    tables = [name for name, base in plain.items() if base.endswith(suffixes)]
    rarer = [name for name, base in plain.items() if base.endswith(_RARER_TABLES)]
    if not any(plain[name] in _MOVIELENS_NAMES for name in tables) and (
        parts := _parts(plain, label)
    ):
        return parts
    for found in (
        [name for name in tables if plain[name] in _MOVIELENS_NAMES],
        [name for name in tables if plain[name].startswith("ratings.")],
        [name for name in rarer if plain[name].startswith("ratings.")],
        tables,
        rarer,
    ):
        if len(found) == 1 or (found and _may_be_one_table(found)):
            return found
        if found:
            listed = ", ".join(found[:5]) + (", ..." if len(found) > 5 else "")
            raise Error(f"{label} has several files that may be the ratings ({listed}). {NAME_ONE}")
    raise Error(f"{label} has no ratings.csv, ratings.dat, u.data or other table")


def _may_be_one_table(names: list[str]) -> bool:
    """Their headers have the last word. Train and test have one header, and must not be mixed."""
    places = {(posixpath.dirname(x), posixpath.splitext(x)[1]) for x in names}
    splits = {tuple(_SPLIT_WORDS.findall(posixpath.basename(x).lower())) for x in names}
    return len(places) == len(splits) == 1 and not names[0].endswith((".npz", ".mtx", ".zip"))


def _parts(plain: dict[str, str], label: str) -> list[str]:
    """Returns the files of a folder that one job wrote as one table."""
    steps = {step for name in plain for step in name.split("/")}
    if "_delta_log" in steps:
        raise Error(
            f"{label} is a Delta table, whose files also hold deleted rows; "
            "pass deltalake.DeltaTable(folder).to_pyarrow_table() as source="
        )
    data = [name for name in plain if not re.search(r"(^|/)_[^=/]*(/|$)|\.crc$", name)]
    parts = [x for x in data if "_SUCCESS" in steps or _keys(x) or _PART.fullmatch(plain[x])]
    if any(x in data and plain[x].endswith(_TABLES) for x in plain.keys() - parts):
        return []
    tables = {
        (
            re.sub(r"[^/]*=[^/]*/", "", name).rpartition("/")[0],
            re.sub(r"(.*)-\d{5}-of-.*|.*", r"\1", plain[name]),
        )
        for name in parts
    }
    if len(tables) != 1:  # such as train/ and test/
        return []
    totals = {int(found[1]) for name in parts if (found := re.search(r"-of-(\d{5})", name))}
    if totals - {len(parts)}:
        raise Error(f"{label} has {len(parts)} parts, and their names say {max(totals)}")
    return parts
