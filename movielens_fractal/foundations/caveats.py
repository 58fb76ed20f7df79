"""Warnings of what would otherwise go wrong in silence."""

import functools
import logging
import sys
from collections.abc import Callable, Collection

from movielens_fractal.errors import printable

_log = logging.getLogger(__name__)


@functools.cache
def once(warning: str) -> None:
    _log.warning(printable(warning))


def of_jax(past_int32: Callable[[], set[str]], given: Collection[str]) -> None:
    """JAX keeps the low 32 bits of an int64 unless it is told otherwise, and says nothing."""
    config = getattr(sys.modules.get("jax"), "config", None)
    if config is not None and not config.jax_enable_x64:
        for what in past_int32().intersection(given):
            _warn_of_jax(what)


@functools.cache
def _warn_of_jax(what: str) -> None:
    remedy = ", or make the batches with times='seconds'" if what == "timestamps" else ""
    _log.warning(
        "the %s do not fit in int32, and JAX would wrap them around without a word. Before you "
        "give them to JAX, call jax.config.update('jax_enable_x64', True)%s.",
        what,
        remedy,
    )
