"""Machine code kept between runs. Whatever is wrong with it costs a compilation, and no more.

Numba's own cache runs a damaged file, fails on a full disk, and does not notice a change to what a
function calls in another file.
"""

import contextlib
import functools
import hashlib
import os
import pathlib
import sys
import uuid
from collections.abc import Callable
from typing import Any

import llvmlite
import numba
from numba.core import caching, compiler, serialize

from movielens_fractal.foundations import storage


class KernelCache(caching.NullCache):
    """A file for each signature of a function: a checksum, and then what Numba would store."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    def _path(self, signature: Any, codegen: Any) -> pathlib.Path:
        key = hashlib.sha256(repr((signature, codegen.magic_tuple())).encode()).hexdigest()
        return _folder() / f"{self._name}-{key[:32]}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        path = self._path(sig, target_context.codegen())
        try:
            content = path.read_bytes()
        except OSError:
            return None
        checksum, stored = content[:32], content[32:]
        if checksum != _checksum(path, stored):
            return None
        return compiler.CompileResult._rebuild(target_context, *serialize.loads(stored))

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # addresses in this process
            return
        path, stored = self._path(sig, cres.codegen), serialize.dumps(cres._reduce())
        temporary = path.with_name(f"{storage.TEMPORARY}{uuid.uuid4().hex}")
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            storage.sweep(path.parent)
            try:
                temporary.write_bytes(_checksum(path, stored) + stored)
                temporary.replace(path)
            finally:
                temporary.unlink(missing_ok=True)


def _checksum(path: pathlib.Path, stored: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + stored).digest()


@functools.cache
def _folder() -> pathlib.Path:
    """Returns a folder that is named after the compiler, and after all the package's code.

    A kernel compiles in constants from any file. The folder is outside the package, where files
    would outlive `pip uninstall` and hide a later install.
    """
    digest = hashlib.sha256(f"{sys.version} {numba.__version__} {llvmlite.__version__}".encode())
    for path in sorted(pathlib.Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    chosen = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    root = chosen or os.path.expanduser("~/.cache")
    return pathlib.Path(root, "movielens_fractal", digest.hexdigest()[:16])
