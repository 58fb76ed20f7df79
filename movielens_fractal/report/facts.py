"""Everything that a report shows, as one JSON value."""

import dataclasses
from typing import Any

import numpy as np
from etils import epath

from movielens_fractal.config import IN_MEMORY, Config, each_part, to_json
from movielens_fractal.errors import Error
from movielens_fractal.expansion import derived
from movielens_fractal.expansion.method.keep_rates import DENOMINATOR
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import progress
from movielens_fractal.report import measures, next_item, spectrum

MAX_USERS, MAX_ITEMS = 30_000_000, 8_000_000  # there is a sum for each, and a vector for an item
_POINTS = 200  # of a curve
_BINS = np.linspace(-8, 8, 33)


def gather(plan: Plan) -> dict[str, Any]:
    train, rates = plan.splits["train"], plan.recipe.keep_rates
    if train.num_users > MAX_USERS or train.num_items > MAX_ITEMS:
        raise Error(
            f"a report takes at most {MAX_USERS:,} users and {MAX_ITEMS:,} items, "
            f"got {train.num_users:,} and {train.num_items:,}; report on a smaller shape"
        )
    train.check_filled("train")
    source, original = measured(_unexpanded(plan), "source")
    expansion, _ = measured(plan, "expansion")
    with progress.waiting("Measuring repetition"):
        expansion |= measures.kronecker_energy(train)
    # Proposition 1 and Theorem 1, as in `kronecker.predict`, from what is already measured.
    values = np.kron(np.linalg.svd(rates, compute_uv=False)[: spectrum.RANK], original.values)
    predicted = _curves(
        np.kron(rates.sum(axis=1), original.row_sums),
        np.kron(rates.sum(axis=0), original.column_sums),
        np.sort(values[values > 1e-6 * values.max()])[-spectrum.RANK :],
    )
    config = to_json(plan.config)
    for name in ("source", "reduced"):  # people pass a report on, and a path says who they are
        config[name] = each_part(lambda path: path and epath.Path(path).name, config[name])
    return {
        "config": config,
        "source_notes": [x for x in plan.source.reading.notes if "as its recipe recorded" not in x],
        "source": source,
        "reduced": _reduced(plan),
        "keep_rates": rates.round(4).tolist(),
        "expansion": expansion,
        "predicted": predicted,
        "next_item": next_item.measure(plan, _unexpanded),
    }


def measured(plan: Plan, name: str) -> tuple[dict[str, Any], spectrum.Spectrum]:
    train, test = plan.splits["train"], plan.splits["test"]
    strides = spectrum.strides(train)
    total = sum(train.size // stride for stride in strides)
    with progress.bar(f"Measuring the {name}", total, "interactions") as bar:
        found = spectrum.measure(train, lambda count: bar.update(min(count, total - bar.n)))
    with progress.waiting("Ranking held-out items"):
        known, _ = plan.held_out("test")
        # A user has the held-out items of several source users, and so gets a longer list.
        k = round(10 * max(1, plan.recipe.keep_rates.sum(axis=1).mean()))
        hit_rates = measures.hit_rates(known, test, found) | measures.recalls(known, test, found, k)
    return {
        "num_users": train.num_users,
        "num_items": train.num_items,
        **{f"{name}_interactions": split.size for name, split in plan.splits.items()},
        "gini_users": measures.gini(found.row_sums),
        "gini_items": measures.gini(found.column_sums),
        "s2_over_s1": float(found.values[1] / found.values[0]) if len(found.values) > 1 else 0.0,
        "svd_rank": len(found.values),
        "svd_passes": len(strides),
        **hit_rates,
        **_curves(found.row_sums, found.column_sums, found.values),
    }, found


def _unexpanded(plan: Plan) -> Plan:
    """Returns the source as an expansion of one whole block, so that it is measured alike."""
    config = Config(
        1, 1, seed=plan.config.seed, shuffle="none", with_timestamps=plan.config.with_timestamps
    )
    recipe = dataclasses.replace(plan.recipe, config=config, numerators=np.array([[DENOMINATOR]]))
    return dataclasses.replace(plan, recipe=recipe)


def _reduced(plan: Plan) -> dict[str, Any]:
    config, source = plan.config, plan.source
    if isinstance(config.reduced, str) and config.reduced == IN_MEMORY:
        matrix = plan.recipe.keep_rates  # all that its recipe holds of it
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
