"""Natural growth: the source's own rare items tell what more users would add to its catalogue."""

import dataclasses
import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from movielens_fractal.config import Config
from movielens_fractal.errors import Error, check_int
from movielens_fractal.expansion.growth.copies import strays
from movielens_fractal.expansion.growth.copies.chooser import Chooser
from movielens_fractal.expansion.growth.copies.copying import MAX_ITEMS, Copying
from movielens_fractal.expansion.kernels import slots
from movielens_fractal.expansion.kernels.copies import Catalogue
from movielens_fractal.expansion.kernels.copy_draws import Coded
from movielens_fractal.expansion.kernels.source_rows import SourceRows
from movielens_fractal.expansion.method import owners
from movielens_fractal.expansion.method.spread import DAY, WEEK, Spread
from movielens_fractal.foundations import cache
from movielens_fractal.foundations.arrays import Arrays, Int32s, Int64s
from movielens_fractal.foundations.randomness import Purpose, derive_key
from movielens_fractal.source import time_units, unseen_items
from movielens_fractal.source.matrix import Source
from movielens_fractal.source.prepare import Workspace
from movielens_fractal.source.unseen_items import RareItems

_log = logging.getLogger(__name__)

_LEAST_GROWTH = 0.05  # of the catalogue, that passes without a warning
_NO_SPREAD = Spread(0, 1, 0)


@dataclasses.dataclass(frozen=True, eq=False)
class Natural(Copying):
    """New items take pairs from the later copies of the source's, which are whole days apart."""

    new_sizes: Int64s  # rows of a size and how many new items have it, largest first
    spread: Spread

    @classmethod
    def catalogue_sizes(cls, source: Source, rows: int) -> tuple[int, int]:
        """By default it is the estimate. At most, each pair of a later copy has a new item."""
        width, degrees = source.train.shape[1], source.degrees
        return width + RareItems.among(degrees).unseen(rows), width + (rows - 1) * int(
            degrees.sum()
        )

    @classmethod
    def sized(cls, config: Config, source: Source, workspace: Workspace) -> "Natural":
        empty = cls(cls.nearest(config, source), np.empty((0, 2), np.int64), _NO_SPREAD)
        spread = _spread_of(source, config, workspace.cache)
        return dataclasses.replace(empty, spread=spread).resized(empty.config, source)

    def resized(self, config: Config, source: Source) -> "Natural":
        growth = dataclasses.replace(self, config=config)
        once, count = RareItems.among(source.degrees).once, growth._new_items(source)
        return dataclasses.replace(growth, new_sizes=unseen_items.sizes(once, count, growth.copies))

    def _new_items(self, source: Source) -> int:
        return int(self.num_items(source) - source.train.shape[1])

    @classmethod
    def from_recipe(cls, config: Config, document: Mapping[str, Any]) -> "Natural":
        largest, rows = cls.checked_rows(config), []
        for size, count in document["new_items"]:
            size = check_int("the size of a new item", size, 1, largest)
            rows.append((size, check_int("a count of new items", count, 1, MAX_ITEMS)))
            largest = size - 1
        width, step, jitter = (document["spread"][name] for name in Spread._fields)
        spread = Spread(
            check_int("the spread's width", width, 0, 2**63 - 1),
            check_int("the spread's step", step, 1, 2**62),
            check_int("the spread's jitter", jitter, 0, 2**46),
        )
        return cls(config, np.array(rows, np.int64).reshape(-1, 2), spread)

    def to_recipe(self) -> dict[str, Any]:
        return {"new_items": self.new_sizes.tolist(), "spread": self.spread._asdict()}

    def identity(self) -> list[Any]:
        return [cache.digest({"new_items": self.new_sizes}), *self.spread]

    def chooser(self, source: Source) -> Chooser:
        count, most = self._new_items(source), (self.copies - 1) * int(source.degrees.sum())
        if self.new_sizes[:, 1].sum() != count or count > most:
            raise Error("the recipe's new_items do not fit its config and its source")
        return _BySlot(source, self.new_sizes, self.copies, self.config.seed)

    def delays(self, source: Source) -> Int64s:
        first, last = source.time_range
        if self.copies > 1 and max(-first, last) + self.spread.width + self.spread.jitter >= 2**63:
            raise self.too_large_to_spread(source, "Drop such rows, or rescale the times.")
        return self.spread.delays(self.copies, derive_key(self.config.seed, Purpose.JITTER))

    def estimates(self, source: Source) -> dict[str, Any]:
        rare = RareItems.among(source.degrees)
        return {
            "num_items": self.catalogue_sizes(source, self.copies)[0],
            "items_with_one_user": rare.once,
            "items_with_two_users": rare.twice,
            "spread": self.spread._asdict(),
        }

    def warn(self, source: Source) -> None:
        if self.copies == 1:
            return
        findings = "; ".join(text for _, text in self._findings(source))
        _log.warning("natural growth to %s times the users: %s", f"{self.copies:,}", findings)
        if self._is_estimated(source):
            warn_of_small_growth(self._new_items(source) / source.train.shape[1])
        strays.warn(source, self.config.time_unit, lambda times: Spread.of(times[0], None).width)

    def summary(self, source: Source) -> list[tuple[str, str]]:
        if self.copies == 1:
            return [("Expansion", "the source itself")]
        method = f"natural growth, {self.copies:,} copies of each user, seed {self.config.seed}"
        return [("Expansion", method), *self._findings(source)]

    def _is_estimated(self, source: Source) -> bool:
        return self.num_items(source) == self.catalogue_sizes(source, self.copies)[0]

    def _findings(self, source: Source) -> list[tuple[str, str]]:
        """Returns what the source told of the catalogue and of the times, with labels."""
        rare, items = RareItems.among(source.degrees), f"{self.num_items(source):,} items"
        estimate = self.catalogue_sizes(source, self.copies)[0]
        how = (
            "estimated" if self._is_estimated(source) else f"as named, or {estimate:,} if estimated"
        )
        basis = f"{rare.once:,} of the source's {source.train.shape[1]:,} have one user in train"
        findings = [("  catalogue", f"{items}, {how}: {basis}, and {rare.twice:,} have two")]
        if source.timestamps:
            findings.append(("  spread", self._spread_in_words(source)))
        return findings

    def _spread_in_words(self, source: Source) -> str:
        width, step, _ = self.spread
        per_second, _, is_known = time_units.of_source(source, self.config.time_unit)
        if not is_known:
            return f"copies are spread evenly over {width:,} (for whole days, pass time_unit)"
        if width < step:
            return "copies keep the source's days, as it spans under three"
        unit = "weeks" if step == WEEK * per_second else "days"
        return f"copies are spread over {round(width / per_second / DAY):,} days, in whole {unit}"


def warn_of_small_growth(share: float) -> None:
    """Warns if an estimated catalogue has grown by too small a share to be believed."""
    if share < _LEAST_GROWTH:
        _log.warning(
            "the catalogue grows by only %.1f%%, as the source has few items with a single user. "
            "If it was filtered to popular items, pass the size you expect as num_items.",
            100 * max(share, 0),
        )


def _spread_of(source: Source, config: Config, store: cache.Cache) -> Spread:
    """That takes a copy of train's times, so a large source's is kept in the cache."""
    if not source.timestamps:
        return _NO_SPREAD
    times, unit = source.timestamps["train"], time_units.of_source(source, config.time_unit)
    per_second = unit.per_second if unit.is_known else None

    def compute() -> Arrays:
        return {"": np.array(Spread.of(times, per_second))}

    name = f"spread-{cache.json_digest([source.digests, str(per_second)])}"
    return Spread(*store.shared(name, len(times), compute)[""].tolist())


class _BySlot(Chooser):
    """Moves as many of an owner's train pairs to each of its new items as that has users."""

    def __init__(self, source: Source, new_sizes: Int64s, times: int, seed: int) -> None:
        room, key = (times - 1) * source.degrees, derive_key(seed, Purpose.OWNERS)
        counts, size_ends = owners.allot(new_sizes, room, key)
        self.catalogue = Catalogue.of(counts)
        key = derive_key(seed, Purpose.SLOTS)
        self.compiled = slots.Slots.of(source.degrees, self.catalogue, size_ends, times, key)
        self.digest = cache.digest({"owners": self.compiled.owners, "times": np.array(times)})
        self._train = SourceRows.of(source.train.indptr, source.train.indices)
        if source.degrees.sum() == source.train.nnz:  # with repeats, events are more than users
            self.train_counts = self.compiled.train_counts

    def codes(self, matrix: SourceRows) -> Int32s:
        return slots.codes(self.compiled, self._train, matrix)

    def for_negatives(self, held_out: Sequence[Coded]) -> slots.Slots:
        return slots.with_holders(self.compiled, held_out)
