"""The decorators of compiled functions, which release the GIL and cache their machine code."""

import functools
import hashlib
import os
import pathlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    return _compiled(function, forceinline=False)


def inline(function: Function) -> Function:
    """For a small function in a loop that must be vectorized."""
    return _compiled(function, forceinline=True)


def _compiled(function: Function, forceinline: bool) -> Function:
    config: Any = numba.config
    chosen = config.CACHE_DIR
    config.CACHE_DIR = _cache_folder(chosen)  # Numba reads this as it decorates, and never again
    try:
        jit = numba.njit(cache=True, nogil=True, error_model="numpy", forceinline=forceinline)
        return cast(Function, jit(function))
    finally:
        config.CACHE_DIR = chosen


@functools.cache
def _cache_folder(chosen: str) -> str:
    """Returns a folder outside the package, named after all the code that is compiled.

    Files inside the package would outlive `pip uninstall`, and hide a later editable install.
    And Numba does not notice a change to what a cached function calls in another file.
    """
    sources = (path.read_bytes() for path in sorted(pathlib.Path(__file__).parent.rglob("*.py")))
    compiled = b"".join(text for text in sources if b"compiler import" in text or b"numba" in text)
    root = chosen or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return os.path.join(root, "movielens_fractal", hashlib.sha256(compiled).hexdigest()[:16])
