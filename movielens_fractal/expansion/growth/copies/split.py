"""`Copies`: a split in which each user is a copy of one source user.

User c * P + u is copy c of source user u, and interaction c * entries + e is their copy of entry e.
Nothing is dropped, permuted or merged. What the kernels read is mapped from the cache.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from movielens_fractal.expansion.growth.copies.chooser import Chooser
from movielens_fractal.expansion.growth.copies.chronology import OfCopies
from movielens_fractal.expansion.kernels import copies, copy_rows, membership, periods, time_order
from movielens_fractal.expansion.kernels.copy_draws import Coded, CopyDraws
from movielens_fractal.expansion.kernels.list_users import Segments, tally
from movielens_fractal.expansion.kernels.membership import BloomFilter
from movielens_fractal.expansion.kernels.negatives import KINDS
from movielens_fractal.expansion.kernels.source_rows import RowIndex, SourceRows, narrowed
from movielens_fractal.expansion.kernels.stretches import copy_columns
from movielens_fractal.expansion.kernels.time_order import Timeline
from movielens_fractal.expansion.kernels.training import Sampler
from movielens_fractal.expansion.listing.rows import Draft, Interactions, Rows
from movielens_fractal.expansion.listing.shape import Shape
from movielens_fractal.expansion.listing.split import ALL, Order, Split
from movielens_fractal.foundations import cache, parallel, progress
from movielens_fractal.foundations.arrays import Arrays, Bools, Int32s, Int64s, read_only
from movielens_fractal.foundations.randomness import Purpose, derive_key
from movielens_fractal.foundations.schema import TIMESTAMP, Carried, Schema, of_events
from movielens_fractal.source.matrix import Source

_ENTRIES_AT_ONCE = 1 << 20
_NO_ENTRIES, _NO_TIMES = np.empty(0, np.int32), read_only(np.empty(0, np.int64))


class _Events(NamedTuple):
    """The events of the source's split, with each row in one order: by item, or by time."""

    line: Timeline  # their columns, and what they carry
    codes: Int32s
    is_marked: np.ndarray  # a bit for each code


class Copies(Split):
    """It is handed what differs between ways to grow: a chooser of items, and the delays."""

    has_like_rows = True

    def __init__(
        self,
        source: Source,
        name: str,
        carried: Carried,
        chooser: Chooser,
        delays: Int64s,
        seed: int,
        store: cache.Cache,
    ) -> None:
        """`delays` has one for each copy, in ascending order. `seed` orders events that tie."""
        matrix, count, num_items = source.splits[name], len(delays), chooser.catalogue.num_items
        height, width = matrix.shape
        self.shape = Shape(count, -(-num_items // width), height, width, num_items)
        self.schema, self._entries = of_events(carried), matrix.nnz
        self.size, self.history_width = count * matrix.nnz, num_items
        self._known_counts = chooser.train_counts if name == "train" else None
        self.counting_cost = num_items if self._known_counts else self.size
        self.row_sizes, self.row_blocks = np.full(count, matrix.nnz), np.ones(count, np.int64)
        self._carried, self._chooser, self._delays = carried, chooser, delays
        # A source with no times is split by the seed.
        self._store, self._key = store, [source.digests, name, None if source.timestamps else seed]
        indices = self._shared("indices", lambda: {"": narrowed(matrix.indices, width)})[""]
        self._matrix = SourceRows.of(matrix.indptr, indices)
        if TIMESTAMP in carried:
            self._timeline = self._in_time_order(derive_key(seed, Purpose.TIES))

    def _shared(self, kind: str, compute: Callable[[], Arrays], *key: object) -> Arrays:
        """Returns arrays through the cache. `key` has all that they depend on but the split."""
        name = f"{kind}-{cache.json_digest([self._key, *key])}"
        return self._store.shared(name, self._entries, compute)

    def _in_time_order(self, key: int) -> Timeline:
        def compute() -> Arrays:
            rows, shifts = np.arange(self.shape.height), np.zeros(self.shape.height, np.int32)
            with progress.waiting("Putting histories in time order"):
                line = Timeline.of(*self._matrix, self._carried, rows, shifts, key)
            return {"": line.columns} | {x.name: values for x, values in line.carried.items()}

        arrays = self._shared("timeline", compute, key, [x.name for x in self._carried])
        carried = {attribute: arrays[attribute.name] for attribute in self._carried}
        return Timeline(_NO_ENTRIES, arrays[""], carried, key)

    def _coded(self, line: Timeline, *key: object) -> _Events:
        def compute() -> Arrays:
            codes = self._chooser.codes(SourceRows.of(self._matrix.indptr, line.columns))
            return {"codes": codes, "is_marked": copies.marked_bits(codes)}

        return _Events(line, **self._shared("codes", compute, self._chooser.digest, *key))

    @parallel.lazy
    def _by_item(self) -> _Events:
        return self._coded(Timeline(_NO_ENTRIES, self._matrix.indices, self._carried, 0))

    @parallel.lazy
    def _by_time(self) -> _Events:
        return self._coded(self._timeline, self._timeline.key)

    @parallel.lazy
    def _index(self) -> RowIndex:
        return RowIndex.of(self._matrix.indptr, np.arange(self.shape.height, dtype=np.int32))

    @parallel.lazy
    def _bloom_filter(self) -> BloomFilter:
        def compute() -> Arrays:
            rows = np.arange(self.shape.height, dtype=np.int32)
            columns = np.arange(self.shape.width, dtype=np.int32)
            return BloomFilter.of(self._matrix, rows, columns)._asdict()

        return BloomFilter(**self._shared("filter", compute))

    def draft(self, users: Int64s) -> Draft:
        return self._draft(
            self._by_item, *copy_rows.latest_of_rows(self._matrix.indptr, users, ALL)
        )

    def draft_histories(
        self,
        users: Int64s,
        limit: int = ALL,
        before: Int64s | None = None,
        skip: time_order.Skip | None = None,
    ) -> Draft:
        events, indptr = self._by_time, self._matrix.indptr
        if before is None and skip is None:
            return self._draft(events, *copy_rows.latest_of_rows(indptr, users, limit))
        their_copies, rows, begins, ends = copy_rows.whole_rows(indptr, users)
        if before is not None:
            is_filled = begins < ends
            ranges = begins[is_filled], ends[is_filled]
            segments = Segments(np.append(0, np.cumsum(is_filled)), *ranges, _NO_ENTRIES)
            time_order.cut(self._timeline, segments, _earlier(before, self._delays[their_copies]))
            ends[is_filled] = segments.ends
        if skip is not None:
            ends -= skip((ends - begins).astype(np.int64))
        return self._draft(events, *copy_rows.latest(their_copies, begins, ends, limit), rows)

    def draft_earlier(self, numbers: Int64s, events: Interactions, limit: int) -> Draft:
        source = self._matrix.indptr, self._timeline.times
        ranges = copy_rows.latest_before(*source, events.users, numbers, limit)
        return self._draft(self._by_time, *ranges)

    def _draft(self, events: _Events, indptr: Int64s, stretches: Int32s, rows: Int32s) -> Draft:
        """Each user is a copy of one of the `rows`, and has one stretch of its `events`."""

        def write(items: np.ndarray, out: Carried) -> None:
            chooser = self._chooser.compiled
            copies.write_items(chooser, events.codes, events.is_marked, stretches, rows, items)
            copy_columns(stretches, events.line.carried, out, self._delays)

        return Draft(indptr, write, stretches)

    def occupied(self, i: int) -> Bools:
        return np.diff(self._matrix.indptr) > 0

    def block(self, i: int, j: int, wanted: Schema) -> Rows:
        rows, width = self.rows(*self.shape.block_row(i), wanted), self.shape.width
        rows = rows.select(rows.items // width == j)
        return rows._replace(users=rows.users % self.shape.height, items=rows.items % width)

    def interactions(self, numbers: Int64s, wanted: Schema = ()) -> Interactions:
        return self._numbered(numbers, wanted, self._by_item)

    def events(self, numbers: Int64s, wanted: Schema = ()) -> Interactions:
        return self._numbered(numbers, wanted, self._by_time)

    def _numbered(self, numbers: Int64s, wanted: Schema, events: _Events) -> Interactions:
        source = events.line.carried
        tables = self._matrix, self._index, self._chooser.compiled, events.codes
        times = source[TIMESTAMP] if TIMESTAMP in wanted else _NO_TIMES
        entries, users, items, times = copy_rows.find_events(*tables, times, self._delays, numbers)
        carried = {x: times if x == TIMESTAMP else source[x].take(entries) for x in wanted}
        return Interactions(users, items, carried)

    def _spots_in_time_order(self) -> Int32s:
        def compute() -> Arrays:
            with progress.waiting("Putting events in time order"):
                return {"": np.argsort(self._timeline.times, kind="stable").astype(np.int32)}

        return self._shared("spots", compute)[""]

    def by_period(self, ticks: int) -> Order:
        spots = self._spots_in_time_order()
        return periods.of_copies(self._timeline.times, ticks, spots, self._delays)

    def chronology(self) -> OfCopies:
        spots = self._spots_in_time_order()
        return OfCopies(self._timeline.times, spots, self._delays, self.events)

    def origins(self, users: Int64s, items: Int64s) -> tuple[Int32s, Int32s]:
        return (users % self.shape.height).astype(np.int32), self.source_items(items)

    def source_items(self, items: np.ndarray) -> Int32s:
        columns = np.empty(len(items), np.int32)
        copies.origins(self._chooser.catalogue, np.ascontiguousarray(items), columns)
        return columns

    def contains(self, users: Int64s, items: Int64s) -> Bools:
        rows, columns = self.origins(users, items)
        entries = membership.entries_at(self._matrix, rows, columns)
        has_it = entries >= 0  # so far, the source item behind it
        theirs = self._by_item.codes.take(entries[has_it])
        their_copies = (users[has_it] // self.shape.height).astype(np.int32)
        copies.decode(self._chooser.compiled, their_copies, rows[has_it], theirs)
        has_it[np.flatnonzero(has_it)] = theirs == items[has_it]
        return has_it

    def sampler(self, barred: Sequence["Copies"], negatives: str) -> Sampler:
        def coded(split: Copies) -> Coded:
            return Coded(split._matrix, split._by_item.codes)

        def seats(users: Int64s, positives: np.ndarray) -> list[np.ndarray]:
            return [*np.divmod(users, self.shape.height), np.zeros_like(users)]

        draws = CopyDraws(
            train=coded(self),
            row_index=self._index,
            size=self.size,
            kind=KINDS.index(negatives),
            barred=tuple((coded(split), split._bloom_filter) for split in barred),
            catalogue=self._chooser.catalogue,
            chooser=self._chooser.for_negatives([coded(x) for x in barred if x is not self]),
        )
        return Sampler(draws, seats)

    def item_counts(self) -> Int64s:
        if self._known_counts:
            return self._known_counts()
        counts = np.zeros(self.shape.num_items, np.int64)
        step = max(1, _ENTRIES_AT_ONCE * self.shape.num_users // self.size)
        spans = parallel.spans(0, self.shape.num_users, step)
        for items in parallel.ordered_map(lambda span: self.rows(*span).items, spans):
            tally(items, counts)
        return counts


def _earlier(times: Int64s, delays: Int64s) -> Int64s:
    """Returns `times - delays`, or the nearest number to that which int64 has."""
    least, most = -(2**63) + np.maximum(delays, 0), 2**63 - 1 + np.minimum(delays, 0)
    return np.clip(times, least, most) - delays
