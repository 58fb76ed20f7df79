"""From a config to a recipe, and from a recipe to its splits."""

import dataclasses
import functools
import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from movielens_fractal.config import IN_MEMORY, READING_FIELDS, Config, check_blocks, override
from movielens_fractal.errors import Error
from movielens_fractal.expansion import algorithm3_reduction, groups, rates
from movielens_fractal.expansion.algorithm2_dropout import Dropout
from movielens_fractal.expansion.algorithm2_shuffle import Axis
from movielens_fractal.expansion.layout import Layout
from movielens_fractal.expansion.recipe import Recipe
from movielens_fractal.expansion.splits import Split
from movielens_fractal.expansion.timeline import Timeline
from movielens_fractal.expansion.windows import Windows
from movielens_fractal.foundations import cache, progress, randomness, storage
from movielens_fractal.foundations.randomness import Purpose
from movielens_fractal.source import prepare, reread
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
        config, source = self.config, self.source
        key = functools.partial(randomness.derive_key, config.seed)
        (height, width), shares = source.train.shape, self.recipe.steps.ravel() / rates.STEPS
        lines = _lines(source, self.workspace) if config.shuffle == "similar" else {}
        windows, order = None, None
        columns = Axis.of(width, config.shuffle, key(Purpose.COLUMNS), lines.get("items"))
        if config.keep == "histories":
            windows = Windows.of(source.train.indptr, shares, config.seed)
            order, columns = windows.order, Axis.of(width, "none", 0, None)
        rows = Axis.of(height, config.shuffle, key(Purpose.ROWS), lines.get("users"), order)
        source_rows = np.arange(height) if order is None else order

        def split(name: str, purpose: Purpose) -> Split:
            matrix = getattr(source, name)
            indptr, arranged = _arranged(matrix.indptr, order)
            indices = arranged(matrix.indices.astype(np.uint16 if width <= 2**16 else np.int32))
            if windows is None:
                begins, counts = (
                    np.empty(0, np.int32),
                    np.rint(shares * matrix.nnz).astype(np.int32),
                )
            else:
                begins, counts = windows.ranges(indptr)
            drop = Dropout.of(matrix.nnz, key(purpose))
            layout = Layout(
                indptr, indices, counts, begins, drop, rows, columns, self.recipe.steps.shape[1]
            )
            ratings, line = None, None
            if config.with_ratings and source.ratings:
                ratings = arranged(source.ratings[name])
            if config.with_timestamps and source.timestamps:
                times = arranged(source.timestamps[name])
                line = Timeline.of(layout, times, source_rows, key(Purpose.TIES))
            return Split(layout, source_rows, ratings, line)

        return {
            "train": split("train", Purpose.DROP_TRAIN),
            "test": split("test", Purpose.DROP_TEST),
        }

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


def _arranged(
    indptr: np.ndarray, order: np.ndarray | None
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Puts the rows of a matrix in an order. Returns its indptr, and what moves its values."""
    if order is None:
        return indptr.copy(), lambda values: values
    sizes = np.diff(indptr)[order]
    moved = np.append(0, np.cumsum(sizes)).astype(np.int32)
    entries = np.repeat(indptr[order] - moved[:-1], sizes) + np.arange(moved[-1], dtype=np.int32)
    return moved, lambda values: values[entries]


def from_config(config: Config, workspace: prepare.Workspace) -> Plan:
    """Prepares the source, reduces it and works out the keep rates."""
    source = prepare.prepare(config, workspace)
    prepare.announce(source, config)
    if config.with_ratings:
        check_ratings(source)
    steps = _steps(config, source, workspace)
    config = _anchored(override(config, {"rows": steps.shape[0], "cols": steps.shape[1]}))
    recipe = Recipe(config, source.digest, source.reading, steps, source.times_digest)
    return Plan(recipe, source, workspace)


def _steps(config: Config, source: Source, workspace: prepare.Workspace) -> NDArray[np.int64]:
    """Returns the keep rates. They are cached, as the libraries behind them are slow to import."""

    def compute() -> cache.Arrays:
        return {"steps": rates.quantized_rates(reduced_matrix(config, source, workspace), config)}

    if config.reduced is not None:
        return compute()["steps"]
    decisive = config.rows, config.cols, config.seed, config.mean_keep_rate, config.block_rate
    name = f"rates-{cache.json_digest([source.digest, *decisive])}"
    return workspace.cache.get(name, compute)["steps"]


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
    elif fixed := changes.keys() - {"source", *READING_FIELDS}:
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
    config = override(config, {x: getattr(recipe.config, x) for x in ("drop_missing", "quotes")})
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


def reduced_matrix(
    config: Config, source: Source, workspace: prepare.Workspace
) -> NDArray[np.float64]:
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
