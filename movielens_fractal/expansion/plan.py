"""`Plan`: a recipe with its source, and the splits that they give."""

import dataclasses
import functools
from typing import Any

import numpy as np

from movielens_fractal.config import (
    IN_MEMORY,
    SPLITS,
    Config,
    parts_of,
    to_json,
)
from movielens_fractal.errors import Error, check_choice
from movielens_fractal.expansion import derived
from movielens_fractal.expansion.context import Context
from movielens_fractal.expansion.kernels.layout import Layout
from movielens_fractal.expansion.method import keep_rates
from movielens_fractal.expansion.method.algorithm2_dropout import Dropout
from movielens_fractal.expansion.method.algorithm2_shuffle import Axis
from movielens_fractal.expansion.method.whole_histories import Windows
from movielens_fractal.expansion.recipe import Recipe
from movielens_fractal.expansion.split import Split, in_row_order
from movielens_fractal.foundations import parallel, randomness
from movielens_fractal.foundations.arrays import Arrays
from movielens_fractal.foundations.randomness import Purpose
from movielens_fractal.source import prepare, time_units
from movielens_fractal.source.matrix import Source

MAX_INTERACTIONS = 2**43  # leaves room for seven negatives each in `randomness.MAX_RANGE`


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """A recipe with its source: everything that the layers above generate from."""

    recipe: Recipe
    source: Source
    workspace: prepare.Workspace

    def __post_init__(self) -> None:
        entries = sum(matrix.nnz for matrix in self.source.splits.values())
        if (
            size := int(self.recipe.numerators.sum()) * entries // keep_rates.DENOMINATOR
        ) > MAX_INTERACTIONS:
            raise Error(
                f"an expansion has at most {MAX_INTERACTIONS:,} interactions, got {size:,}; "
                "lower rows, cols, mean_keep_rate or block_rate"
            )

    @property
    def config(self) -> Config:
        return self.recipe.config

    @parallel.lazy
    def splits(self) -> dict[str, Split]:
        config, source = self.config, self.source
        key = functools.partial(randomness.derive_key, config.seed)
        (height, width), rates = source.train.shape, self.recipe.keep_rates.ravel()
        lines = derived.lines(source, self.workspace) if config.shuffle == "similar" else {}
        windows, order = None, None
        columns = Axis.of(width, config.shuffle, key(Purpose.COLUMNS), lines.get("items"))
        if config.keep != "interactions":
            windows = Windows.of(source.train.indptr, self.recipe.numerators, config)
            order, columns = windows.order, Axis.of(width, "none", 0, None)
        rows = Axis.of(height, config.shuffle, key(Purpose.ROWS), lines.get("users"), order)
        source_rows = np.arange(height) if order is None else order

        def split(name: str) -> Split:
            matrix = source.splits[name]
            indptr = np.append(0, np.cumsum(np.diff(matrix.indptr)[source_rows])).astype(np.int32)
            shifts = matrix.indptr[source_rows] - indptr[:-1]
            indices = matrix.indices.astype(np.uint16 if width <= 2**16 else np.int32)
            if windows is None:
                begins, counts = np.empty(0, np.int32), np.rint(rates * matrix.nnz).astype(np.int32)
            else:
                begins, counts = windows.ranges(indptr)
            layout = Layout(
                indptr=indptr,
                indices=in_row_order(indices, indptr, shifts),
                counts=counts,
                whole_histories=windows is not None,
                begins=begins,
                drop=Dropout.of(matrix.nnz, key(Purpose[f"DROP_{name.upper()}"])),
                rows=rows,
                columns=columns,
                n=self.recipe.numerators.shape[1],
            )
            return Split(layout, source_rows, shifts, self._carried(name), key(Purpose.TIES))

        return {name: split(name) for name in source.splits}

    def split(self, name: str) -> Split:
        """Returns a split by the name that a user gave."""
        if name == "validation" and name not in self.splits:
            raise Error("this expansion has no validation split; expand with with_validation=True")
        check_choice("split", name, self.splits)
        return self.splits[name]

    def held_out(self, name: str) -> tuple[Context, Split]:
        """Returns what is known of users when they are tested on a split, and that split."""
        check_choice("split", name, SPLITS[1:])
        held = self.split(name)
        return self.through(list(self.splits)[list(self.splits).index(name) - 1]), held

    def through(self, name: str) -> Context:
        """Returns a split together with those before it."""
        splits = list(self.splits.values())
        return Context(splits[: splits.index(self.split(name)) + 1])

    @parallel.lazy
    def time_range(self) -> tuple[int, int]:
        """The first and the last of the source's timestamps, if it carries any."""
        times = (self.source.timestamps or {}).values()
        return min((int(x.min()) for x in times), default=0), max(
            (int(x.max()) for x in times), default=0
        )

    @parallel.lazy
    def ticks_per_second(self) -> int:
        assert self.source.timestamps is not None
        return int(
            time_units.ticks(1, self.source.timestamps["train"], self.source.reading.time_unit)
        )

    def past_int32(self) -> set[str]:
        """Tells which of the "ids" and the "timestamps" need 64 bits."""
        first, last = self.time_range
        wide = {
            "ids": self.splits["train"].dtype != np.int32,
            "timestamps": first < -(2**31) or last >= 2**31,
        }
        return {name for name in wide if wide[name]}

    def _carried(self, split: str) -> Arrays:
        asked = {
            "rating": self.config.with_ratings and self.source.ratings,
            "timestamp": self.config.with_timestamps and self.source.timestamps,
        }
        return {name: values[split] for name, values in asked.items() if values}

    def portable(self) -> tuple[Any, ...]:
        """Returns what `reopened` takes in another process: no source, if the cache has it."""
        names = prepare.entries(self.source.digest, self.source.times_digest)
        in_memory = IN_MEMORY in parts_of(to_json(self.config)["source"]).values()
        at_home = not in_memory and all(map(self.workspace.cache.has, names))
        return self.recipe.dumps(), self.workspace, None if at_home else self.source


def check_ratings(source: Source) -> None:
    """Raises unless every interaction has a rating."""
    if source.ratings is None:
        raise Error("with_ratings is set, but the source has no rating column; see columns=")
    if missing := sum(int(np.isnan(ratings).sum()) for ratings in source.ratings.values()):
        raise Error(f"{missing:,} interactions have no rating to carry; min_rating= drops them")
