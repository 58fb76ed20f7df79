"""Arrays kept between runs, under names that come from their inputs' content."""

import contextlib
import errno
import functools
import hashlib
import json
import logging
import pathlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from etils import epath

from movielens_fractal.foundations import mapped, storage
from movielens_fractal.foundations.arrays import Arrays, read_only

_log = logging.getLogger(__name__)
_CHECKSUM = "checksum"
_LEAST_SHARED = 1 << 22  # events; arrays of fewer are quickly made, and cost a process little


class InPieces(NamedTuple):
    """Stands for an array that is too large to hold. The pieces follow one another."""

    dtype: np.dtype
    shape: tuple[int, ...]
    pieces: Iterable[np.ndarray]


def digest(arrays: Mapping[str, np.ndarray | InPieces]) -> str:
    """Returns the SHA-256 of named arrays. Recipes hold such digests, so it must not change."""
    result = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        dtype = array.dtype.newbyteorder("<")
        result.update(f"{name} {dtype.str} {array.shape or (1,)}\n".encode())
        for piece in array.pieces if isinstance(array, InPieces) else [array]:
            result.update(np.ascontiguousarray(piece, dtype).data)
    return result.hexdigest()


def json_digest(value: Any) -> str:
    """Returns the SHA-256 of a JSON value."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def pack(value: Any) -> np.ndarray:
    """Returns a JSON value as an array of bytes, which is stored without pickle."""
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def unpack(array: np.ndarray) -> Any:
    return json.loads(array.tobytes())


def _read_npz(path: pathlib.Path, name: str) -> Arrays:
    with open(path, "rb") as file:
        arrays = dict(np.load(file, allow_pickle=False))
    if unpack(arrays.pop(_CHECKSUM)) != [name, digest(arrays)]:
        raise ValueError("its checksum is wrong")
    return arrays


def _write_npz(path: pathlib.Path, name: str, arrays: Arrays) -> None:
    content: dict[str, Any] = {**arrays, _CHECKSUM: pack([name, digest(arrays)])}
    with open(path, "wb") as file:
        np.savez(file, **content)


class Cache:
    """A folder of files in TFDS's data directory. Any of them may be deleted at any time."""

    def __init__(self, root: epath.Path) -> None:
        self.folder = root / "movielens_fractal" / ".cache" / "1"

    def has(self, name: str) -> bool:
        return (self.folder / f"{name}.npz").exists()

    def load(self, name: str) -> Arrays | None:
        """Returns what is stored under `name`, or None if it is absent, damaged or unreadable."""
        return self._read(_read_npz, name, "npz")

    def save(self, name: str, arrays: Arrays) -> None:
        self._write(_write_npz, name, "npz", arrays)

    def _read(
        self, read: Callable[[pathlib.Path, str], Arrays], name: str, kind: str
    ) -> Arrays | None:
        path = self.folder / f"{name}.{kind}"
        if not path.exists():
            return None
        try:
            with storage.reading(path) as local:
                return read(local, name)
        except MemoryError:
            raise
        except Exception as error:  # damage to a zip file or an array header raises a dozen kinds
            _log.debug("cannot load %s", path, exc_info=True)
            if not _shows_damage(error):
                _log.warning("cannot read %s, so its work is done again: %s", path, error)
                return None
        _log.warning("%s is damaged and will be rebuilt", path)
        with contextlib.suppress(*storage.failures()):
            path.unlink()
        return None

    def _write(self, write: Callable[..., None], name: str, kind: str, arrays: Arrays) -> None:
        """Writes an entry whose lock is held. A full or read-only disk costs only time.

        An entry that is there stays, though this process could not read it: others may be using it.
        """
        path = self.folder / f"{name}.{kind}"
        try:
            if not path.exists():
                with storage.writing(path, owner=name) as local:
                    write(local, name, arrays)
        except storage.failures() as error:
            _log.warning("cannot write to the cache in %s: %s", self.folder, error)

    def sweep(self) -> None:
        """Deletes the temporary files of writers that were killed, which hold no lock any more."""
        storage.sweep(self.folder, lambda owner: self.folder / f"{owner}.lock")

    def lock(self, name: str) -> contextlib.ExitStack:
        """Keeps other processes from computing `name` too, if the disk takes a lock file."""
        stack = contextlib.ExitStack()
        with contextlib.suppress(*storage.failures()):
            stack.enter_context(storage.locked(self.folder / f"{name}.lock"))
        return stack

    def get(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        """Returns what is stored under `name`, computing and storing it if need be."""
        if (arrays := self.load(name)) is None:
            with self.lock(name):
                if (arrays := self.load(name)) is None:
                    arrays = compute()
                    self.save(name, arrays)
        return arrays

    def shared(self, name: str, events: int, compute: Callable[[], Arrays]) -> Arrays:
        """Returns arrays with a value for each event. Large ones are stored, and mapped from disk.

        Small ones are read-only too, since that is part of an array's type in compiled code.
        """
        if events < _LEAST_SHARED or not storage.is_local(self.folder):
            arrays = compute()
        else:
            arrays = self._mapped(name, compute)
        return {key: read_only(array.view()) for key, array in arrays.items()}

    def _mapped(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        read = functools.partial(self._read, mapped.read, name, "arrays")
        if (arrays := read()) is None:
            with self.lock(name):
                if (arrays := read()) is None:
                    computed = compute()
                    self._write(mapped.write, name, "arrays", computed)
                    arrays = read() or computed
        return arrays


def _shows_damage(error: Exception) -> bool:
    """Tells a fault in a file's content from the system's refusal to give that content.

    A damaged zip file may ask to seek before its start, which the system refuses with EINVAL.
    """
    if isinstance(error, OSError):
        return error.errno in (None, errno.EINVAL)
    return not isinstance(error, storage.failures())
