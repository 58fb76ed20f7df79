"""The decorators of compiled functions, which release the GIL and cache their machine code."""

import functools
import hashlib
import os
import pathlib
import tempfile
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba import extending

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba counts references to arrays, which takes a third of its time to compile and a twentieth of
# the time to run. Code that makes no array has no need of it.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: Function) -> Function:
    """For a function that Python calls, and that makes no array."""
    return _cached(function, _OPTIONS)


def allocating(function: Function) -> Function:
    """Like `kernel`, for a function that makes arrays."""
    return _cached(function, _OPTIONS | {"_nrt": True})


def inner(function: Function) -> Function:
    """For a function that compiled code calls. From Python it runs as it is written.

    Numba compiles a function again with each caller above it, so chains of calls are kept short.
    """
    return extending.register_jitable(**_OPTIONS)(function)


def inline(function: Function) -> Function:
    """Like `inner`, for a small function in a loop that must be vectorized."""
    return extending.register_jitable(**_OPTIONS, forceinline=True)(function)


def _cached(function: Function, options: dict[str, Any]) -> Function:
    config: Any = numba.config
    chosen = config.CACHE_DIR
    folder = _cache_folder(chosen)
    config.CACHE_DIR = folder  # Numba reads this as it decorates, and never again
    try:
        return cast(Function, numba.njit(cache=bool(folder), nogil=True, **options)(function))
    finally:
        config.CACHE_DIR = chosen


@functools.cache
def _cache_folder(chosen: str) -> str | None:
    """Returns a folder outside the package, or None if it cannot be written to.

    Files inside the package would outlive `pip uninstall`, and hide a later editable install.
    The folder is named after all the code that is compiled, as Numba does not notice a change to
    what a cached function calls in another file.
    """
    package = pathlib.Path(__file__).parents[1]
    sources = (path.read_bytes() for path in sorted(package.rglob("*.py")))
    compiled = b"".join(text for text in sources if b"compiler import" in text or b"numba" in text)
    root = chosen or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.path.join(root, "movielens_fractal", hashlib.sha256(compiled).hexdigest()[:16])
    try:
        os.makedirs(folder, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return folder
    except OSError:
        return None
