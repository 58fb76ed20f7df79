"""Growing by whole histories: a block keeps a source user whole, or not at all."""

import functools
import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from movielens_fractal.config import MAX_KEEP_RATE, Config
from movielens_fractal.expansion.growth.grid import blocks
from movielens_fractal.expansion.kernels import list_users, periods, time_order
from movielens_fractal.expansion.kernels.stretches import copy, copy_columns
from movielens_fractal.expansion.listing.rows import Draft, Interactions
from movielens_fractal.expansion.listing.split import ALL, Order, Split
from movielens_fractal.expansion.method.algorithm2_shuffle import Axis
from movielens_fractal.expansion.method.keep_rates import DENOMINATOR
from movielens_fractal.expansion.method.windows import Windows
from movielens_fractal.foundations import caveats
from movielens_fractal.foundations.arrays import Arrays, Float64s, Int32s, Int64s
from movielens_fractal.foundations.randomness import Purpose, derive_key
from movielens_fractal.foundations.schema import Carried, Schema
from movielens_fractal.source.matrix import Source

_log = logging.getLogger(__name__)
_NONE = np.empty(0, np.int32)


def grower(
    config: Config, numerators: Int64s, source: Source, lines: Arrays
) -> Callable[[str, Carried], Split]:
    """Returns what makes a split, of its name and what its entries carry.

    `lines` has that of similar "users", if the shuffle takes it. Items are never shuffled.
    """
    (height, width), key = source.train.shape, derive_key(config.seed, Purpose.ROWS)
    windows = Windows.of(source.train.indptr, numerators, config)
    rows = Axis.of(height, config.shuffle, key, lines.get("users"), windows.order)
    axes = rows, Axis.of(width, "none", 0, None)
    return functools.partial(
        WholeHistories, windows, config, numerators, source, axes, windows.order
    )


class WholeHistories(blocks.Blocks):
    """A row's entries and its spots are the same range. Events are numbered by their spots."""

    def __init__(self, windows: Windows, *arguments: Any) -> None:
        self._windows = windows
        super().__init__(*arguments)
        m, n, _, width, _ = self.shape
        self._first_items = np.tile(np.arange(n, dtype=self.shape.dtype) * width, m)  # by block

    def _kept(self, indptr: Int32s) -> tuple[Int32s, Int32s]:
        return self._windows.ranges(indptr)

    def _keep(self, timeline: time_order.Timeline) -> None:
        self._timeline = timeline._replace(entries=_NONE)

    def draft_histories(
        self,
        users: Int64s,
        limit: int = ALL,
        before: Int64s | None = None,
        skip: time_order.Skip | None = None,
    ) -> Draft:
        timeline, segments = self._timeline, self._segments(users, before)
        indptr, stretches = time_order.merge(timeline, _NONE, users, segments, limit, skip)

        def write(items: np.ndarray, out: Carried) -> None:
            copy(stretches, timeline.columns, items, self._first_items)
            copy_columns(stretches, timeline.carried, out, None)

        return Draft(indptr, write, stretches)

    def events(self, numbers: Int64s, wanted: Schema = ()) -> Interactions:
        timeline = self._timeline
        return self._sample(numbers, timeline.columns, {x: timeline.carried[x] for x in wanted})

    def by_period(self, ticks: int) -> Order:
        caveats.once(
            "in a grid, all copies of an event share one instant, so a stream in time order "
            "repeats items far more than a real one. For caches, use growth='natural'."
        )
        begins, counts = (x[self.live] for x in (self.blueprint.begins, self.blueprint.counts))
        return periods.of_windows(self._timeline.times, ticks, begins, counts)

    def _tally(self, block: int, counts: Int64s) -> None:
        indices, begin = self.blueprint.matrix.indices, self.blueprint.begins[block]
        end = begin + self.blueprint.counts[block]
        list_users.tally(indices[begin:end], counts)
        list_users.tally(indices[: max(end - len(indices), 0)], counts)


def warn(config: Config, numerators: Int64s, source: Source) -> None:
    """Logs the ways in which these blocks make users who are unlike real ones."""
    _warn_of_empty_users(numerators / DENOMINATOR)
    if config.shuffle == "similar":
        caveats.once(
            "with whole histories and shuffle='similar', as in 16x32_realistic, many users hold "
            "twin histories: one real history twice. growth='natural' gives each user one."
        )
    if config.keep == "histories":
        _warn_of_a_dominant_user(config, numerators, source)


def _warn_of_empty_users(rates: Float64s) -> None:
    if (empty := np.prod(1 - rates, axis=1).mean()) > 0.5:
        _log.warning(
            "about %.0f%% of the users have no events, as none of the %d blocks in their row keeps "
            "a history for them. Raise cols to %d, or raise mean_keep_rate.",
            100 * empty,
            rates.shape[1],
            math.ceil(2 / rates.mean()),
        )


def _warn_of_a_dominant_user(config: Config, numerators: Int64s, source: Source) -> None:
    """A history that is over twice the size of a block is seldom nearer to it than none."""
    sizes, rates = np.diff(source.train.indptr), numerators / DENOMINATOR
    if (share := sizes.max() / sizes.sum()) <= rates.mean():
        return
    windows = Windows.of(source.train.indptr, numerators, config)
    (copies,) = windows.copies()[windows.order == sizes.argmax()]
    if copies <= (rates.sum() - 1) / 2:
        _log.warning(
            "user %s holds %.0f%% of the source's train events, which is more than a block keeps, "
            "and has %d copies where others have about %.0f. To copy all users alike, pass "
            "keep='balanced'%s.",
            source.user_ids[sizes.argmax()],
            100 * share,
            copies,
            rates.sum(),
            f", or a mean_keep_rate of at least {math.ceil(100 * share) / 100}"
            if share < MAX_KEEP_RATE
            else "",
        )
