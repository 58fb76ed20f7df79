"""`Blocks`: a split of a grid, whatever its blocks keep."""

import abc
import functools
from collections.abc import Sequence

import numpy as np

from movielens_fractal.config import Config
from movielens_fractal.expansion.growth.grid.chronology import OfBlocks
from movielens_fractal.expansion.kernels import list_users, locate, membership, time_order
from movielens_fractal.expansion.kernels.block_draws import BlockDraws
from movielens_fractal.expansion.kernels.blueprint import Blueprint, mark_kept
from movielens_fractal.expansion.kernels.list_users import Runs, Segments
from movielens_fractal.expansion.kernels.locate import Index
from movielens_fractal.expansion.kernels.membership import BloomFilter
from movielens_fractal.expansion.kernels.negatives import KINDS
from movielens_fractal.expansion.kernels.source_rows import SourceRows, narrowed
from movielens_fractal.expansion.kernels.training import Sampler
from movielens_fractal.expansion.listing.rows import Draft, Interactions, Rows
from movielens_fractal.expansion.listing.shape import Shape
from movielens_fractal.expansion.listing.split import Split
from movielens_fractal.expansion.method.algorithm2_dropout import Dropout
from movielens_fractal.expansion.method.algorithm2_shuffle import (
    Axis,
    looked_up,
    shuffle,
    unshuffle,
)
from movielens_fractal.expansion.method.keep_rates import DENOMINATOR
from movielens_fractal.foundations import parallel
from movielens_fractal.foundations.arrays import Bools, Int32s, Int64s
from movielens_fractal.foundations.randomness import Purpose, derive_key
from movielens_fractal.foundations.schema import TIMESTAMP, Attribute, Carried, Schema, of_events
from movielens_fractal.source.matrix import Source


class Blocks(Split):
    """A subclass says which entries a block keeps."""

    has_like_rows = False

    def __init__(
        self,
        config: Config,
        numerators: Int64s,
        source: Source,
        axes: tuple[Axis, Axis],
        order: Int64s,
        name: str,
        carried: Carried,
    ) -> None:
        """`order` has the source's row behind each row of the blueprint."""
        matrix, key = source.splits[name], functools.partial(derive_key, config.seed)
        (m, n), (height, width) = numerators.shape, matrix.shape
        self.shape = shape = Shape(m, n, height, width, n * width)
        indptr = np.append(0, np.cumsum(np.diff(matrix.indptr)[order])).astype("i4")
        self._order, self._shifts = order, matrix.indptr[order] - indptr[:-1]
        self.schema, self._rates = of_events(carried), numerators / DENOMINATOR
        self.by_entry = functools.cache(functools.partial(_by_entry, carried, indptr, self._shifts))
        indices = narrowed(matrix.indices, width)
        begins, counts = self._kept(indptr)
        self.blueprint = Blueprint(
            matrix=SourceRows.of(indptr, _in_row_order(indices, indptr, self._shifts)),
            counts=counts,
            whole_histories=bool(len(begins)),
            begins=begins,
            drop=Dropout.of(matrix.nnz, key(Purpose[f"DROP_{name.upper()}"])),
            rows=axes[0],
            columns=axes[1],
            n=shape.n,
        )
        if TIMESTAMP in carried:
            rows = order, self._shifts, key(Purpose.TIES)
            self._keep(
                time_order.Timeline.of(indptr, self.blueprint.matrix.indices, carried, *rows)
            )
        # Only blocks that keep something are ever visited, so the empty ones cost nothing.
        self.live = np.flatnonzero(counts).astype(np.int32)
        self.live_indptr = np.searchsorted(self.live, np.arange(shape.m + 1) * shape.n)
        self._offsets = np.append(0, np.cumsum(counts[self.live], dtype=np.int64))
        self.size, self.row_blocks = int(self._offsets[-1]), np.diff(self.live_indptr)
        visited = self.size if len(begins) else len(self.live) * matrix.nnz
        self.counting_cost = visited + 10**5 * len(self.live)
        self.history_width = width
        self.history_cost = len(self.live) * (1 if len(begins) else matrix.nnz // height) // m
        self.row_sizes = np.diff(self._offsets[self.live_indptr])

    @abc.abstractmethod
    def _kept(self, indptr: Int32s) -> tuple[Int32s, Int32s]:
        """Returns the blueprint's `begins` and `counts`."""

    @abc.abstractmethod
    def _tally(self, block: int, counts: Int64s) -> None:
        """Counts the source's columns among the entries that a block keeps."""

    def _keep(self, timeline: time_order.Timeline) -> None:
        self._timeline = timeline

    def _runs(self, segments: Segments) -> Runs:
        return list_users.runs(self.blueprint, segments)

    @parallel.lazy
    def index(self) -> Index:
        return Index.of(self.blueprint, self.live, self._offsets)

    @parallel.lazy
    def bloom_filter(self) -> BloomFilter:
        blueprint = self.blueprint
        return BloomFilter.of(
            blueprint.matrix, blueprint.rows.all_places(), blueprint.columns.all_places()
        )

    def _live_in(self, i: int) -> Int32s:
        return self.live[self.live_indptr[i] : self.live_indptr[i + 1]]

    def _segments(self, users: Int64s, before: Int64s | None = None) -> Segments:
        segments = list_users.segments(self.blueprint, users, self.live, self.live_indptr)
        if before is not None:
            time_order.cut(self._timeline, segments, before)
        return segments

    def draft(self, users: Int64s) -> Draft:
        return self._draft(self._segments(users), users // self.shape.height * self.shape.n)

    def _draft(self, segments: Segments, first_blocks: Int64s) -> Draft:
        """Each user's items are counted from their first block."""
        runs = self._runs(segments)

        def write(items: np.ndarray, out: Carried) -> None:
            entries, blocks, columns = list_users.extract(self.blueprint, runs)
            list_users.item_ids(self.blueprint, blocks, columns, runs.indptr, first_blocks, items)
            for attribute, values in out.items():
                values[:] = self.by_entry(attribute)[entries]

        return Draft(runs.indptr, write)

    def block(self, i: int, j: int, wanted: Schema) -> Rows:
        rows, block = np.arange(self.shape.height), i * self.shape.n + j
        live = self._live_in(i)[self._live_in(i) == block]
        segments = list_users.segments(self.blueprint, rows, live, np.array([0, len(live)]))
        return self.written(rows, self._draft(segments, np.full_like(rows, block)), wanted)

    def occupied(self, i: int) -> Bools:
        empty_rows = np.arange(self.shape.height, dtype=np.int32)
        for block in self._live_in(i):
            empty_rows = empty_rows[~list_users.has_entries(self.blueprint, empty_rows, block)]
            if not len(empty_rows):
                break
        is_occupied = np.ones(self.shape.height, bool)
        is_occupied[empty_rows] = False
        return is_occupied

    def interactions(self, numbers: Int64s, wanted: Schema = ()) -> Interactions:
        """They are numbered by block, and then by rank."""
        return self._sample(
            numbers, self.blueprint.matrix.indices, {x: self.by_entry(x) for x in wanted}
        )

    def _sample(self, numbers: Int64s, indices: np.ndarray, carried: Carried) -> Interactions:
        blocks, entries = np.empty((2, len(numbers)), np.int32)
        locate.locate(self.blueprint, self.index, numbers, blocks, entries)
        return self._copies_of(entries, blocks, indices, carried)

    def chronology(self) -> OfBlocks:
        def at(spots: Int32s, blocks: Int32s, wanted: Schema) -> Interactions:
            carried = {x: self._timeline.carried[x] for x in wanted}
            return self._copies_of(spots, blocks, self._timeline.columns, carried)

        return OfBlocks(self.blueprint, self.live, self._timeline, at)

    def _copies_of(
        self, entries: Int32s, blocks: Int32s, indices: np.ndarray, carried: Carried
    ) -> Interactions:
        """Returns blocks' copies of entries, or of spots if the other arrays are by spot."""
        ids = locate.ids_of(self.blueprint, self.index, indices, entries, blocks)
        return Interactions(*ids, {x: values.take(entries) for x, values in carried.items()})

    def _cells(self, users: Int64s, items: Int64s) -> tuple[Int32s, Int32s, Int32s]:
        """Returns the row and column of the blueprint that pairs stand for, and their block."""
        i, rows = np.divmod(users, self.shape.height)
        j, columns = np.divmod(items, self.shape.width)
        rows, columns, blocks = (x.astype(np.int32) for x in (rows, columns, i * self.shape.n + j))
        unshuffle(self.blueprint.rows, rows, blocks)
        unshuffle(self.blueprint.columns, columns, blocks)
        return rows, columns, blocks

    def origins(self, users: Int64s, items: Int64s) -> tuple[np.ndarray, np.ndarray]:
        rows, columns, _ = self._cells(users, items)
        return self._order[rows], columns

    def source_items(self, items: np.ndarray) -> np.ndarray:
        if self.blueprint.whole_histories:  # which never shuffle their items
            return items % self.shape.width
        return self.origins(np.zeros(len(items), np.int64), items)[1]

    def contains(self, users: Int64s, items: Int64s) -> Bools:
        rows, columns, blocks = self._cells(users, items)
        entries = membership.entries_at(self.blueprint.matrix, rows, columns)
        is_kept = np.zeros_like(entries)
        mark_kept(self.blueprint, entries, blocks, is_kept)
        return is_kept > 0

    def sampler(self, barred: Sequence["Blocks"], negatives: str) -> Sampler:
        def seats(users: Int64s, positives: np.ndarray) -> list[np.ndarray]:
            i, rows = np.divmod(users, self.shape.height)
            places = looked_up(self.blueprint.rows.places, rows)
            return [i * self.shape.n, places, positives // self.shape.width]

        filtered = tuple((split.blueprint, split.bloom_filter) for split in barred)
        return Sampler(
            BlockDraws(self.blueprint, self.index, KINDS.index(negatives), filtered), seats
        )

    def item_counts(self) -> Int64s:
        def of_block(block: int) -> Int64s:
            """Goes through the source's entries in order, and shuffles the columns at the end."""
            before = np.zeros(self.shape.width, np.int64)
            self._tally(block, before)
            columns, after = np.arange(len(before), dtype=np.int32), np.empty_like(before)
            shuffle(self.blueprint.columns, columns, np.full_like(columns, block))
            after[columns] = before
            return after

        counts, live = np.zeros((self.shape.n, self.shape.width), np.int64), self.live.tolist()
        for block, in_block in zip(live, parallel.ordered_map(of_block, live), strict=True):
            counts[block % self.shape.n] += in_block
        return counts.ravel()


def _by_entry(carried: Carried, indptr: Int32s, shifts: Int32s, attribute: Attribute) -> np.ndarray:
    return _in_row_order(carried[attribute], indptr, shifts)


def _in_row_order(values: np.ndarray, indptr: Int32s, shifts: Int32s) -> np.ndarray:
    """Returns the values of the source's entries, in a blueprint's order of the rows."""
    if not shifts.any():
        return values
    entries = np.arange(len(values), dtype=np.int32)
    entries += np.repeat(shifts, np.diff(indptr))
    return values[entries]
