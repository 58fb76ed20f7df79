"""Warnings of what whole histories can do to a lopsided source, or on a small grid."""

import logging
import math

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
            f", or a mean_keep_rate of at least {share:.2f}" if share < MAX_KEEP_RATE else "",
        )
