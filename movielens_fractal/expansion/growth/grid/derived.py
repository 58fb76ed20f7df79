"""What takes long to work out from a source, and so goes through the cache."""

import numpy as np

from movielens_fractal.config import IN_MEMORY, Config, label_of, values_at
from movielens_fractal.config.fields import Stage
from movielens_fractal.config.growths import check_blocks
from movielens_fractal.errors import Error
from movielens_fractal.expansion.method import algorithm3_reduction, keep_rates, similarity
from movielens_fractal.foundations import cache, progress
from movielens_fractal.foundations.arrays import Arrays, Float64s, Int64s
from movielens_fractal.source import prepare
from movielens_fractal.source.matrix import Source


def numerators(config: Config, source: Source, workspace: prepare.Workspace) -> Int64s:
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


def reduced_matrix(config: Config, source: Source, workspace: prepare.Workspace) -> Float64s:
    """Returns the matrix that the user gave, or else the source's reduction."""
    if isinstance(config.reduced, np.ndarray):
        return config.reduced
    if config.reduced == IN_MEMORY:
        raise Error("the reduced matrix was given in memory; a recipe holds only its keep rates")
    if config.reduced is not None:
        other_config = Config(source=config.reduced, seed=config.seed)
        other = prepare.prepare(other_config, workspace)
        prepare.announce(other, other_config)
        matrix = other.train
        check_blocks(*matrix.shape)
        if config.rows is not None and (config.rows, config.cols) != matrix.shape:
            raise Error(f"{config.reduced} has shape {matrix.shape}; leave rows and cols unset")
        return matrix.toarray().astype(np.float64)
    assert config.rows is not None
    assert config.cols is not None
    height, width = source.train.shape
    if (k := min(config.rows, config.cols)) > min(height, width):
        name = label_of(config.source)
        raise Error(
            f"{config.rows}x{config.cols} needs at least {k} users and {k} items, "
            f"but {name} has {height:,} users and {width:,} items after the split"
        )
    return algorithm3_reduction.reduce(triplets(source, k, workspace), config.rows, config.cols)


def triplets(source: Source, k: int, workspace: prepare.Workspace) -> algorithm3_reduction.Triplets:
    """Returns the top k singular triplets of train, through the cache."""

    def compute() -> Arrays:
        with progress.waiting(f"Computing the source's top {k} singular vectors"):
            return algorithm3_reduction.leading_triplets(source.pairs(), k)._asdict()

    arrays = workspace.cache.get(f"svd-{k}-{_train_digest(source)}", compute)
    return algorithm3_reduction.Triplets(**arrays)


def lines(source: Source, workspace: prepare.Workspace) -> Arrays:
    """Returns the lines of similar "users" and "items"."""

    def compute() -> Arrays:
        with progress.waiting("Grouping similar users and items"):
            return dict(zip(("users", "items"), similarity.lines(source.pairs()), strict=True))

    return workspace.cache.get(f"groups-{_train_digest(source)}", compute)


def _train_digest(source: Source) -> str:
    train = source.train
    return cache.digest(
        {"shape": np.array(train.shape), "indptr": train.indptr, "indices": train.indices}
    )
