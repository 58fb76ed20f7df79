"""`Expansion.profile`: what the train events do to a model's embedding tables."""

import logging
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from movielens_fractal.batches import columns
from movielens_fractal.config import NEVER
from movielens_fractal.config.sizes import count
from movielens_fractal.epochs.schedule import MAX_BATCH_ROWS
from movielens_fractal.errors import check_int, printable
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import progress
from movielens_fractal.profiling import lookups, stream, tables
from movielens_fractal.source import binarize
from movielens_fractal.source.matrix import Source

_log = logging.getLogger(__name__)

_SHARES = (0.001, 0.01, 0.1)  # of a table's rows, for the caches whose sizes are not given
_MOST_LACKING = 0.05  # of the source's rows, that train may lack without a word


def describe(
    plan: Plan,
    batch_size: int,
    period: float | None,
    cache_rows: Any,
    shards: int,
    length: int | None = None,
    features: Sequence[str] | None = None,
) -> dict[str, dict[str, Any]]:
    """Checks the arguments of `Expansion.profile`, and measures the expansion and its source."""
    batch_size = check_int("batch_size", batch_size, 1, min(MAX_BATCH_ROWS, stream.SAMPLE))
    shards, cache_rows = check_int("shards", shards, 1, 2**20), _as_sizes(cache_rows)
    if period is not None:
        plan.check_timed("period")
    if length is not None:
        length = check_int("length", length, 1, 2**31 - 1)
        plan.check_timed("length")
    features = columns.as_names("features", features)
    columns.Choice.of(plan, features=features)
    _warn_if_train_is_short(plan.source)

    def sizes(rows: int) -> list[int]:
        return cache_rows or sorted({max(1, round(share * rows)) for share in _SHARES})

    def measure(side: Plan, name: str) -> dict[str, Any]:
        of_items = sizes(side.shape.num_items)
        figures = stream.measure(side, batch_size, period, of_items, shards, name)
        with progress.waiting(f"Profiling the tables of the {name}"):
            figures["tables"] = {}
            for use in lookups.of_event_batches(side, length, features):
                of_table = tables.measure(use, batch_size, period, sizes(use.table.rows), shards)
                figures["tables"][use.table.name] = of_table
        # A cache for the expansion may well hold the whole source.
        asked = [x for x in of_items if side is plan or x < side.shape.num_items]
        _warn_of_unfilled(f"the {name}", {x: figures["lru"][x] for x in asked}, figures["events"])
        return figures

    of_source = measure(plan.unexpanded(), "source")  # first, as its memory is then free again
    of_expansion = measure(plan, "expansion")
    for name, table in of_expansion["tables"].items():
        _warn_of_unfilled(f"the table {name}", table["cache_hits"], table["events"])
    return {"expansion": of_expansion, "source": of_source}


def _as_sizes(cache_rows: Any) -> list[int]:
    """Returns the sizes that a user gave, as a number or as several, in ascending order."""
    if cache_rows is None:
        return []
    given = cache_rows.tolist() if isinstance(cache_rows, np.ndarray) else cache_rows
    given = given if isinstance(given, Collection) and not isinstance(given, str) else [given]
    return sorted({check_int("cache_rows", count("cache_rows", x), 1) for x in given})


def _warn_of_unfilled(subject: str, rates: dict[int, float | None], events: int) -> None:
    unfilled = [f"{rows:,}" for rows, rate in rates.items() if rate is None]
    if unfilled:
        _log.warning(
            "%s has no hit rate at %s rows: the %s events seen do not fill such a cache",
            printable(subject),
            " and ".join(unfilled) if len(unfilled) < 4 else f"{unfilled[0]} or more",
            f"{events:,}",
        )


def _warn_if_train_is_short(source: Source) -> None:
    """A system must carry the whole log, and a split takes users and the latest events from it."""
    lacking = binarize.rows_out_of_train(source)
    share = lacking / (lacking + source.train.nnz)
    if share > _MOST_LACKING:
        _log.warning(
            "this is a profile of train, which lacks %.0f%% of the source's rows. To size a system "
            "on the whole log, pass test_from=%r.",
            100 * share,
            NEVER,
        )
