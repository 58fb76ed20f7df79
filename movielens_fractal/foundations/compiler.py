"""The decorators of compiled functions, which release the GIL and cache their machine code."""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba import extending
from numba.core.compiler_lock import global_compiler_lock

from movielens_fractal.foundations import kernel_cache

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba counts references to arrays, which takes a third of its time to compile and a twentieth of
# the time to run. Code that makes no array has no need of it.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: Function) -> Function:
    """For a function that Python calls, and that makes no array."""
    return _cached(function, _OPTIONS)


def allocating(function: Function) -> Function:
    """For a function that Python calls, and that makes arrays."""
    return _cached(function, _OPTIONS | {"_nrt": True})


def inner(function: Function) -> Function:
    """For a function that compiled code calls. From Python it runs as it is written.

    Numba compiles a function again with each caller above it, so chains of calls are kept short.
    """
    return extending.register_jitable(**_OPTIONS)(function)


def inline(function: Function) -> Function:
    """For a small function that compiled code calls in a loop which must be vectorized."""
    return extending.register_jitable(**_OPTIONS, forceinline=True)(function)


def implements(generic: Callable[..., Any], kind: type) -> Callable[[Function], Function]:
    """For what compiled code runs for `generic`, if its first argument is of this kind."""

    def register(function: Function) -> Function:
        def choose(first: Any, *others: Any) -> Function | None:
            return function if getattr(first, "instance_class", None) is kind else None

        extending.overload(generic, jit_options=cast(Any, _OPTIONS), strict=False)(choose)
        return function

    return register


def _cached(function: Function, options: dict[str, Any]) -> Function:
    dispatcher: Any = numba.njit(nogil=True, **options)(function)
    dispatcher._cache = kernel_cache.KernelCache(function)
    return cast(Function, dispatcher)


# A child that is forked in the middle of a compilation would wait for this lock for ever.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )
