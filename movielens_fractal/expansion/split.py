"""One split of an expansion, and the ways to ask about it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from movielens_fractal.errors import Error
from movielens_fractal.expansion.kernels import list_users, locate, membership, time_order
from movielens_fractal.expansion.kernels.layout import Layout
from movielens_fractal.expansion.kernels.locate import Index
from movielens_fractal.expansion.kernels.membership import BloomFilter
from movielens_fractal.expansion.method.algorithm2_shuffle import looked_up, unshuffle
from movielens_fractal.foundations import parallel, randomness
from movielens_fractal.foundations.arrays import Arrays, Bools, Float32s, Int32s, Int64s

ALL = 2**62  # events, as a limit
_CHUNK = 1 << 19  # interactions: larger ones leave the cache, and smaller ones wait for Python
_BISECTED = 1 << 10  # cells at once; the lines that they touch stay in the cache


class Rows(NamedTuple):
    """The items of some users, as in a CSR matrix."""

    users: Int64s
    indptr: Int64s
    items: np.ndarray
    carried: Arrays  # as in `Split`, with a value for each item

    @property
    def sizes(self) -> Int64s:
        return np.diff(self.indptr)

    def pick(self, seed: int) -> Int64s:
        """Returns the index in `items` of one seeded item of each user who has any."""
        key = randomness.derive_key(seed, randomness.Purpose.POSITIVE)
        return self.indptr[:-1] + randomness.choices(key, self.users, self.sizes)

    def select(self, kept: Bools) -> "Rows":
        """Returns the same users with only some of the interactions."""
        return self.take(np.append(0, np.cumsum(kept))[self.indptr], kept)

    def take(self, indptr: Int64s, which: np.ndarray) -> "Rows":
        carried = {name: values[which] for name, values in self.carried.items()}
        return Rows(self.users, indptr, self.items[which], carried)

    def followed_by(self, later: "Rows") -> "Rows":
        """Returns each user's interactions here, and then those of `later`."""
        at = np.repeat(self.indptr[1:], later.sizes)
        carried = {name: np.insert(x, at, later.carried[name]) for name, x in self.carried.items()}
        items = np.insert(self.items, at, later.items)
        return Rows(self.users, self.indptr + later.indptr, items, carried)


class Split:
    """One split. The methods trust their arguments, and run on the caller's thread."""

    def __init__(
        self, layout: Layout, source_rows: Int64s, shifts: Int32s, carried: Arrays, ties_key: int
    ) -> None:
        """Keeps what defines the split, and sorts its rows by time if it has times.

        Args:
            layout: What the kernels know of it.
            source_rows: The source's row behind each of the layout's.
            shifts: How much further on each of those rows starts in the source.
            carried: What a copy of each of the source's entries carries with it: a "rating",
                a "timestamp", both or neither.
            ties_key: Decides the order of equal times.
        """
        self.layout, self.source_rows, self._shifts = layout, source_rows, shifts
        self.carried, self.timeline = carried, None
        if "timestamp" in carried:
            self.timeline = time_order.Timeline.of(layout, carried, source_rows, shifts, ties_key)
        self.m, self.n = len(layout.counts) // layout.n, layout.n
        self.height, self.width = layout.rows.size, layout.columns.size
        self.num_users, self.num_items = self.m * self.height, self.n * self.width
        fits = max(self.num_users, self.num_items) < 2**31
        self.dtype = np.dtype(np.int32 if fits else np.int64)
        # Only blocks that keep something are ever visited, so the empty ones cost nothing.
        self.live = np.flatnonzero(layout.counts).astype(np.int32)
        self.live_indptr = np.searchsorted(self.live, np.arange(self.m + 1) * self.n)
        self.offsets = np.append(0, np.cumsum(layout.counts[self.live], dtype=np.int64))
        self.size = int(self.offsets[-1])
        self.longest_row = int(np.diff(layout.indptr).max())  # of the source
        self.row_sizes = np.diff(self.offsets[self.live_indptr])  # of each block row

    def check_filled(self, name: str) -> None:
        if not self.size:
            raise Error(f"{name} has no interactions; raise mean_keep_rate or use a larger source")

    def check_timed(self, name: str) -> None:
        if self.timeline is None:
            raise Error(
                f"{name} needs each event's time; expand with with_timestamps=True, and with "
                "keep='histories' for an order that a model can learn"
            )

    @parallel.lazy
    def index(self) -> Index:
        return Index.of(self.layout, self.live, self.offsets)

    @parallel.lazy
    def bloom_filter(self) -> BloomFilter:
        return BloomFilter.of(self.layout)

    def by_entry(self, name: str) -> np.ndarray:
        """Returns what each entry of the layout carries."""
        return in_row_order(self.carried[name], self.layout.indptr, self._shifts)

    @parallel.lazy
    def ratings(self) -> Float32s | None:
        return self.by_entry("rating") if "rating" in self.carried else None

    def _live_in(self, i: int) -> Int32s:
        return self.live[self.live_indptr[i] : self.live_indptr[i + 1]]

    def block_row(self, i: int) -> tuple[int, int]:
        """Returns the range of users in a block row."""
        return i * self.height, (i + 1) * self.height

    def chunks(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Cuts a range of users into pieces that are small, and each in one block row."""
        for i in range(start // self.height, -(-stop // self.height)):
            work = int(self.row_sizes[i]) // self.height + len(self._live_in(i)) + 16  # a user
            first, last = max(start, i * self.height), min(stop, (i + 1) * self.height)
            yield from parallel.spans(first, last, max(_CHUNK // work, 1))

    def expected(self, start: int, stop: int) -> int:
        """Returns about how many interactions a range of users has."""
        edges = np.arange(self.m + 1) * self.height
        before = np.interp([start, stop], edges, self.offsets[self.live_indptr])
        return int(before[1] - before[0])

    def segments(self, users: Int64s) -> list_users.Segments:
        i, rows = np.divmod(users, self.height)
        bounds = self.live_indptr[np.column_stack([i, i + 1])]
        return list_users.segments(self.layout, rows.astype(np.int32), self.live, bounds)

    def indptr(self, start: int, stop: int) -> Int64s:
        """Returns where the items of users start, at a fraction of the cost of `rows`."""
        if self.layout.whole_histories:
            return self.segments(np.arange(start, stop)).totals()
        return self.runs(start, stop).indptr

    def runs(self, start: int, stop: int) -> list_users.Runs:
        return list_users.runs(self.layout, self.segments(np.arange(start, stop)))

    def rows(self, start: int, stop: int) -> Rows:
        return self.rows_of(np.arange(start, stop))

    def rows_of(self, users: Int64s) -> Rows:
        """Returns the items of any users, by block and then in the source's order."""
        runs = list_users.runs(self.layout, self.segments(users))
        return self._rows(users, runs, users // self.height * self.n)

    def block(self, i: int, j: int) -> Rows:
        """Returns one block, with its own rows and columns counted from 0."""
        rows, live = np.arange(self.height, dtype=np.int32), self._live_in(i)
        live = live[live == i * self.n + j]
        found = list_users.segments(
            self.layout, rows, live, np.tile([0, len(live)], (self.height, 1))
        )
        return self._rows(
            rows.astype(np.int64),
            list_users.runs(self.layout, found),
            np.full(self.height, i * self.n + j),
        )

    def _rows(self, users: Int64s, runs: list_users.Runs, first_blocks: Int64s) -> Rows:
        entries = self.list_items(
            runs, first_blocks, items := np.empty(runs.indptr[-1], self.dtype)
        )
        carried = {} if self.ratings is None else {"rating": self.ratings[entries]}
        return Rows(users, runs.indptr, items, carried)

    def list_items(self, runs: list_users.Runs, first_blocks: Int64s, out: np.ndarray) -> Int32s:
        """Writes each user's items, counted from their first block, and returns their entries."""
        entries, blocks, columns = list_users.extract(self.layout, runs)
        list_users.item_ids(self.layout, blocks, columns, runs.indptr, first_blocks, out)
        return entries

    def histories(
        self,
        users: Int64s,
        limit: int = ALL,
        before: Int64s | None = None,
        skip: time_order.Skip | None = None,
        out: tuple[np.ndarray, Arrays] | None = None,
    ) -> Rows:
        """Returns the latest events of any users before any times, oldest first, in any `out`."""
        assert self.timeline is not None
        segments = self.segments(users)
        if before is not None:
            time_order.cut(self.timeline, segments, before)
        merged = time_order.merge(self.layout, self.timeline, users, segments, limit, skip)
        items, carried = out or self.empty(merged.indptr[-1])
        time_order.write(self.layout, self.timeline, merged, items, carried)
        return Rows(users, merged.indptr, items, carried)

    def empty(self, size: int) -> tuple[np.ndarray, Arrays]:
        """Returns room for some items, and for what they carry."""
        carried = {name: np.empty(size, values.dtype) for name, values in self.carried.items()}
        return np.empty(size, self.dtype), carried

    def records(self, start: int, stop: int) -> Rows:
        """Returns users as they are stored: in time order, if there are timestamps."""
        if self.timeline is None:
            return self.rows(start, stop)
        return self.histories(np.arange(start, stop))

    def occupied(self, i: int) -> Bools:
        """Tells which users of a block row have an item, at a fraction of the cost of `rows`."""
        found, waiting = np.ones(self.height, bool), np.arange(self.height, dtype=np.int32)
        for block in self._live_in(i):
            served = np.empty(len(waiting), bool)
            list_users.has_entries(
                self.layout, waiting.copy(), np.full_like(waiting, block), served
            )
            if not len(waiting := waiting[~served]):
                break
        found[waiting] = False
        return found

    def interactions(self, numbers: Int64s) -> tuple[Int64s, Int64s, Int32s]:
        """Returns the users, items and entries of interactions, numbered by block and then rank."""
        blocks, entries = np.empty((2, len(numbers)), np.int32)
        locate.locate(self.layout, self.index, numbers, blocks, entries)
        columns = entries.copy()
        locate.columns_of(self.layout, columns, blocks)
        return self.users_of(entries, blocks), self.items_of(columns, blocks), entries

    def users_of(self, entries: Int32s, blocks: Int32s) -> Int64s:
        """Returns the user who has an entry's row in a block."""
        rows, words = np.empty_like(entries), np.empty(len(entries), np.int64)
        locate.rows_of(self.layout, self.index, entries, blocks, rows, words)
        return (blocks // self.n).astype(np.int64) * self.height + looked_up(
            self.layout.rows.line, rows
        )

    def items_of(self, columns: np.ndarray, blocks: Int32s) -> Int64s:
        """Returns the item that a column of a block is."""
        return (blocks - blocks // self.n * self.n).astype(np.int64) * self.width + columns

    def cells(self, users: Int64s, items: Int64s) -> tuple[Int32s, Int32s, Int32s]:
        """Returns the row and column of the layout that pairs stand for, and their block."""
        (i, rows), (j, columns) = np.divmod(users, self.height), np.divmod(items, self.width)
        rows, columns, blocks = (x.astype(np.int32) for x in (rows, columns, i * self.n + j))
        unshuffle(self.layout.rows, rows, blocks)
        unshuffle(self.layout.columns, columns, blocks)
        return rows, columns, blocks

    def contains(self, users: Int64s, items: Int64s) -> Bools:
        """Tells which users have which items."""
        rows, columns, blocks = self.cells(users, items)
        found, (firsts, sizes) = np.zeros(len(users), np.int32), np.empty((2, _BISECTED), np.int32)
        for span in parallel.spans(0, len(users), _BISECTED):
            at = slice(*span)
            membership.contains(
                self.layout, rows[at], columns[at], blocks[at], firsts, sizes, found[at]
            )
        return found > 0


def in_row_order(values: np.ndarray, indptr: Int32s, shifts: Int32s) -> np.ndarray:
    """Returns the values of the source's entries, in a layout's order of the rows."""
    if not shifts.any():
        return values
    entries = np.arange(len(values), dtype=np.int32)
    entries += np.repeat(shifts, np.diff(indptr))
    return values[entries]
