"""One split of an expansion, and the three ways to ask about it."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from movielens_fractal.errors import Error
from movielens_fractal.expansion import kernels
from movielens_fractal.expansion.algorithm2_dropout import entries_of_ranks
from movielens_fractal.expansion.algorithm2_shuffle import shuffle
from movielens_fractal.expansion.lookups import Index, Sieve
from movielens_fractal.foundations import parallel, randomness

Int64s = NDArray[np.int64]

_CHUNK = 1 << 18  # interactions: fits the cache, and the allocator reuses buffers of this size


class Rows(NamedTuple):
    """The items of consecutive users, as in a CSR matrix."""

    start: int  # the first user
    indptr: Int64s
    items: np.ndarray
    ratings: NDArray[np.float32] | None

    @property
    def sizes(self) -> Int64s:
        return np.diff(self.indptr)

    @property
    def users(self) -> Int64s:
        return np.arange(self.start, self.start + len(self.indptr) - 1)

    def pick(self, seed: int) -> Int64s:
        """Returns the index in `items` of one seeded item of each user who has any."""
        key = randomness.derive_key(seed, randomness.Purpose.POSITIVE)
        return self.indptr[:-1] + randomness.choices(key, self.users, self.sizes)


class Split:
    """Train or test. The methods trust their arguments, and run on the caller's thread."""

    def __init__(
        self, layout: kernels.Layout, shape: tuple[int, int], ratings: NDArray[np.float32] | None
    ) -> None:
        self.layout = layout
        self.ratings = ratings
        self.m, self.n = shape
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

    @functools.cached_property
    def index(self) -> Index:
        return Index.of(self.layout, self.live, self.offsets)

    @functools.cached_property
    def sieve(self) -> Sieve:
        return Sieve.of(self.layout)

    def _live_in(self, i: int) -> NDArray[np.int32]:
        return self.live[self.live_indptr[i] : self.live_indptr[i + 1]]

    def block_row(self, i: int) -> tuple[int, int]:
        """Returns the range of users in a block row."""
        return i * self.height, (i + 1) * self.height

    def chunks(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Cuts a range of users into pieces that `rows` takes: small, and in one block row."""
        for i in range(start // self.height, -(-stop // self.height)):
            work = int(self.row_sizes[i]) // self.height + len(self._live_in(i)) + 16  # a user
            first, last = max(start, i * self.height), min(stop, (i + 1) * self.height)
            yield from parallel.spans(first, last, max(_CHUNK // work, 1))

    def expected(self, start: int, stop: int) -> int:
        """Returns about how many interactions a range of users has."""
        edges = np.arange(self.m + 1) * self.height
        before = np.interp([start, stop], edges, self.offsets[self.live_indptr])
        return int(before[1] - before[0])

    def rows(self, start: int, stop: int) -> Rows:
        """Returns the items of users in one block row, by block and then in the source's order."""
        i, first = divmod(start, self.height)
        return self._rows(start, self._live_in(i), first, first + stop - start, i * self.n)

    def block(self, i: int, j: int) -> Rows:
        """Returns one block, with its own rows and columns counted from 0."""
        live = self._live_in(i)
        return self._rows(0, live[live == i * self.n + j], 0, self.height, i * self.n + j)

    def _rows(self, user: int, live: np.ndarray, start: int, stop: int, first_block: int) -> Rows:
        indptr, entries, blocks, columns = kernels.kept_rows(self.layout, live, start, stop)
        items = np.empty(len(entries), self.dtype)
        kernels.item_ids(blocks, columns, first_block, self.width, items)
        return Rows(user, indptr, items, None if self.ratings is None else self.ratings[entries])

    def occupied(self, i: int) -> NDArray[np.bool_]:
        """Tells which users of a block row have an item, at a fraction of the cost of `rows`."""
        return kernels.has_entries(self.layout, self._live_in(i), 0, self.height)

    @functools.cached_property
    def entry_rows(self) -> NDArray[np.int32]:
        """The row of each entry of the source."""
        return np.repeat(np.arange(self.height, dtype=np.int32), np.diff(self.layout.indptr))

    def interactions(self, indices: Int64s) -> tuple[Int64s, Int64s]:
        """Returns the users and items of interactions, which are numbered by block, then rank."""
        at = np.searchsorted(self.offsets, indices, side="right") - 1
        blocks, ranks = self.live[at], (indices - self.offsets[at]).astype(np.int32)
        entries = entries_of_ranks(self.layout.drop, ranks, blocks)
        rows, columns = self.entry_rows[entries], self.layout.indices[entries].astype(np.int32)
        shuffle(self.layout.rows, rows, blocks)
        shuffle(self.layout.columns, columns, blocks)
        i, j = np.divmod(blocks.astype(np.int64), self.n)
        return i * self.height + rows, j * self.width + columns

    def contains(self, users: Int64s, items: Int64s) -> NDArray[np.bool_]:
        """Tells which users have which items."""
        (i, rows), (j, columns) = np.divmod(users, self.height), np.divmod(items, self.width)
        cells = (array.astype(np.int32) for array in (rows, columns, i * self.n + j))
        return kernels.contains(self.layout, *cells)
