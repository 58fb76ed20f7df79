"""The ways to grow a source. This module alone maps the name of one to its class."""

from movielens_fractal.config import Config, override
from movielens_fractal.expansion.growth.base import Growth
from movielens_fractal.expansion.growth.copies.invented import Invented
from movielens_fractal.expansion.growth.copies.long_tail import LongTail
from movielens_fractal.expansion.growth.copies.natural import Natural
from movielens_fractal.expansion.growth.grid.grid import Grid
from movielens_fractal.source.outlines.inventing import size

CLASSES: dict[str, type[Growth]] = {"fractal": Grid, "long_tail": LongTail, "natural": Natural}


def class_of(config: Config) -> type[Growth]:
    """Returns the class that grows a source as a config says."""
    if config.growth not in CLASSES:
        raise NotImplementedError(f"growth={config.growth!r} has no class in {__name__}.CLASSES")
    return Invented if size.is_chosen(config) else CLASSES[config.growth]


def unexpanded(config: Config) -> Growth:
    """Returns the growth that leaves a config's source as it is."""
    one_copy = {"growth": "long_tail", "rows": 1, "cols": 1, "time_spread": 0}
    return LongTail(override(config, one_copy))
