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
from movielens_fractal.config.outline import Outline
from movielens_fractal.errors import Error, check_choice
from movielens_fractal.expansion.growth import unexpanded
from movielens_fractal.expansion.growth.base import Growth
from movielens_fractal.expansion.growth.sizing import MAX_INTERACTIONS, without_targets
from movielens_fractal.expansion.listing.combined import Context, Distinct
from movielens_fractal.expansion.listing.shape import Shape
from movielens_fractal.expansion.listing.split import Listing, Split
from movielens_fractal.expansion.listing.targets import Targets
from movielens_fractal.expansion.recipe import Recipe
from movielens_fractal.foundations import parallel
from movielens_fractal.foundations.arrays import Bools
from movielens_fractal.foundations.schema import RATING, TIMESTAMP, Attribute, Schema
from movielens_fractal.source import given, inputs, overlap, prepare, time_units
from movielens_fractal.source.matrix import Source
from movielens_fractal.source.outlines.inventing import size
from movielens_fractal.source.outlines.measuring import document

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
        count = int(self.growth.copies * entries)
        if count > MAX_INTERACTIONS:
            raise Error(
                f"an expansion has at most {MAX_INTERACTIONS:,} interactions, got {count:,}; "
                "lower rows, cols, mean_keep_rate or block_rate"
            )

    @property
    def config(self) -> Config:
        return self.recipe.config

    @property
    def growth(self) -> Growth:
        return self.recipe.growth

    @property
    def shape(self) -> Shape:
        return self.splits["train"].shape

    # Columns and tables

    @parallel.lazy
    def schema(self) -> Schema:
        """What each interaction carries: all that the source has, but ratings only if asked."""
        return tuple(x for x in self.source.carried if x != RATING or self.config.with_ratings)

    @property
    def attributes(self) -> dict[str, Attribute]:
        """What interactions carry, and the columns of the tables, by name."""
        groups = self.schema, *self.source.tables.values()
        return {attribute.name: attribute for group in groups for attribute in group}

    def table_rows(self, role: str, ids: np.ndarray) -> np.ndarray:
        """Returns the row of the source's table that each "item", or each "user", has."""
        if role == "user":
            return ids % self.shape.height
        return self.splits["train"].source_items(ids.reshape(-1)).reshape(ids.shape)

    # Splits

    @parallel.lazy
    def splits(self) -> dict[str, Split]:
        source = self.source
        table = source.tables.get("item", {})
        of_items = {x: cells.values for x, cells in table.items() if x.width is None}
        carried = {
            name: {x: source.carried[x][name] for x in self.schema} | of_items
            for name in source.splits
        }
        return self.growth.splits(source, self.workspace, carried)

    @property
    def last_split(self) -> str:
        """The name of the latest split: test, or train if nothing is held out."""
        return [*self.source.splits][-1]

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

    def nonempty_split(self, name: str) -> Split:
        """Returns a split by the name that a user gave, for a call that needs interactions."""
        split = self.split(name)
        if not split.size:
            raise Error(f"{name} has no interactions; raise mean_keep_rate or use a larger source")
        return split

    def names_up_to(self, name: str) -> list[str]:
        """Returns the names of the splits before one, and then that one's."""
        self.split(name)
        names = [*self.splits]
        return names[: names.index(name) + 1]

    def merged(self, names: Sequence[str]) -> Listing:
        """Returns some splits as one."""
        splits: list[Listing] = [self.splits[name] for name in names]
        return functools.reduce(Context, splits)

    def merged_up_to(self, name: str) -> Listing:
        """Returns a split and those before it as one."""
        return self.merged(self.names_up_to(name))

    def pairs(self, events: Listing) -> Listing:
        """Returns a listing in which a user has an item once, however often it repeats."""
        return Distinct(events) if self.config.repeats else events

    # Scoring

    def held_out(self, name: str) -> tuple[Listing, Split]:
        """Returns what is known of users when they are tested on a split, and that split."""
        check_choice("split", name, SPLITS[1:])
        return self.merged(self.names_up_to(name)[:-1]), self.splits[name]

    def targets(self, name: str, seed: int) -> Targets:
        """Returns what chooses the one event of a split on which each user is tested."""
        return Targets(self.split(name), self.source.per_user, seed)

    def barred(self, name: str) -> list[str]:
        """Returns the splits in which a user must not have a negative, beside a split's positives.

        With repeats, a held-out item is often one that the user had before. If no negative could
        be such an item too, "had it before" would give the answer away.
        """
        names = self.names_up_to(name)
        return names[-1:] if self.config.repeats else names

    def without_overlap(self, name: str) -> "Plan":
        """Returns the data on which a split is scored: this plan, unless published files overlap.

        A held-out event that an earlier file has too is then left in that earlier split alone.
        """
        self.split(name)
        if name == "train" or not self._overlaps:
            return self
        if name not in self._apart.source.splits:
            raise Error(f"every {name} event is in an earlier split too, so none can be tested on")
        return self._apart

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
    def has_files_in_order(self) -> bool:
        """True where users mix histories whose train and test files use row numbers as times."""
        is_ordered = self.config.ordered and TIMESTAMP in self.schema
        return is_ordered and isinstance(self.config.source, dict) and self.growth.mixes_histories

    def with_held_out_last(self) -> "Plan":
        """Returns the same events, each held-out one right after the history that it belongs to."""
        if not self.has_files_in_order:
            return self
        return dataclasses.replace(self, source=given.with_held_out_last(self.source))

    # Times

    def check_timed(self, call: str) -> None:
        """Raises unless events have their times. `call` is what needs them."""
        if TIMESTAMP not in self.schema:
            remedy = "with_timestamps=True"
            if self.growth.mixes_histories:
                remedy += ", and growth='natural' for a real order"
            raise Error(f"{call} needs each event's time; expand with {remedy}")

    @parallel.lazy
    def time_range(self) -> tuple[int, int]:
        """Bounds on the timestamps, if there are any."""
        return self.growth.time_range(self.source)

    @parallel.lazy
    def ticks_per_second(self) -> Fraction:
        """How many of the timestamps' unit make a second. If that is a guess, it warns once."""
        unit = time_units.of_source(self.source, self.config.time_unit)
        self._warn_of_guess(unit)
        return unit.per_second

    def _warn_of_guess(self, unit: time_units.Unit) -> None:
        if unit.assumption and label_of(self.config.source) not in inputs.BUILT_IN:
            _log.warning("%s: %s", label_of(self.config.source), unit.assumption)

    def past_int32(self) -> set[str]:
        """Tells which of the "ids" and the "timestamps" need 64 bits."""
        first, last = self.time_range
        wide = {
            "ids": self.shape.dtype != np.int32,
            "timestamps": first < -(2**31) or last >= 2**31,
        }
        return {name for name in wide if wide[name]}

    # Other plans

    def rated(self) -> "Plan":
        """Returns the same data with any ratings of the source, for a format that needs them."""
        if self.source.ratings is None or self.config.with_ratings:
            return self
        check_ratings(self.source)
        config = override(self.config, {"with_ratings": True})
        return dataclasses.replace(self, recipe=self.recipe.with_config(config))

    def grown_by(self, growth: Growth) -> "Plan":
        """Returns the plan of this source under another growth."""
        plan = dataclasses.replace(self, recipe=dataclasses.replace(self.recipe, growth=growth))
        if "ticks_per_second" in vars(self):  # so that it does not warn again
            vars(plan)["ticks_per_second"] = self.ticks_per_second
        return plan

    def unexpanded(self) -> "Plan":
        """Returns the source as an expansion of one copy, so that it can be measured alike.

        An outline's is the log that it gives at its own size.
        """
        if not size.is_chosen(self.config):
            return self.grown_by(unexpanded(self.config))
        config = without_targets(self.config, {"rows": 1, "cols": None})
        source = prepare.prepare(config, self.workspace)
        growth = self.growth.sized(config, source, self.workspace)
        return Plan(Recipe(growth, source.digests, source.reading), source, self.workspace)

    def outline(self) -> tuple[Outline, list[str]]:
        """Returns the outline of the source, and what that leaves out."""
        if TIMESTAMP not in self.schema:
            raise Error("an outline needs each event's time; expand with with_timestamps=True")
        unit = document.unit_of(self.source, self.config.time_unit)
        self._warn_of_guess(unit)
        return document.measure(self.source, self.schema, unit)

    def portable(self) -> tuple[Any, ...]:
        """Returns what `opening.reopened` takes in another process: no source, if it is cached."""
        names = prepare.entries(self.source.digests).values()
        fields = to_json(self.config)
        in_memory = any(IN_MEMORY in parts_of(fields.get(x)).values() for x in ("source", *TABLES))
        at_home = not in_memory and all(map(self.workspace.cache.has, names))
        return self.recipe.dumps(), self.workspace, None if at_home else self.source


def check_ratings(source: Source) -> None:
    """Raises unless every interaction has a rating."""
    if source.ratings is None:
        raise Error("with_ratings is set, but the source has no rating column; see columns=")
    if missing := sum(int(np.isnan(ratings).sum()) for ratings in source.ratings.values()):
        raise Error(f"{missing:,} interactions have no rating to carry; min_rating= drops them")
