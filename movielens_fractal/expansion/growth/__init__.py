"""The ways to grow a source. Each is a `Split`, and this module alone chooses among them."""

from collections.abc import Callable

from movielens_fractal.expansion.growth import dropout, long_tail, whole_histories
from movielens_fractal.expansion.recipe import Recipe
from movielens_fractal.expansion.split import Split
from movielens_fractal.foundations.schema import Carried
from movielens_fractal.source.matrix import Source
from movielens_fractal.source.prepare import Workspace

# From a recipe and its source to what makes a split, given its name and what its entries carry.
Growth = Callable[[Recipe, Source, Workspace], Callable[[str, Carried], Split]]


def of(recipe: Recipe) -> Growth:
    if recipe.config.growth == "long_tail":
        return long_tail.grow
    return dropout.grow if recipe.config.keep == "interactions" else whole_histories.grow


def announce(recipe: Recipe, source: Source) -> None:
    """Warns of what would surprise the user of a new expansion."""
    if of(recipe) is whole_histories.grow:
        whole_histories.announce(recipe, source)
