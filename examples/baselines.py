"""Runs four standard recommenders on a source and on expansions of it, and compares their orders.

python examples/baselines.py demo demo_natural     # seconds
python examples/baselines.py 16x --source ml-1m    # minutes

Each model is fitted on train at several settings. The best on validation is reported on test, where
it ranks all items but those that the user has in train or validation. Each expansion is held in
memory.
"""

import argparse
import functools
import itertools
import os
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # `implicit` has threads of its own

import numpy as np
import scipy.sparse
import tqdm
from implicit.cpu.als import AlternatingLeastSquares
from implicit.nearest_neighbours import CosineRecommender, normalize
from implicit.utils import ParameterWarning

import movielens_fractal as mf

Matrix = scipy.sparse.csr_matrix
Scorer = Callable[[np.ndarray, Matrix], np.ndarray]  # from users and their items to all scores
Setting = tuple[str, str]  # a model, and how it is set

ITEM_NEIGHBOURS, USER_NEIGHBOURS = (5, 50, 500), (5, 50, 500, 2000)
FACTORS = (8, 32, 128)
SCORES_AT_ONCE = 1 << 24


class Results(NamedTuple):
    k: int
    validation: dict[Setting, float]  # the mean recall
    test: dict[Setting, np.ndarray]  # each user's

    def best(self, model: str) -> Setting:
        return max((x for x in self.validation if x[0] == model), key=self.validation.__getitem__)


def parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("configs", nargs="*", default=["demo", "demo_natural"])
    parser.add_argument("--source", help="in place of the configs' own")
    parser.add_argument("--growth", help="likewise")
    parser.add_argument("--users", type=int, default=3000, help="score at most this many")
    parser.add_argument("--factors", type=int, nargs="+", default=FACTORS)
    parser.add_argument("--seed", type=int, default=0)
    return parser.parse_args()


def nearest(similarities: Matrix, count: int) -> Matrix:
    """Keeps the largest of each row: itself, and so many others."""
    kept = similarities.copy()
    for start, stop in itertools.pairwise(kept.indptr):
        row = kept.data[start:stop]
        if len(row) > count + 1:
            row[np.argpartition(-row, count + 1)[count + 1 :]] = 0
    kept.eliminate_zeros()
    return kept


def item_cosines(train: Matrix) -> Matrix:
    model = CosineRecommender(K=1 + max(ITEM_NEIGHBOURS))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ParameterWarning)  # of a matrix that it has made itself
        model.fit(train, show_progress=False)
    return model.similarity.astype(np.float32)


def fitted(train: Matrix, flags: argparse.Namespace) -> Iterator[tuple[Setting, Scorer]]:
    counts = np.bincount(train.indices, minlength=train.shape[1]).astype(np.float32)
    yield ("Most popular", ""), lambda users, _: np.tile(counts, (len(users), 1))

    cosines = item_cosines(train)
    for count in ITEM_NEIGHBOURS:
        items = nearest(cosines, count)
        yield ("Item-kNN", f"{count} neighbours"), lambda _, own, x=items: (own @ x).toarray()
    del cosines, items

    directions = normalize(train).T.tocsr().astype(np.float32)  # `implicit` has no user-kNN

    def by_users(count: int, _: np.ndarray, own: Matrix) -> np.ndarray:
        return (nearest(own @ directions, count) @ train).toarray()

    for count in USER_NEIGHBOURS:
        yield ("User-kNN", f"{count} neighbours"), functools.partial(by_users, count)

    def by_factors(model: AlternatingLeastSquares, users: np.ndarray, _: Matrix) -> np.ndarray:
        return model.user_factors[users] @ model.item_factors.T

    for factors in flags.factors:
        als = AlternatingLeastSquares(factors, 10, alpha=10, iterations=8, random_state=flags.seed)
        als.fit(train, show_progress=False)
        yield ("ALS", f"{factors} factors"), functools.partial(by_factors, als)


def recalls(score: Scorer, known: Matrix, truth: Matrix, k: int, most: int) -> np.ndarray:
    """Returns the recall of each of a sample of the users who have a held-out item."""
    users = np.random.default_rng(0).permutation(np.flatnonzero(np.diff(truth.indptr)))[:most]
    found = []
    for some in np.array_split(
        users, min(len(users), 1 + len(users) * truth.shape[1] // SCORES_AT_ONCE)
    ):
        scores, own = score(some, known[some]), known[some]
        scores[own.nonzero()] = -np.inf
        found.append(mf.metrics.ranking([top(x, k) for x in scores], truth[some]).recall)
    return np.concatenate(found)


def top(scores: np.ndarray, k: int) -> np.ndarray:
    """Returns the k best items among those that score above 0, and then -1."""
    floor = np.sort(scores[:: 1 + len(scores) // (64 * k)])[-k:][0]  # k items at least reach this
    items = np.flatnonzero(scores >= floor if floor > 0 and len(scores) >= k else scores > 0)
    best = items[np.argsort(-scores[items], kind="stable")[:k]]
    return np.pad(best, (0, k - len(best)), constant_values=-1)


def measure(splits: dict[str, Matrix], k: int, flags: argparse.Namespace, name: str) -> Results:
    train, validation, test = (Matrix(splits[x]) for x in ("train", "validation", "test"))
    results, known = Results(k, {}, {}), train + validation
    total = 1 + len(ITEM_NEIGHBOURS + USER_NEIGHBOURS) + len(flags.factors)
    for setting, score in tqdm.tqdm(fitted(train, flags), name, total, mininterval=1):
        results.validation[setting] = recalls(score, train, validation, k, flags.users).mean()
        results.test[setting] = recalls(score, known, test, k, flags.users)
    return results


def agreement(source: list[np.ndarray], other: list[np.ndarray]) -> str:
    """Counts the orders kept, of pairs that the source tells apart by two standard errors."""
    kept = []
    for a, b in itertools.combinations(range(len(source)), 2):
        gains = source[a] - source[b]
        if abs(gains.mean()) > 2 * gains.std() / np.sqrt(len(gains)):
            kept.append(gains.mean() * (other[a].mean() - other[b].mean()) > 0)
    return f"{sum(kept)} of {len(kept)}"


def table(columns: dict[str, Results]) -> list[list[str]]:
    source, results = next(iter(columns.values())), list(columns.values())
    models = list(dict.fromkeys(model for model, _ in source.test))

    def tuned(own: Results) -> list[np.ndarray]:
        return [own.test[own.best(model)] for model in models]

    def cell(own: Results, setting: Setting) -> str:
        return f"{own.test[setting].mean():.3f}" + "*" * (own.best(setting[0]) == setting)

    def best(own: Results) -> float:
        return own.test[max(own.validation, key=own.validation.__getitem__)].mean()

    return [
        ["Recall on test", *(f"{name}, at {own.k}" for name, own in columns.items())],
        *([", ".join(filter(None, x)), *(cell(own, x) for own in results)] for x in source.test),
        [
            "Orders kept, of tuned models",
            "",
            *(agreement(tuned(source), tuned(x)) for x in results[1:]),
        ],
        [
            "Orders kept, of all settings",
            "",
            *(agreement([*source.test.values()], [*x.test.values()]) for x in results[1:]),
        ],
        [
            "The best model, over the source's",
            "",
            *(f"{best(x) / best(source):.0%}" for x in results[1:]),
        ],
    ]


def main() -> None:
    flags, columns = parse_flags(), {}
    changes = {"with_validation": True, "seed": flags.seed}
    changes |= {x: getattr(flags, x) for x in ("source", "growth") if getattr(flags, x)}
    for config in flags.configs:
        data = mf.expand(config, **changes)
        if not columns:
            columns["Source"] = measure(data.source.splits, 10, flags, "Source")
            digest = data.source.digest
        if data.source.digest != digest:
            raise SystemExit(f"{config} has another source than {flags.configs[0]}; pass --source")
        splits = {name: data.users(0, data.num_users, name) for name in data.source.splits}
        k = 10
        if data.config.growth == "fractal":  # a user has the held-out items of several people
            k = round(k * max(1, data.keep_rates.sum(axis=1).mean()))
        columns[config] = measure(splits, k, flags, config)
    rows = table(columns)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(*map(str.ljust, row, widths), sep="  ")
    print("* marks the setting that was best on validation")


if __name__ == "__main__":
    main()
