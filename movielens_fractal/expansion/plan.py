"""From a config to a recipe, and from a recipe to its splits."""

import dataclasses
import functools
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from movielens_fractal.config import (
    FIELDS,
    IN_MEMORY,
    Config,
    Stage,
    check_blocks,
    override,
    values_at,
)
from movielens_fractal.errors import Error
from movielens_fractal.expansion.kernels.layout import Layout
from movielens_fractal.expansion.method import algorithm3_reduction, keep_rates, similarity
from movielens_fractal.expansion.method.algorithm2_dropout import Dropout
from movielens_fractal.expansion.method.algorithm2_shuffle import Axis
from movielens_fractal.expansion.method.whole_histories import Windows
from movielens_fractal.expansion.recipe import Recipe
from movielens_fractal.expansion.split import Split, in_row_order
from movielens_fractal.foundations import cache, parallel, progress, randomness, storage
from movielens_fractal.foundations.arrays import Arrays, Float64s, Int64s
from movielens_fractal.foundations.randomness import Purpose
from movielens_fractal.source import prepare, reread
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
        lines = _lines(source, self.workspace) if config.shuffle == "similar" else {}
        windows, order = None, None
        columns = Axis.of(width, config.shuffle, key(Purpose.COLUMNS), lines.get("items"))
        if config.keep == "histories":
            windows = Windows.of(source.train.indptr, rates, config.seed)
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

    def _carried(self, split: str) -> Arrays:
        asked = {
            "rating": self.config.with_ratings and self.source.ratings,
            "timestamp": self.config.with_timestamps and self.source.timestamps,
        }
        return {name: values[split] for name, values in asked.items() if values}

    def portable(self) -> tuple[Any, ...]:
        """Returns what `reopened` takes in another process: no source, if the cache has it."""
        names = prepare.entries(self.source.digest, self.source.times_digest)
        source = self.config.source
        at_home = (
            isinstance(source, str)
            and source != IN_MEMORY
            and all(map(self.workspace.cache.has, names))
        )
        return self.recipe.dumps(), self.workspace, None if at_home else self.source


def reopened(recipe: str, workspace: prepare.Workspace, source: Source | None) -> Plan:
    """The inverse of `Plan.portable`."""
    found = Recipe.from_json(json.loads(recipe), "the pickle")
    if source is None:
        source = _recalled(found, workspace) or from_recipe(found, workspace).source
    return Plan(found, source, workspace)


def from_config(config: Config, workspace: prepare.Workspace) -> Plan:
    """Prepares the source, reduces it and works out the keep rates."""
    source = prepare.prepare(config, workspace)
    prepare.announce(source, config)
    if config.with_ratings:
        check_ratings(source)
    numerators = _numerators(config, source, workspace)
    config = _anchored(override(config, {"rows": numerators.shape[0], "cols": numerators.shape[1]}))
    recipe = Recipe(config, source.digest, source.reading, numerators, source.times_digest)
    return Plan(recipe, source, workspace)


def _numerators(config: Config, source: Source, workspace: prepare.Workspace) -> Int64s:
    """Returns the keep rates. They are cached, as the libraries behind them are slow to import."""

    def compute() -> Arrays:
        return {
            "numerators": keep_rates.quantized_rates(
                reduced_matrix(config, source, workspace), config
            )
        }

    if config.reduced is not None:
        return compute()["numerators"]
    name = f"rates-{cache.json_digest([source.digest, values_at(Stage.RATES, config)])}"
    return workspace.cache.get(name, compute)["numerators"]


def _anchored(config: Config) -> Config:
    """Makes paths absolute, so that a recipe works from any directory."""
    paths: dict[str, Any] = {
        name: str(storage.absolute(value))
        for name in ("source", "reduced")
        if isinstance(value := getattr(config, name), str)
        and value not in (*prepare.BUILT_IN, IN_MEMORY)
    }
    return dataclasses.replace(config, **paths)


def from_recipe(
    recipe: Recipe, workspace: prepare.Workspace, changes: Mapping[str, Any] | None = None
) -> Plan:
    """Finds a recipe's source: where `changes` say, in the cache, or where it was. No SVD."""
    config, source = recipe.config, None
    if not changes:
        source = _recalled(recipe, workspace)
    elif fixed := changes.keys() - {"source", *values_at(Stage.READING, config)}:
        raise Error(f"a recipe fixes {', '.join(sorted(fixed))}; start from a config to change it")
    else:
        config = _anchored(override(config, changes))
    source = source or reread.as_recorded(config, recipe.source_digest, recipe.reading, workspace)
    prepare.announce(source, config)
    if source.times_digest != recipe.times_digest:
        raise Error(
            "the source has the interactions that the recipe was made from, but other timestamps. "
            "Pass the original as source=."
        )
    # How the source is read now decides nothing, and must not change the recipe's format.
    recorded = values_at(Stage.READING, recipe.config)
    config = override(config, {x: value for x, value in recorded.items() if FIELDS[x].since > 1})
    return Plan(dataclasses.replace(recipe, config=config), source, workspace)


def _recalled(recipe: Recipe, workspace: prepare.Workspace) -> Source | None:
    digests = recipe.source_digest, recipe.times_digest
    return prepare.recall(*digests, recipe.reading, recipe.config.seed, workspace)


def check_ratings(source: Source) -> None:
    """Raises unless every interaction has a rating."""
    if source.ratings is None:
        raise Error("with_ratings is set, but the source has no rating column; see columns=")
    if missing := sum(int(np.isnan(ratings).sum()) for ratings in source.ratings.values()):
        raise Error(f"{missing:,} interactions have no rating to carry; min_rating= drops them")


def reduced_matrix(config: Config, source: Source, workspace: prepare.Workspace) -> Float64s:
    """Returns the user's own matrix, or else the source's reduction."""
    if isinstance(config.reduced, np.ndarray):
        return config.reduced
    if config.reduced == IN_MEMORY:
        raise Error("the reduced matrix was given in memory; a recipe holds only its keep rates")
    if config.reduced is not None:
        own = Config(source=config.reduced, seed=config.seed)
        prepare.announce(other := prepare.prepare(own, workspace), own)
        matrix = other.train
        check_blocks(*matrix.shape)
        if config.rows is not None and (config.rows, config.cols) != matrix.shape:
            raise Error(f"{config.reduced} has shape {matrix.shape}; leave rows and cols unset")
        return matrix.toarray().astype(np.float64)
    assert config.rows is not None
    assert config.cols is not None
    height, width = source.train.shape
    if (k := min(config.rows, config.cols)) > min(height, width):
        name = config.source if isinstance(config.source, str) else "the table"
        raise Error(
            f"{config.rows}x{config.cols} needs at least {k} users and {k} items, "
            f"but {name} has {height:,} users and {width:,} items after the split"
        )
    return algorithm3_reduction.reduce(triplets(source, k, workspace), config.rows, config.cols)


def triplets(source: Source, k: int, workspace: prepare.Workspace) -> algorithm3_reduction.Triplets:
    """Returns the top k singular triplets of train, through the cache."""

    def compute() -> Arrays:
        with progress.waiting(f"Computing the source's top {k} singular vectors"):
            return algorithm3_reduction.leading_triplets(source.train, k)._asdict()

    found = workspace.cache.get(f"svd-{k}-{_train_digest(source)}", compute)
    return algorithm3_reduction.Triplets(**found)


def _lines(source: Source, workspace: prepare.Workspace) -> Arrays:
    def compute() -> Arrays:
        with progress.waiting("Grouping similar users and items"):
            return dict(zip(("users", "items"), similarity.lines(source.train), strict=True))

    return workspace.cache.get(f"groups-{_train_digest(source)}", compute)


def _train_digest(source: Source) -> str:
    train = source.train
    return cache.digest(
        {"shape": np.array(train.shape), "indptr": train.indptr, "indices": train.indices}
    )
