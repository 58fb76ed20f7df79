"""Warnings of what would otherwise go wrong in silence."""

import functools
import logging
import math
import sys
from collections.abc import Callable, Collection

import numpy as np

from movielens_fractal.config import MAX_KEEP_RATE
from movielens_fractal.expansion.method.whole_histories import Windows
from movielens_fractal.expansion.recipe import Recipe
from movielens_fractal.source.matrix import Source

_log = logging.getLogger(__name__)


def announce(recipe: Recipe, source: Source) -> None:
    if recipe.config.keep != "interactions":
        _of_empty_users(recipe)
    if recipe.config.keep == "histories":
        _of_a_dominant_user(recipe, source)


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


def _of_empty_users(recipe: Recipe) -> None:
    rates = recipe.keep_rates
    if (empty := np.prod(1 - rates, axis=1).mean()) > 0.5:
        _log.warning(
            "about %.0f%% of the users have no events, as none of the %d blocks in their row keeps "
            "a history for them. Raise cols to %d, or raise mean_keep_rate.",
            100 * empty,
            rates.shape[1],
            math.ceil(2 / rates.mean()),
        )


def _of_a_dominant_user(recipe: Recipe, source: Source) -> None:
    """A history that is over twice the size of a block is seldom nearer to it than none."""
    sizes, rates = np.diff(source.train.indptr), recipe.keep_rates
    if (share := sizes.max() / sizes.sum()) <= rates.mean():
        return
    windows = Windows.of(source.train.indptr, recipe.numerators, recipe.config)
    (copies,) = windows.copies()[windows.order == sizes.argmax()]
    if copies <= (rates.sum() - 1) / 2:
        _log.warning(
            "user %s holds %.0f%% of the source's train events, which is more than a block keeps, "
            "and has %d copies where others have about %.0f. To copy all users alike, pass "
            "keep='balanced'%s.",
            source.user_ids[sizes.argmax()],
            100 * share,
            copies,
            rates.sum(),
            f", or a mean_keep_rate of at least {math.ceil(100 * share) / 100}"
            if share < MAX_KEEP_RATE
            else "",
        )
