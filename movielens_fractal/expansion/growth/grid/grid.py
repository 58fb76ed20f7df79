"""`Grid`: the size of a grid, its keep rates, and its part of the recipe."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from movielens_fractal.config import MAX_KEEP_RATE, MIN_KEEP_RATE, Config, override
from movielens_fractal.config.growths import MAX_BLOCKS, MAX_RANK
from movielens_fractal.errors import Error
from movielens_fractal.expansion.growth import sizing
from movielens_fractal.expansion.growth.base import Growth
from movielens_fractal.expansion.growth.grid import derived, dropout, whole_histories
from movielens_fractal.expansion.listing.split import Split
from movielens_fractal.expansion.method.keep_rates import DENOMINATOR
from movielens_fractal.foundations.arrays import Float64s, Int64s
from movielens_fractal.foundations.schema import Carried
from movielens_fractal.source.matrix import Source
from movielens_fractal.source.prepare import Workspace


@dataclasses.dataclass(frozen=True, eq=False)
class Grid(Growth):
    """Each block keeps a share of the source: some of its entries, or some whole histories."""

    numerators: Int64s  # of each block's keep rate, over DENOMINATOR

    has_graph = True
    mixes_histories = True

    @classmethod
    def sized(cls, config: Config, source: Source, workspace: Workspace) -> "Grid":
        config = sizing.without_targets(config, _nearest(config, source))
        numerators = derived.numerators(config, source, workspace)
        rows, cols = numerators.shape  # which a reduced matrix that is a source alone can tell
        return cls(override(config, {"rows": rows, "cols": cols}), numerators)

    @classmethod
    def from_recipe(cls, config: Config, document: Mapping[str, Any]) -> "Grid":
        numerators = np.array(document["keep_rate_numerators"])
        if (
            numerators.shape != (config.rows, config.cols)
            or numerators.dtype.kind != "i"
            or document["keep_rate_denominator"] != DENOMINATOR
            or not 0 <= numerators.min() <= numerators.max() <= DENOMINATOR
        ):
            raise Error("its keep rates do not fit its config")
        return cls(config, numerators)

    def to_recipe(self) -> dict[str, Any]:
        return {"keep_rate_denominator": DENOMINATOR, "keep_rate_numerators": self.identity()}

    def identity(self) -> list[Any]:
        return self.numerators.tolist()

    @property
    def keep_rates(self) -> Float64s:
        return self.numerators / DENOMINATOR

    @property
    def copies(self) -> float:
        return self.keep_rates.sum()

    @property
    def _keeps_whole_histories(self) -> bool:
        return self.config.keep != "interactions"

    def splits(
        self, source: Source, workspace: Workspace, carried: Mapping[str, Carried]
    ) -> dict[str, Split]:
        kind = whole_histories if self._keeps_whole_histories else dropout
        lines = derived.lines(source, workspace) if self.config.shuffle == "similar" else {}
        grow = kind.grower(self.config, self.numerators, source, lines)
        return {name: grow(name, carried[name]) for name in source.splits}

    def part(self, source: Source, most_events: int) -> tuple["Grid", float]:
        """Keeps whole block columns as far as it can: an item is learned from all of its column."""
        numerators, sizes = self.numerators.copy(), self.keep_rates * source.train.nnz
        numerators[:, max(1, np.searchsorted(np.cumsum(sizes.sum(axis=0)), most_events)) :] = 0
        numerators[1 + np.searchsorted(np.cumsum(sizes[:, 0]), 2 * most_events) :] = 0
        if not numerators.any():
            numerators = np.where(self.numerators == self.numerators.max(), self.numerators, 0)
        share = float(np.mean(numerators[self.numerators > 0] > 0))
        return Grid(self.config, numerators), share

    def warn(self, source: Source) -> None:
        if self._keeps_whole_histories:
            whole_histories.warn(self.config, self.numerators, source)

    def chosen(self) -> str:
        config = self.config
        fields = f"rows={config.rows}, cols={config.cols}, mean_keep_rate={config.mean_keep_rate}"
        return fields if config.block_rate == 1 else f"{fields}, block_rate={config.block_rate:.4g}"

    def summary(self, source: Source) -> list[tuple[str, str]]:
        config = self.config
        grid = f"{config.rows}x{config.cols}, seed {config.seed}, shuffle {config.shuffle}"
        return [("Expansion", grid), ("  keeps", config.keep)]


def _nearest(config: Config, source: Source) -> dict[str, Any]:
    """Returns the shape and the rates that come nearest to a config's targets, if it has any."""
    (height, width), rows, cols = source.train.shape, config.rows, config.cols
    rank = min(MAX_RANK, height, width)

    def side(name: str, unit: int, other_side: int, other_size: str) -> int:
        most = min(MAX_BLOCKS // other_side, rank if other_side > rank else MAX_BLOCKS)
        limit = (
            f"with {other_size}, as a grid has at most {MAX_BLOCKS:,} blocks, and {rank:,} on its "
            "shorter side. growth='natural' has no such limit"
        )
        return sizing.multiple(name, getattr(config, name), unit, most, limit)

    if config.num_users:
        rows = side("num_users", height, cols or 1, f"{(cols or 1) * width:,} items")
    if rows and config.num_items:
        cols = side("num_items", width, rows, f"{rows * height:,} users")
    shape = {"rows": rows, "cols": cols}
    if rows and cols and config.num_events:
        return shape | _rates(config, rows * cols, source.train.nnz)
    return shape


def _rates(config: Config, blocks: int, entries: int) -> dict[str, Any]:
    """Meets `num_events`: the keep rate falls to its floor, and then blocks are left empty."""
    wanted, whole = config.num_events, blocks * config.block_rate * entries
    least, most = MIN_KEEP_RATE * entries, min(MAX_KEEP_RATE * whole, sizing.MAX_INTERACTIONS / 2)
    if not least <= wanted <= most:
        cause = "one block has that many" if wanted < least else "more need more users or items"
        nearest = math.ceil(least) if wanted < least else math.floor(most)
        raise sizing.out_of_reach("num_events", wanted, nearest, cause)
    if wanted >= MIN_KEEP_RATE * whole:
        return {"mean_keep_rate": min(round(wanted / whole, 6), MAX_KEEP_RATE)}
    return {"mean_keep_rate": MIN_KEEP_RATE, "block_rate": round(wanted / least) / blocks}
