"""From a config to a recipe, and from a recipe to its splits."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from movielens_fractal.config import IN_MEMORY, Config, check_blocks, override
from movielens_fractal.errors import Error
from movielens_fractal.expansion import algorithm3_reduction, groups, kernels, rates
from movielens_fractal.expansion.algorithm2_dropout import Dropout
from movielens_fractal.expansion.algorithm2_shuffle import Axis
from movielens_fractal.expansion.recipe import Recipe
from movielens_fractal.expansion.splits import Split
from movielens_fractal.foundations import cache, progress, randomness, storage
from movielens_fractal.foundations.randomness import Purpose
from movielens_fractal.source import prepare
from movielens_fractal.source.split import Source

MAX_INTERACTIONS = 2**43  # leaves room for seven negatives each in `randomness.MAX_RANGE`


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """A recipe with its source: everything that the layers above generate from."""

    recipe: Recipe
    source: Source
    workspace: prepare.Workspace

    def __post_init__(self) -> None:
        entries = self.source.train.nnz + self.source.test.nnz
        if (size := int(self.recipe.steps.sum()) * entries // rates.STEPS) > MAX_INTERACTIONS:
            raise Error(
                f"an expansion has at most {MAX_INTERACTIONS:,} interactions, got {size:,}; "
                "lower rows, cols, mean_keep_rate or block_rate"
            )

    @property
    def config(self) -> Config:
        return self.recipe.config

    @functools.cached_property
    def splits(self) -> dict[str, Split]:
        key = functools.partial(randomness.derive_key, self.config.seed)
        height, width = self.source.train.shape
        lines = _lines(self.source, self.workspace) if self.config.shuffle == "similar" else {}
        rows = Axis.of(height, self.config.shuffle, key(Purpose.ROWS), lines.get("users"))
        columns = Axis.of(width, self.config.shuffle, key(Purpose.COLUMNS), lines.get("items"))
        m, n = self.recipe.steps.shape
        splits = {}
        for name, purpose in (("train", Purpose.DROP_TRAIN), ("test", Purpose.DROP_TEST)):
            matrix = getattr(self.source, name)
            counts = np.rint(self.recipe.steps.ravel() / rates.STEPS * matrix.nnz).astype(np.int32)
            drop = Dropout.of(matrix.nnz, key(purpose))
            indices = matrix.indices.astype(np.uint16 if width <= 2**16 else np.int32)
            layout = kernels.Layout(matrix.indptr, indices, counts, drop, rows, columns)
            ratings = self.source.ratings if self.config.with_ratings else None
            splits[name] = Split(layout, (m, n), ratings[name] if ratings else None)
        return splits


def from_config(config: Config, workspace: prepare.Workspace) -> Plan:
    """Prepares the source, reduces it and works out the keep rates."""
    source = prepare.prepare(config, workspace)
    if config.with_ratings:
        check_ratings(source)
    reduced = reduced_matrix(config, source, workspace)
    config = _anchored(override(config, {"rows": reduced.shape[0], "cols": reduced.shape[1]}))
    steps = rates.quantized_rates(reduced, config)
    return Plan(Recipe(config, source.digest, source.reading, steps), source, workspace)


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
        source = prepare.recall(recipe.source_digest, recipe.reading, config.seed, workspace)
    elif fixed := changes.keys() - {"source", "columns", "date_format", "encoding"}:
        raise Error(f"a recipe fixes {', '.join(sorted(fixed))}; start from a config to change it")
    else:
        config = _anchored(override(config, changes))
    source = source or prepare.prepare(config, workspace)
    if source.digest != recipe.source_digest:
        raise Error(
            f"the source is not the one that the recipe was made from: its digest is "
            f"{source.digest[:12]}, not {recipe.source_digest[:12]}. Pass the original as source=."
        )
    return Plan(dataclasses.replace(recipe, config=config), source, workspace)


def check_ratings(source: Source) -> None:
    """Raises unless every interaction has a rating."""
    if source.ratings is None:
        raise Error("with_ratings is set, but the source has no rating column; see columns=")
    if missing := sum(int(np.isnan(ratings).sum()) for ratings in source.ratings.values()):
        raise Error(f"{missing:,} interactions have no rating to carry; min_rating= drops them")


def reduced_matrix(
    config: Config, source: Source, workspace: prepare.Workspace
) -> NDArray[np.float64]:
    """Returns the user's own matrix, or else the source's reduction."""
    if isinstance(config.reduced, np.ndarray):
        return config.reduced
    if config.reduced == IN_MEMORY:
        raise Error("the reduced matrix was given in memory; a recipe holds only its keep rates")
    if config.reduced is not None:
        matrix = prepare.prepare(Config(source=config.reduced, seed=config.seed), workspace).train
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

    def compute() -> cache.Arrays:
        with progress.waiting(f"Computing the source's top {k} singular vectors"):
            return algorithm3_reduction.leading_triplets(source.train, k)._asdict()

    found = workspace.cache.get(f"svd-{k}-{_train_digest(source)}", compute)
    return algorithm3_reduction.Triplets(**found)


def _lines(source: Source, workspace: prepare.Workspace) -> cache.Arrays:
    def compute() -> cache.Arrays:
        with progress.waiting("Grouping similar users and items"):
            return dict(zip(("users", "items"), groups.lines(source.train), strict=True))

    return workspace.cache.get(f"groups-{_train_digest(source)}", compute)


def _train_digest(source: Source) -> str:
    train = source.train
    return cache.digest(
        {"shape": np.array(train.shape), "indptr": train.indptr, "indices": train.indices}
    )
