"""The paper's way to grow: each block keeps a random sample of the source's entries."""

import functools
from collections.abc import Callable

import numpy as np

from movielens_fractal.config import Config
from movielens_fractal.errors import Error
from movielens_fractal.expansion.growth.grid import blocks
from movielens_fractal.expansion.kernels import dropout_masks, list_users, time_order
from movielens_fractal.expansion.kernels.list_users import Runs, Segments
from movielens_fractal.expansion.kernels.stretches import copy
from movielens_fractal.expansion.listing.rows import Draft, Interactions
from movielens_fractal.expansion.listing.split import ALL, Order, Split
from movielens_fractal.expansion.method.algorithm2_shuffle import Axis, shuffle
from movielens_fractal.foundations import parallel
from movielens_fractal.foundations.arrays import Arrays, Int32s, Int64s
from movielens_fractal.foundations.randomness import Purpose, derive_key
from movielens_fractal.foundations.schema import Carried, Schema
from movielens_fractal.source.matrix import Source

_ENTRIES_AT_ONCE = 1 << 20


def grower(
    config: Config, numerators: Int64s, source: Source, lines: Arrays
) -> Callable[[str, Carried], Split]:
    """Returns what makes a split, of its name and what its entries carry.

    `lines` has those of similar "users" and "items", if the shuffle takes them.
    """
    (height, width), key = source.train.shape, functools.partial(derive_key, config.seed)
    rows = Axis.of(height, config.shuffle, key(Purpose.ROWS), lines.get("users"))
    columns = Axis.of(width, config.shuffle, key(Purpose.COLUMNS), lines.get("items"))
    return functools.partial(
        Thinned, config, numerators, source, (rows, columns), np.arange(height)
    )


class Thinned(blocks.Blocks):
    def _kept(self, indptr: Int32s) -> tuple[Int32s, Int32s]:
        return indptr[:0], np.rint(self._rates.ravel() * int(indptr[-1])).astype(np.int32)

    def _runs(self, segments: Segments) -> Runs:
        stay = functools.partial(dropout_masks.kept, self.blueprint.drop, self.blueprint.counts)
        return list_users.runs(self.blueprint, segments, stay)

    def draft_histories(
        self,
        users: Int64s,
        limit: int = ALL,
        before: Int64s | None = None,
        skip: time_order.Skip | None = None,
    ) -> Draft:
        blueprint, timeline, of = self.blueprint, self._timeline, self._segments(users, before)
        survivors = np.empty(of.totals()[-1] + 1, np.int32)
        time_order.thin(blueprint.drop, blueprint.counts, timeline.entries, *of[1:], survivors)
        indptr, stretches = time_order.merge(timeline, survivors, users, of, limit, skip)
        spots, owners = np.empty((2, indptr[-1]), np.int32)
        copy(stretches, survivors, spots, None)
        time_order.spread_blocks(stretches, owners)

        def write(items: np.ndarray, out: Carried) -> None:
            columns = timeline.columns.take(spots).astype(np.int32)
            shuffle(blueprint.columns, columns, owners)
            items[:] = (owners % blueprint.n).astype(items.dtype) * self.shape.width + columns
            for attribute, values in out.items():
                values[:] = timeline.carried[attribute].take(spots)

        return Draft(indptr, write)

    def events(self, numbers: Int64s, wanted: Schema = ()) -> Interactions:
        return self.interactions(numbers, wanted)

    def by_period(self, ticks: int) -> Order:
        raise Error(
            "period needs whole histories; expand with growth='natural' or keep='histories'"
        )

    def _tally(self, block: int, counts: Int64s) -> None:
        for span in parallel.spans(0, self.blueprint.drop.size, _ENTRIES_AT_ONCE):
            runs = self._runs(Segments(np.arange(2), *np.array([*span, block], np.int32)[:, None]))
            list_users.tally(list_users.extract(self.blueprint, runs)[2], counts)
