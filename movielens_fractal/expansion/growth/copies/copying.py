"""`Copying`: what the ways to grow by copies have in common."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any

from movielens_fractal.config import Config, override
from movielens_fractal.config.growths import MAX_BLOCKS
from movielens_fractal.errors import Error
from movielens_fractal.expansion.growth import sizing
from movielens_fractal.expansion.growth.base import Growth
from movielens_fractal.expansion.growth.copies.chooser import Chooser
from movielens_fractal.expansion.growth.copies.split import Copies
from movielens_fractal.expansion.listing.split import Split
from movielens_fractal.foundations.arrays import Int64s
from movielens_fractal.foundations.schema import Carried
from movielens_fractal.source.matrix import Source
from movielens_fractal.source.prepare import Workspace

MAX_ITEMS = 2**31 - 1


@dataclasses.dataclass(frozen=True, eq=False)
class Copying(Growth):
    """A subclass says how many items there are, which one a copy has, and how late each copy is."""

    has_graph = False
    mixes_histories = False

    @classmethod
    @abc.abstractmethod
    def catalogue_sizes(cls, source: Source, rows: int) -> tuple[int, int]:
        """Returns the items of so many copies, by default and at the most."""

    @abc.abstractmethod
    def chooser(self, source: Source) -> Chooser:
        """Returns what chooses the item of each copy of an event."""

    @abc.abstractmethod
    def delays(self, source: Source) -> Int64s:
        """Returns how much later than the source each copy is, in ascending order."""

    @classmethod
    def sized(cls, config: Config, source: Source, workspace: Workspace) -> "Copying":
        return cls(cls.nearest(config, source))

    @classmethod
    def nearest(cls, config: Config, source: Source) -> Config:
        """Returns a config with its rows, and with its cols or else its exact number of items."""
        rows, width = _nearest_rows(config, source), source.train.shape[1]
        by_default, most = (min(x, MAX_ITEMS) for x in cls.catalogue_sizes(source, rows))
        items = config.num_items or (config.cols or 0) * width or min(by_default, most)
        if items < width:
            raise sizing.out_of_reach("num_items", items, width, "the source alone has that many")
        if items > most:
            cause = "that is the limit" if most == MAX_ITEMS else "more items need more users"
            if config.cols:
                raise sizing.out_of_reach("cols", config.cols, most // width, cause)
            raise sizing.out_of_reach("num_items", items, most, cause)
        chosen = {"rows": rows, "num_items": None if config.cols else items}
        return sizing.without_targets(config, chosen)

    @classmethod
    def from_recipe(cls, config: Config, document: Mapping[str, Any]) -> "Copying":
        cls.checked_rows(config)
        return cls(config)

    @staticmethod
    def checked_rows(config: Config) -> int:
        """Returns the rows of a recipe's config, which must have a size and not only targets."""
        if not config.rows or not (config.cols or config.num_items):
            raise Error("its config has no size")
        return config.rows

    def resized(self, config: Config, source: Source) -> "Copying":
        """Returns this growth under a config with other rows and items."""
        return dataclasses.replace(self, config=config)

    @property
    def copies(self) -> int:
        assert self.config.rows is not None
        return self.config.rows

    def num_items(self, source: Source) -> int:
        """Returns the size of the catalogue."""
        return self.config.num_items or self.config.cols * source.train.shape[1]

    def splits(
        self, source: Source, workspace: Workspace, carried: Mapping[str, Carried]
    ) -> dict[str, Split]:
        chooser, delays, seed = self.chooser(source), self.delays(source), self.config.seed
        return {
            name: Copies(source, name, carried[name], chooser, delays, seed, workspace.cache)
            for name in source.splits
        }

    def time_range(self, source: Source) -> tuple[int, int]:
        (first, last), delays = source.time_range, self.delays(source)
        return first + int(delays[0]), last + int(delays[-1])

    def part(self, source: Source, most_events: int) -> tuple[Growth, float]:
        """Has fewer copies, with as many users for each item."""
        rows = min(self.copies, max(1, most_events // source.train.nnz))
        share = rows / self.copies
        items = max(source.train.shape[1], int(share * self.num_items(source)))
        items = min(items, self.catalogue_sizes(source, rows)[1])
        config = override(self.config, {"rows": rows, "num_items": items})
        return self.resized(config, source), share

    @staticmethod
    def too_large_to_spread(source: Source, remedy: str) -> Error:
        """Returns the error for times that would not fit in int64 with their delays."""
        first, last = source.time_range
        extreme = first if -first > last else last
        hint = ", which is how pandas and NumPy store a missing date" if first == -(2**63) else ""
        return Error(
            f"the timestamps are too large to be spread, as one is {extreme}{hint}. {remedy}"
        )

    def chosen(self) -> str:
        return f"rows={self.copies}"


def _nearest_rows(config: Config, source: Source) -> int:
    height, entries, rows = source.train.shape[0], source.train.nnz, config.rows
    all_entries = sum(matrix.nnz for matrix in source.splits.values())
    most = min(MAX_BLOCKS, sizing.MAX_INTERACTIONS // all_entries)
    if config.num_users:
        rows = sizing.multiple("num_users", config.num_users, height, most)
    if rows is None:
        return sizing.multiple("num_events", config.num_events, entries, most)
    if config.num_events and abs(rows * entries / config.num_events - 1) > sizing.TOLERANCE:
        cause = f"each of {rows * height:,} users has a real history. Name the users or the events"
        raise sizing.out_of_reach("num_events", config.num_events, rows * entries, cause)
    return rows
