"""`Plan`: a recipe with its source, and the splits that they give."""

import dataclasses
import functools
import logging
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from movielens_fractal.config import (
    IN_MEMORY,
    NEVER,
    NO_TEST_SPLIT,
    SPLITS,
    TABLES,
    Config,
    label_of,
    override,
    parts_of,
    to_json,
)
from movielens_fractal.errors import Error, check_choice
from movielens_fractal.expansion import growth
from movielens_fractal.expansion.context import Context, Distinct
from movielens_fractal.expansion.recipe import NO_BLOCKS, Recipe
from movielens_fractal.expansion.shape import Shape
from movielens_fractal.expansion.sizing import MAX_INTERACTIONS
from movielens_fractal.expansion.split import Listing, Split
from movielens_fractal.foundations import parallel
from movielens_fractal.foundations.arrays import Bools
from movielens_fractal.foundations.schema import RATING, TIMESTAMP, Attribute, Schema
from movielens_fractal.source import given, inputs, overlap, prepare, time_units
from movielens_fractal.source.matrix import Source

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """A recipe with its source: everything that the layers above generate from."""

    recipe: Recipe
    source: Source
    workspace: prepare.Workspace
    has_named_items: bool | None = None  # whether the user set `num_items`; no recipe says

    def __post_init__(self) -> None:
        entries = sum(matrix.nnz for matrix in self.source.splits.values())
        if (size := int(self.recipe.copies * entries)) > MAX_INTERACTIONS:
            raise Error(
                f"an expansion has at most {MAX_INTERACTIONS:,} interactions, got {size:,}; "
                "lower rows, cols, mean_keep_rate or block_rate"
            )

    @property
    def config(self) -> Config:
        return self.recipe.config

    @parallel.lazy
    def schema(self) -> Schema:
        """What each interaction carries: all that the source has, but ratings only if asked."""
        return tuple(x for x in self.source.carried if x != RATING or self.config.with_ratings)

    @property
    def attributes(self) -> dict[str, Attribute]:
        """Those and the columns of the tables, by name."""
        return {x.name: x for own in (self.schema, *self.source.tables.values()) for x in own}

    @parallel.lazy
    def splits(self) -> dict[str, Split]:
        source, grow = self.source, growth.of(self.recipe)(self.recipe, self.source, self.workspace)
        of_items = {x: cells.values for x, cells in source.tables.get("item", {}).items()}
        return {
            name: grow(name, {x: source.carried[x][name] for x in self.schema} | of_items)
            for name in source.splits
        }

    @property
    def shape(self) -> Shape:
        return self.splits["train"].shape

    def split(self, name: str) -> Split:
        """Returns a split by the name that a user gave."""
        if name == "validation" and name not in self.splits:
            remedy = "with_validation=True"
            if self.config.test_from == NEVER:
                remedy += f", and without test_from={NEVER!r}"
            raise Error(f"this expansion has no validation split; expand with {remedy}")
        if name == "test" and name not in self.splits:
            raise Error(NO_TEST_SPLIT)
        check_choice("split", name, self.splits)
        return self.splits[name]

    def filled(self, name: str) -> Split:
        """The same, for a call that needs interactions."""
        if not (split := self.split(name)).size:
            raise Error(f"{name} has no interactions; raise mean_keep_rate or use a larger source")
        return split

    def check_timed(self, call: str) -> None:
        if TIMESTAMP not in self.schema:
            advice = ", and growth='long_tail' for a real order" * self.recipe.has_blocks
            raise Error(f"{call} needs each event's time; expand with with_timestamps=True{advice}")

    def up_to(self, name: str) -> list[Split]:
        """Returns the splits before one, and then that one."""
        splits = list(self.splits.values())
        return splits[: splits.index(self.split(name)) + 1]

    def through(self, name: str) -> Listing:
        """Returns those as one."""
        return _together(self.up_to(name))

    def pairs(self, events: Listing) -> Listing:
        """Returns a listing in which a user has an item once, however often it repeats."""
        return Distinct(events) if self.config.repeats else events

    def held_out(self, name: str) -> tuple[Listing, Split]:
        """Returns what is known of users when they are tested on a split, and that split."""
        check_choice("split", name, SPLITS[1:])
        *known, held = self.up_to(name)
        return _together(known), held

    @property
    def last_split(self) -> str:
        """The name of the latest split: test, or train if nothing is held out."""
        return [*self.source.splits][-1]

    def barred(self, name: str) -> list[str]:
        """Returns the splits in which a user must not have a negative, beside a split's positives.

        With repeats, a held-out item is often one that the user had before. If no negative could
        be such an item too, "had it before" would give the answer away.
        """
        names = [*self.source.splits][: len(self.up_to(name))]
        return names[-1:] if self.config.repeats else names

    def merged(self, names: Sequence[str]) -> Listing:
        """Returns some splits as one."""
        return _together([self.splits[name] for name in names])

    def without_overlap(self, name: str) -> "Plan":
        """Returns the data on which a split is scored: this plan, unless published files overlap.

        A held-out event that an earlier file has too is then left in that earlier split alone.
        """
        self.split(name)
        if name == "train" or not self._overlaps:
            return self
        scored = self._apart
        if name not in scored.source.splits:
            raise Error(f"every {name} event is in an earlier split too, so none can be tested on")
        return scored

    @parallel.lazy
    def _overlaps(self) -> dict[str, Bools]:
        may_overlap = isinstance(self.config.source, dict) and self.config.repeats
        return overlap.held_earlier(self.source) if may_overlap else {}

    @parallel.lazy
    def _apart(self) -> "Plan":
        for name, is_held_earlier in self._overlaps.items():
            _log.warning(
                "%s of the source's %s %s events are in an earlier split too. They are passed "
                "over, and users are tested on their other events.",
                f"{np.count_nonzero(is_held_earlier):,}",
                f"{len(is_held_earlier):,}",
                name,
            )
        return dataclasses.replace(self, source=overlap.without(self.source, self._overlaps))

    @property
    def time_range(self) -> tuple[int, int]:
        """Bounds on the timestamps, if there are any."""
        first, last = self.source.time_range
        spread = 0 if self.recipe.has_blocks else self.config.time_spread
        return first, last + int(spread * (last - first))

    def rated(self) -> "Plan":
        """Returns the same data with any ratings of the source, for a format that needs them."""
        if self.source.ratings is None or self.config.with_ratings:
            return self
        check_ratings(self.source)
        config = override(self.config, {"with_ratings": True})
        return dataclasses.replace(self, recipe=dataclasses.replace(self.recipe, config=config))

    @property
    def has_files_in_order(self) -> bool:
        """Tells a grid of a published split whose times only count the rows of file after file."""
        ordered = self.config.ordered and TIMESTAMP in self.schema
        return ordered and isinstance(self.config.source, dict) and self.recipe.has_blocks

    def in_turn(self) -> "Plan":
        """Returns the same events, each held-out one right after the history that it belongs to."""
        if not self.has_files_in_order:
            return self
        return dataclasses.replace(self, source=given.in_turn(self.source))

    def unexpanded(self) -> "Plan":
        """Returns the source as an expansion of one copy, so that it can be measured alike."""
        sizes = {"growth": "long_tail", "rows": 1, "cols": 1, "time_spread": 0}
        recipe = dataclasses.replace(
            self.recipe, config=override(self.config, sizes), numerators=NO_BLOCKS
        )
        found = dataclasses.replace(self, recipe=recipe)
        if "ticks_per_second" in vars(self):  # so that it does not warn again
            vars(found)["ticks_per_second"] = self.ticks_per_second
        return found

    @parallel.lazy
    def ticks_per_second(self) -> Fraction:
        """Warns, where it is first needed, if this is a guess."""
        times, words = self.source.carried[TIMESTAMP]["train"], self.source.reading.time_unit
        unit = time_units.Unit.of(times, words, self.config.time_unit)
        if unit.assumption and label_of(self.config.source) not in inputs.BUILT_IN:
            _log.warning("%s: %s", label_of(self.config.source), unit.assumption)
        return unit.per_second

    def past_int32(self) -> set[str]:
        """Tells which of the "ids" and the "timestamps" need 64 bits."""
        first, last = self.time_range
        wide = {
            "ids": self.shape.dtype != np.int32,
            "timestamps": first < -(2**31) or last >= 2**31,
        }
        return {name for name in wide if wide[name]}

    def portable(self) -> tuple[Any, ...]:
        """Returns what `reopened` takes in another process: no source, if the cache has it."""
        names = prepare.entries(self.source.digests).values()
        fields = to_json(self.config)
        in_memory = any(IN_MEMORY in parts_of(fields.get(x)).values() for x in ("source", *TABLES))
        at_home = not in_memory and all(map(self.workspace.cache.has, names))
        return self.recipe.dumps(), self.workspace, None if at_home else self.source


def _together(splits: Sequence[Listing]) -> Listing:
    return functools.reduce(Context, splits)


def check_ratings(source: Source) -> None:
    """Raises unless every interaction has a rating."""
    if source.ratings is None:
        raise Error("with_ratings is set, but the source has no rating column; see columns=")
    if missing := sum(int(np.isnan(ratings).sum()) for ratings in source.ratings.values()):
        raise Error(f"{missing:,} interactions have no rating to carry; min_rating= drops them")
