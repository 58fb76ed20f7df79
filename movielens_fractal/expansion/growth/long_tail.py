"""Growing a long tail: each user is a copy of one source user, and rare items multiply.

User c * P + u is copy c of source user u, and interaction c * entries + e is their copy of entry e.
Nothing is dropped, permuted or merged. What the kernels read is mapped from the cache.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from movielens_fractal.errors import Error
from movielens_fractal.expansion.kernels import (
    long_tail_draws,
    membership,
    periods,
    time_order,
    variants,
)
from movielens_fractal.expansion.kernels.blueprint import Blueprint, narrowed
from movielens_fractal.expansion.kernels.list_users import Segments, tally
from movielens_fractal.expansion.kernels.locate import Index
from movielens_fractal.expansion.kernels.membership import BloomFilter
from movielens_fractal.expansion.kernels.negatives import KINDS
from movielens_fractal.expansion.kernels.time_order import Timeline
from movielens_fractal.expansion.kernels.training import Sampler
from movielens_fractal.expansion.kernels.variants import Variants
from movielens_fractal.expansion.method import variants as method
from movielens_fractal.expansion.method.algorithm2_dropout import Dropout
from movielens_fractal.expansion.method.algorithm2_shuffle import Axis
from movielens_fractal.expansion.recipe import Recipe
from movielens_fractal.expansion.rows import Draft, Rows, Sample
from movielens_fractal.expansion.shape import Shape
from movielens_fractal.expansion.split import ALL, Order, Split
from movielens_fractal.foundations import cache, parallel, progress, randomness
from movielens_fractal.foundations.arrays import Arrays, Bools, Int32s, Int64s
from movielens_fractal.foundations.randomness import Purpose, derive_key
from movielens_fractal.foundations.schema import TIMESTAMP, Carried, Schema, of_events
from movielens_fractal.source.matrix import Source
from movielens_fractal.source.prepare import Workspace

_ENTRIES_AT_ONCE = 1 << 20


def grow(recipe: Recipe, source: Source, workspace: Workspace) -> Callable[[str, Carried], Split]:
    config, (height, width) = recipe.config, source.train.shape
    assert config.rows is not None
    num_items = config.num_items or config.cols * width
    counts = method.counts(method.degrees(source.train), config.rows, num_items, config.seed)
    shape = Shape(config.rows, -(-num_items // width), height, width, num_items, num_items)
    chosen = Variants.of(counts, derive_key(config.seed, Purpose.VARIANTS))
    delays = _delays(source.time_range, config.time_spread, config.rows)
    return functools.partial(LongTail, source, workspace.cache, config.seed, shape, chosen, delays)


def _delays(time_range: tuple[int, int], share: float, copies: int) -> Int64s:
    """Returns how much later each copy is, in arithmetic that cannot overflow."""
    first, last = time_range
    spread = int(share * (last - first))
    if spread and max(-first, last) + spread >= 2**62:
        extreme = first if -first > last else last
        hint = ", which is how pandas and NumPy store a missing date" if first == -(2**63) else ""
        raise Error(
            f"the timestamps are too large to be spread, as one is {extreme}{hint}. Drop such "
            "rows, rescale the times, or set time_spread=0."
        )
    (whole, rest), c = divmod(spread, copies), np.arange(copies)
    return c * whole + c * rest // copies


class LongTail(Split):
    has_like_rows = True

    def __init__(
        self,
        source: Source,
        store: cache.Cache,
        seed: int,
        shape: Shape,
        chosen: Variants,
        delays: Int64s,
        name: str,
        carried: Carried,
    ) -> None:
        self._matrix = matrix = source.splits[name]
        self._store, self._name = store, [source.digests, name, None if source.timestamps else seed]
        self._variants, self._delays, self._carried, self._seed = chosen, delays, carried, seed
        self.shape, self.schema = shape, of_events(carried)
        self.size = self.counting_cost = shape.m * matrix.nnz
        self.row_sizes, self.row_blocks = np.full(shape.m, matrix.nnz), np.ones(shape.m, np.int64)
        indices = self._shared("indices", lambda: {"": narrowed(matrix.indices, shape.width)})[""]
        rows, columns = (Axis.of(size, "none", 0, None) for size in matrix.shape)
        counts, begins = np.array([[matrix.nnz], [0]], np.int32)
        self._source = Blueprint(  # of one block, which keeps everything
            indptr=matrix.indptr.copy(),
            indices=indices,
            counts=counts,
            whole_histories=True,
            begins=begins,
            drop=Dropout.of(matrix.nnz, 0),
            rows=rows,
            columns=columns,
            n=1,
        )
        self._in_source_order = Timeline(begins[:0], indices, carried, 0)
        if TIMESTAMP in carried:
            self._timeline = self._in_time_order()

    def _shared(self, kind: str, compute: Callable[[], Arrays], *key: object) -> Arrays:
        name = f"{kind}-{cache.json_digest([self._name, *key])}"
        return self._store.shared(name, self._matrix.nnz, compute)

    def _in_time_order(self) -> Timeline:
        source, rows = self._source, np.arange(self.shape.height)
        key = derive_key(self._seed, Purpose.TIES)
        by_spot = [x for x in self._carried if x.width is None]

        def compute() -> Arrays:
            with progress.waiting("Putting histories in time order"):
                shifts = np.zeros(len(rows), np.int32)
                found = Timeline.of(source.indptr, source.indices, self._carried, rows, shifts, key)
            return {"": found.columns} | {x.name: found.carried[x] for x in by_spot}

        found = self._shared("timeline", compute, key, [x.name for x in by_spot])
        carried = self._carried | {x: found[x.name] for x in by_spot}
        return Timeline(source.begins[:0], found[""], carried, key)

    @parallel.lazy
    def _index(self) -> Index:
        return Index.of(self._source, self._source.begins, np.array([0, self._matrix.nnz]))

    @parallel.lazy
    def _bloom_filter(self) -> BloomFilter:
        return BloomFilter(**self._shared("filter", lambda: BloomFilter.of(self._source)._asdict()))

    def _resolved(self, columns: np.ndarray, *key: object) -> Arrays:
        compute = functools.partial(variants.resolved, self._variants, columns)
        return self._shared("items", compute, cache.digest({"": self._variants.spans}), *key)

    @parallel.lazy
    def _by_entry(self) -> Arrays:
        return self._resolved(self._source.indices)

    @parallel.lazy
    def _by_spot(self) -> Arrays:
        return self._resolved(self._timeline.columns, self._timeline.key)

    def _keys(self, users: Int64s) -> Int64s:
        return randomness.hashes(self._variants.key, users)

    def draft(self, users: Int64s) -> Draft:
        rows, indptr = users % self.shape.height, self._source.indptr
        return self._draft(
            users, indptr[rows], indptr[rows + 1], self._by_entry, self._in_source_order
        )

    def draft_histories(
        self,
        users: Int64s,
        limit: int = ALL,
        before: Int64s | None = None,
        skip: time_order.Skip | None = None,
    ) -> Draft:
        (copies, rows), timeline = np.divmod(users, self.shape.height), self._timeline
        begins, ends = self._source.indptr[rows], self._source.indptr[rows + 1]
        if before is not None:
            filled, delays = begins < ends, self._delays[copies]
            own = Segments(
                np.append(0, np.cumsum(filled)), begins[filled], ends[filled], begins[:0]
            )
            time_order.cut(timeline, own, np.maximum(before, -(2**63) + delays) - delays)
            ends[filled] = own.ends
        last = ends.astype(np.int64)
        last -= 0 if skip is None else skip(last - begins)
        firsts = np.maximum(begins, last - limit)
        return self._draft(users, firsts, last, self._by_spot, timeline)

    def draft_earlier(self, numbers: Int64s, events: Sample, limit: int) -> Draft:
        begins = self._source.indptr[events.users % self.shape.height]
        ends = numbers % self._matrix.nnz
        time_order.before_ties(self._timeline.times, begins, ends)
        firsts = np.maximum(begins, ends - limit)
        return self._draft(events.users, firsts, ends, self._by_spot, self._timeline)

    def _draft(
        self,
        users: Int64s,
        begins: np.ndarray,
        ends: np.ndarray,
        resolved: Arrays,
        line: Timeline,
    ) -> Draft:
        """Each user is one stretch."""
        indptr, copies = np.append(0, np.cumsum(ends - begins)), users // self.shape.height
        stretches = np.column_stack([indptr[:-1], begins, ends - begins, copies]).astype(np.int32)

        def write(items: np.ndarray, out: Carried) -> None:
            time_order.copy(stretches, resolved["items"], items)
            keys = self._keys(users)
            variants.mend(self._variants.spans, resolved["rare"], keys, stretches, items)
            for attribute, values in out.items():
                delays = self._delays[copies] if attribute == TIMESTAMP else None
                line.write(stretches, attribute, values, delays)

        return Draft(indptr, write)

    def occupied(self, i: int) -> Bools:
        return np.diff(self._source.indptr) > 0

    def block(self, i: int, j: int, wanted: Schema) -> Rows:
        rows, width = self.rows(*self.shape.block_row(i), wanted), self.shape.width
        rows = rows.select(rows.items // width == j)
        return rows._replace(users=rows.users % self.shape.height, items=rows.items % width)

    def interactions(self, numbers: Int64s, wanted: Schema = ()) -> Sample:
        return self._sample(numbers, self._source.indices, {x: self._carried[x] for x in wanted})

    def events(self, numbers: Int64s, wanted: Schema = ()) -> Sample:
        timeline = self._timeline
        return self._sample(numbers, timeline.columns, {x: timeline.carried[x] for x in wanted})

    def _sample(self, numbers: Int64s, indices: np.ndarray, carried: Carried) -> Sample:
        users, items = numbers.copy(), np.empty_like(numbers)
        entries, rows, copies = np.empty((3, len(numbers)), np.int32)
        long_tail_draws.find(self._source, self._index, users, entries, rows, copies)
        columns = indices.take(entries).astype(np.int32)
        variants.choose(self._variants, self._keys(users), columns, items)
        found = {attribute: values.take(entries) for attribute, values in carried.items()}
        if TIMESTAMP in found:
            found[TIMESTAMP] += self._delays[copies]
        return Sample(users, items, found)

    def by_period(self, ticks: int) -> Order:
        def compute() -> Arrays:
            with progress.waiting("Putting events in time order"):
                return {"": np.argsort(self._timeline.times, kind="stable").astype(np.int32)}

        spots = self._shared("spots", compute)[""]
        return periods.of_copies(self._timeline.times, ticks, spots, self._delays)

    def origins(self, users: Int64s, items: Int64s) -> tuple[Int32s, Int32s]:
        columns = np.empty(len(items), np.int32)
        variants.origins(self._variants, items.astype(np.int64), columns)
        return (users % self.shape.height).astype(np.int32), columns

    def contains(self, users: Int64s, items: Int64s) -> Bools:
        (rows, columns), theirs = self.origins(users, items), np.empty(len(items), np.int64)
        variants.choose(self._variants, self._keys(users), columns, theirs)
        return (theirs == items) & membership.find(self._source, rows, columns, np.zeros_like(rows))

    def sampler(self, barred: Sequence["LongTail"], negatives: str) -> Sampler:
        excluded = tuple((x._source, x._bloom_filter) for x in barred)
        draws = long_tail_draws.LongTailDraws(
            self._source, self._index, KINDS.index(negatives), excluded, self._variants, self.size
        )
        return Sampler(
            draws, lambda users, _: [self._keys(users), users % self.shape.height, 0 * users]
        )

    def item_counts(self) -> Int64s:
        counts = np.zeros(self.shape.num_items, np.int64)
        step = max(1, _ENTRIES_AT_ONCE * self.shape.num_users // self.size)
        spans = parallel.spans(0, self.shape.num_users, step)
        for items in parallel.ordered_map(lambda span: self.rows(*span).items, spans):
            tally(items, counts)
        return counts
