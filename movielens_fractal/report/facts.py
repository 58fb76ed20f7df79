"""Everything that a report shows, as one JSON value."""

import math
from typing import Any

import numpy as np
from etils import epath

from movielens_fractal.config import IN_MEMORY, INPUTS, each_part, to_json
from movielens_fractal.errors import Error
from movielens_fractal.expansion.growth.grid import derived
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import progress
from movielens_fractal.foundations.arrays import Float64s
from movielens_fractal.profiling import stream
from movielens_fractal.report import measures, next_item, spectrum

MAX_USERS, MAX_ITEMS = 30_000_000, 8_000_000  # there is a sum for each, and a vector for an item
_POINTS = 200  # of a curve
_BINS = np.linspace(-8, 8, 33)


def gather(plan: Plan) -> dict[str, Any]:
    users, items = plan.shape.num_users, plan.shape.num_items
    if users > MAX_USERS or items > MAX_ITEMS:
        raise Error(
            f"a report takes at most {MAX_USERS:,} users and {MAX_ITEMS:,} items, "
            f"got {users:,} and {items:,}; report on a smaller shape"
        )
    plan.nonempty_split("train")
    source, original = measured(plan.unexpanded(), "source")
    expansion, _ = measured(plan, "expansion")
    of_blocks, rates = {}, plan.growth.keep_rates
    if rates is not None:
        with progress.waiting("Measuring repetition"):
            expansion |= measures.kronecker_energy(plan.pairs(plan.splits["train"]))
        of_blocks = _of_blocks(plan, rates, original)
    config = to_json(plan.config)
    for name in config.keys() & INPUTS:  # people pass a report on, and a path says who they are
        config[name] = each_part(
            lambda x: epath.Path(x).name if isinstance(x, str) else x, config[name]
        )
    return {
        "config": config,
        "source_notes": [x for x in plan.source.reading.notes if "as its recipe recorded" not in x],
        "source": source,
        "expansion": expansion,
        **of_blocks,
        "cache": {
            "source": _hit_rates(plan.unexpanded(), "source"),
            "expansion": _hit_rates(plan, "expansion"),
        },
        "next_item": next_item.measure(plan),
    }


def _hit_rates(plan: Plan, name: str) -> dict[str, list[float]]:
    """Returns the curve of an LRU cache under the shuffled stream, as far as a sample fills it."""
    items = plan.shape.num_items
    sizes = sorted({math.ceil(share * items) for share in np.geomspace(0.001, 0.5, 10)})
    by_rows = stream.measure(plan, 1024, None, sizes, 1, name)["lru"]
    rates = {rows: rate for rows, rate in by_rows.items() if rate is not None}
    return {
        "rows": [*rates],
        "share_of_items": [x / items for x in rates],
        "hit_rate": [*rates.values()],
    }


def _of_blocks(plan: Plan, rates: Float64s, original: spectrum.Spectrum) -> dict[str, Any]:
    """Proposition 1 and Theorem 1, as in `kronecker.predict`, from what is already measured."""
    values = np.kron(np.linalg.svd(rates, compute_uv=False)[: spectrum.RANK], original.values)
    predicted = _curves(
        np.kron(rates.sum(axis=1), original.row_sums),
        np.kron(rates.sum(axis=0), original.column_sums),
        np.sort(values[values > 1e-6 * values.max()])[-spectrum.RANK :],
    )
    return {
        "reduced": _reduced(plan, rates),
        "keep_rates": rates.round(4).tolist(),
        "predicted": predicted,
    }


def measured(plan: Plan, name: str) -> tuple[dict[str, Any], spectrum.Spectrum]:
    train = plan.pairs(plan.splits["train"])
    strides = spectrum.strides(train)
    total = sum(train.size // stride for stride in strides)
    with progress.bar(f"Measuring the {name}", total, "interactions") as bar:
        sums = spectrum.measure(train, lambda count: bar.update(min(count, total - bar.n)))
    return {
        "num_users": train.shape.num_users,
        "num_items": train.shape.num_items,
        **{f"{name}_interactions": split.size for name, split in plan.splits.items()},
        "gini_users": measures.gini(sums.row_sums),
        "gini_items": measures.gini(sums.column_sums),
        "s2_over_s1": float(sums.values[1] / sums.values[0]) if len(sums.values) > 1 else 0.0,
        "svd_rank": len(sums.values),
        "svd_passes": len(strides),
        **(_scores(plan, sums) if "test" in plan.splits else {}),
        **_curves(sums.row_sums, sums.column_sums, sums.values),
    }, sums


def _scores(plan: Plan, train: spectrum.Spectrum) -> dict[str, float | None]:
    """Returns how well two simple models rank the test items."""
    known, test = map(plan.pairs, plan.without_overlap("test").held_out("test"))
    task = measures.Task(known, test, hides_known=not plan.config.repeats)
    # A user has the held-out items of several source users, and so gets a longer list.
    k = round(10 * max(1, plan.growth.copies / plan.shape.m))
    with progress.waiting("Ranking held-out items"):
        return measures.hit_rates(task, train) | measures.recalls(task, train, k)


def _reduced(plan: Plan, rates: Float64s) -> dict[str, Any]:
    config, source = plan.config, plan.source
    if isinstance(config.reduced, str) and config.reduced == IN_MEMORY:
        matrix = rates  # all that its recipe holds of it
    else:
        matrix = derived.reduced_matrix(config, source, plan.workspace)
    u, values, vt = np.linalg.svd(matrix, full_matrices=False)
    k = min(*matrix.shape, *source.train.shape, spectrum.RANK)
    before = derived.triplets(source, k, plan.workspace)
    vectors = {"left": (before.u, u[:, :k]), "right": (before.v, vt[:k].T)}
    sizes = np.abs(matrix)
    return {
        **_curves(sizes.sum(axis=1), sizes.sum(axis=0), values[values > 1e-9 * values[0]]),
        "vector_bin_edges": _BINS.tolist(),
        "vector_entries": {
            side: {"before": _histogram(first), "after": _histogram(second)}
            for side, (first, second) in vectors.items()
        },
    }


def _histogram(vectors: np.ndarray) -> list[float]:
    """Returns the share of entries in each bin, in units of their root mean square."""
    signs = np.where(vectors.sum(axis=0) < 0, -1, 1)
    entries = np.clip(vectors * signs * np.sqrt(len(vectors)), _BINS[0], _BINS[-1])
    return (np.histogram(entries, _BINS)[0] / entries.size).tolist()


def _curves(rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> dict[str, Any]:
    named = {"row_sums": rows, "column_sums": columns, "singular_values": values}
    return {name: _ranked(numbers) for name, numbers in named.items()}


def _ranked(numbers: np.ndarray) -> dict[str, list[float]]:
    """Returns the positive numbers in descending order, at ranks spaced evenly on a log scale."""
    ordered = np.sort(numbers[numbers > 0])[::-1]
    ranks = np.unique(np.geomspace(1, len(ordered), _POINTS).round().astype(np.int64))
    return {"rank": ranks.tolist(), "value": ordered[ranks - 1].tolist()}
