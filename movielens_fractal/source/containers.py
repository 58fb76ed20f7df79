"""Finding the ratings in a folder or an archive, and unpacking them."""

import bz2
import gzip
import io
import lzma
import posixpath
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

from etils import epath

from movielens_fractal.errors import Error
from movielens_fractal.foundations import storage

MAX_BYTES = 4 << 30  # unpacked; ML-32M has 0.8 GiB

_MOVIELENS_NAMES = ("ratings.csv", "ratings.dat", "u.data")
_SUFFIXES = (".csv", ".tsv", ".dat", ".data", ".txt", ".inter", ".parquet")
_COMPRESSIONS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


def locate(path: epath.Path) -> epath.Path:
    """Returns the file that a path means: itself, or the ratings up to two levels inside it."""
    if path.is_dir():
        files = [file for file in storage.within(path) if not file.is_dir()]
        names = [file.relative_to(path).as_posix() for file in files]
        path = path / _choose(names, str(path), (*_SUFFIXES, ".zip"))
    _check_size(storage.size(path), str(path))
    return path


def unpack(content: bytes, label: str) -> tuple[bytes, str]:
    """Returns the ratings inside a zip or compressed file, and their name for messages."""
    try:
        if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
                    raise Error(f"{label} is a spreadsheet or a document; save it as CSV")
                name = _choose(archive.namelist(), label, _SUFFIXES)
                label = f"{label}/{name}"
                _check_size(archive.getinfo(name).file_size, label)
                content = archive.read(name)
        for magic, opener in _COMPRESSIONS.items():
            if content.startswith(magic):
                unpacked = io.BytesIO()
                with opener(io.BytesIO(content)) as file:
                    while block := file.read(storage.BUFFER_BYTES):
                        unpacked.write(block)
                        _check_size(unpacked.tell(), label)
                content = unpacked.getvalue()
    except _DAMAGE as error:
        raise Error(f"{label} is cut off or damaged: {error}") from None
    if content[257:262] == b"ustar" and b"\0" in content[:257]:
        raise Error(f"{label} is a tar archive; unpack it and name the ratings file")
    return content, label


def _check_size(size: int, label: str) -> None:
    if size > MAX_BYTES:
        raise Error(f"{label} is over the limit of {MAX_BYTES:,} bytes, unpacked")


def _choose(names: list[str], label: str, suffixes: tuple[str, ...]) -> str:
    """Returns the one name that is MovieLens' ratings, or else the one that may be ratings."""
    plain = {
        name: re.sub(r"\.(gz|bz2|xz)$", "", posixpath.basename(name).lower())
        for name in sorted(names)
        if not any(part.startswith((".", "__MACOSX")) for part in name.split("/"))
    }
    tables = [
        name
        for name, base in plain.items()
        if base.endswith(suffixes) and not base.startswith(("readme", "licen"))
    ]
    for found in (
        [name for name in tables if plain[name] in _MOVIELENS_NAMES],
        [name for name in tables if plain[name].startswith("ratings.")],
        tables,
    ):
        if len(found) == 1:
            return found[0]
        if found:
            listed = ", ".join(found[:5]) + (", ..." if len(found) > 5 else "")
            raise Error(f"{label} has several files that may be the ratings ({listed}); name one")
    raise Error(f"{label} has no ratings.csv, ratings.dat, u.data or other table")
