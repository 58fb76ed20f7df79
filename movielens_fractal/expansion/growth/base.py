"""`Growth`: all that the rest of the package asks of a way to grow."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

from movielens_fractal.config import Config
from movielens_fractal.expansion.listing.shape import Shape
from movielens_fractal.expansion.listing.split import Split
from movielens_fractal.foundations.arrays import Float64s
from movielens_fractal.foundations.schema import Carried
from movielens_fractal.source.matrix import Source
from movielens_fractal.source.prepare import Workspace


@dataclasses.dataclass(frozen=True, eq=False)
class Growth(abc.ABC):
    """A way to grow, at one size. With a source, it fixes every interaction.

    Its fields are what a recipe holds. A subclass adds those that another machine might work out
    otherwise, such as the results of an SVD.
    """

    config: Config  # with a size, where the user gave targets

    has_graph: ClassVar[bool]  # whether `streams/graph` can make its rows
    mixes_histories: ClassVar[bool]  # whether a user may have the events of several source users

    @classmethod
    @abc.abstractmethod
    def sized(cls, config: Config, source: Source, workspace: Workspace) -> "Growth":
        """Returns the growth that comes nearest to a config's shape or targets."""

    @classmethod
    @abc.abstractmethod
    def from_recipe(cls, config: Config, document: Mapping[str, Any]) -> "Growth":
        """Reads its part of a recipe, and raises if that does not fit the recipe's config."""

    def to_recipe(self) -> dict[str, Any]:
        """Returns the keys that it adds to a recipe."""
        return {}

    def identity(self) -> list[Any]:
        """Returns what decides the rows besides the config and the source, as a JSON value."""
        return []

    @property
    def keep_rates(self) -> Float64s | None:
        """The share of the source in each block, if it has a grid."""
        return None

    @property
    @abc.abstractmethod
    def copies(self) -> float:
        """How many times the source's interactions there are."""

    @abc.abstractmethod
    def splits(
        self, source: Source, workspace: Workspace, carried: Mapping[str, Carried]
    ) -> dict[str, Split]:
        """Grows each split of the source. `carried` has, by split, what its entries take along."""

    def time_range(self, source: Source) -> tuple[int, int]:
        """Returns bounds on the timestamps."""
        return source.time_range

    @abc.abstractmethod
    def part(self, source: Source, most_events: int) -> tuple["Growth", float]:
        """Returns a like growth with about so many events at most, and its share of this one."""

    def warn(self, source: Source) -> None:  # noqa: B027
        """Logs what would surprise the user of a new expansion."""

    def estimates(self, source: Source) -> dict[str, Any]:
        """Returns what it has read from the source in place of a rule, as a JSON value."""
        return {}

    @abc.abstractmethod
    def chosen(self) -> str:
        """Returns the fields that targets have led to, as in "rows=4"."""

    def causes_of_misses(self, shape: Shape) -> dict[str, str]:
        """Returns for each target why it may be missed."""
        return {
            "num_users": f"users come in multiples of the source's {shape.height:,}",
            "num_items": f"items come in multiples of the source's {shape.width:,}",
            "num_events": "events come in whole histories or blocks",
        }

    @abc.abstractmethod
    def summary(self, source: Source) -> list[tuple[str, str]]:
        """Returns the first lines of the command `info`, each as a label and a text."""

    def with_config(self, config: Config) -> "Growth":
        """Returns this growth under a config that differs in no field that decides it."""
        return dataclasses.replace(self, config=config)
