"""Files that appear whole or not at all, on a local disk or in an object store."""

import contextlib
import hashlib
import mmap
import os
import pathlib
import shutil
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterable, Iterator

import filelock
import tqdm
from etils import epath
from isal import isal_zlib

from movielens_fractal.foundations import progress

PathLike = str | os.PathLike[str]
TEMPORARY = ".tmp-"
BUFFER_BYTES, _CACHED_BYTES = 1 << 23, 1 << 19
_ABANDONED_SECONDS = 3600


def is_local(path: PathLike) -> bool:
    return "://" not in os.fspath(path)


def failures(*others: type[Exception]) -> tuple[type[Exception], ...]:
    """Returns what a path may raise, and others. `tf.io.gfile`, for buckets, has no `OSError`."""
    errors = getattr(sys.modules.get("tensorflow"), "errors", None)
    return (OSError, errors.OpError if errors else OSError, *others)


def cause(failure: Exception) -> str:
    return getattr(failure, "strerror", None) or getattr(failure, "message", None) or str(failure)


def absolute(path: PathLike) -> epath.Path:
    """Returns the path in TFDS's path layer, with `~` and the working directory filled in."""
    return epath.Path(os.path.abspath(os.path.expanduser(path)) if is_local(path) else path)


def data_root(data_dir: PathLike | None) -> epath.Path:
    """Returns TFDS's data directory, by TFDS's own rule."""
    return absolute(data_dir or os.environ.get("TFDS_DATA_DIR") or "~/tensorflow_datasets")


@contextlib.contextmanager
def writing(path: epath.Path, owner: str = "", is_durable: bool = True) -> Iterator[pathlib.Path]:
    """Yields a local file name; what is written there becomes `path` if the block ends well.

    `owner` names a lock that the caller holds meanwhile, for `sweep`. A file that is not
    durable is quicker to write, and may be found empty after a power cut.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.parent / f"{TEMPORARY}{uuid.uuid4().hex}{owner and '-'}{owner}"
    try:
        if is_local(path):
            yield pathlib.Path(temporary)
            if is_durable:
                with open(temporary, "rb+") as file:
                    os.fsync(file.fileno())
        else:
            with tempfile.TemporaryDirectory() as folder:
                yield pathlib.Path(folder, path.name)
                _copy(epath.Path(folder, path.name), temporary)
        temporary.replace(path)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise


def sweep(folder: PathLike, lock_of: Callable[[str], PathLike] | None = None) -> None:
    """Deletes the temporary files that killed writers left in a local folder, as far as it may.

    A file that has an owner goes if that lock is free. Any other goes when nobody has written to
    it for an hour.
    """
    if not is_local(folder):
        return
    for path in pathlib.Path(folder).glob(f"{TEMPORARY}*"):
        owner = path.name.removeprefix(TEMPORARY).partition("-")[2]
        with contextlib.suppress(OSError):  # which a lock that is held raises too
            if owner and lock_of:
                with filelock.FileLock(os.fspath(lock_of(owner)), timeout=0):
                    path.unlink()
            elif time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                path.unlink()


@contextlib.contextmanager
def reading(path: epath.Path) -> Iterator[pathlib.Path]:
    """Yields the name of a local file with the content of `path`."""
    if is_local(path):
        yield pathlib.Path(path)
    else:
        with tempfile.TemporaryDirectory() as folder:
            _copy(path, epath.Path(folder, path.name))
            yield pathlib.Path(folder, path.name)


def mapped_copy(path: epath.Path) -> mmap.mmap | bytes:
    """Returns the content of a file, from a temporary copy that ends with the process."""
    with tempfile.TemporaryFile() as copy:
        copy.writelines(buffers(path))
        copy.flush()
        return mmap.mmap(copy.fileno(), 0, access=mmap.ACCESS_READ) if copy.tell() else b""


def _copy(origin: epath.Path, target: epath.Path) -> None:
    with origin.open("rb") as reader, target.open("wb") as writer:
        shutil.copyfileobj(reader, writer, BUFFER_BYTES)


def write_text(path: epath.Path, text: str) -> None:
    with writing(path) as local:
        local.write_bytes(text.encode())  # with the same line ends on every platform


def spelled(count: float) -> str:
    """Returns a number of bytes as people write it."""
    return tqdm.tqdm.format_sizeof(count, "B")


def size(path: epath.Path) -> int:
    """Returns a file's length. The path layer's `stat` fails for an owner who has no name."""
    return os.path.getsize(path) if is_local(path) else path.stat().length


def stamp(path: epath.Path) -> tuple[int, int]:
    """Returns a file's length, and on a local disk, when it was last written to."""
    return size(path), os.stat(path).st_mtime_ns if is_local(path) else 0


def listed(folder: epath.Path) -> Iterable[epath.Path]:
    """Returns what a folder holds, if it can be read. `glob` would misread a [ in its name."""
    return folder.iterdir() if not is_local(folder) or os.access(folder, os.R_OK) else ()


def within(folder: epath.Path) -> Iterator[epath.Path]:
    """Yields what a folder and its subfolders hold."""
    for path in folder.iterdir():
        yield path
        if path.is_dir():
            yield from listed(path)


def buffers(path: epath.Path, size: int = BUFFER_BYTES) -> Iterator[bytes]:
    """Yields a file's content, a buffer at a time."""
    with path.open("rb") as file:
        while buffer := file.read(size):
            yield buffer


def crc32(path: epath.Path) -> str:
    """Returns the checksum of zip and gzip, which unlike SHA-256 is as quick as reading."""
    checksum = 0
    for buffer in buffers(path, _CACHED_BYTES):
        checksum = isal_zlib.crc32(buffer, checksum)
    return f"{checksum:08x}"


def sha256(path: epath.Path) -> str:
    digest = hashlib.sha256()
    for buffer in buffers(path):
        digest.update(buffer)
    return digest.hexdigest()


@contextlib.contextmanager
def locked(path: epath.Path) -> Iterator[None]:
    """Holds the lock named `path`. The system frees it when its holder dies.

    Object stores have no locks, so there it only holds among the processes of this machine.
    """
    name = os.fspath(path)
    if not is_local(path):
        name = os.path.join(tempfile.gettempdir(), hashlib.sha256(name.encode()).hexdigest())
    os.makedirs(os.path.dirname(name), exist_ok=True)
    lock = filelock.FileLock(name)
    with progress.waiting(f"Waiting for another process that works in {path.parent}"):
        lock.acquire()
    try:
        yield
    finally:
        lock.release()
