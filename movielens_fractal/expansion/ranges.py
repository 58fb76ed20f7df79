"""Questions about many users at once, which are cut into chunks and answered on all cores.

The sizes are worked out first. Each thread then writes its users straight to their place, so the
calling thread copies nothing.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from movielens_fractal.expansion.kernels import list_users
from movielens_fractal.expansion.method.algorithm2_shuffle import shuffle
from movielens_fractal.expansion.split import Rows, Split
from movielens_fractal.foundations import parallel
from movielens_fractal.foundations.arrays import Float32s, Int64s

_ENTRIES_AT_ONCE = 1 << 20


def matrix(split: Split, start: int, stop: int) -> tuple[Int64s, np.ndarray, Float32s]:
    """Returns the indptr, items and values of users."""
    spans, ratings = list(split.chunks(start, stop)), split.ratings
    runs = list(parallel.ordered_map(lambda span: split.runs(*span), spans))
    indptr, pieces = _end_to_end([run.indptr for run in runs])
    items, values = np.empty(indptr[-1], split.dtype), np.empty(indptr[-1], np.float32)

    def fill(k: int) -> None:
        firsts = np.arange(*spans[k]) // split.height * split.n
        entries = split.list_items(runs[k], firsts, items[pieces[k]])
        values[pieces[k]] = 1 if ratings is None else ratings[entries]

    parallel.each(fill, range(len(spans)))
    return indptr, items, values


def histories(split: Split, start: int, stop: int) -> Rows:
    """Returns the events of users, in time order."""
    spans = list(split.chunks(start, stop))
    indptr, pieces = _end_to_end(list(parallel.ordered_map(lambda x: split.indptr(*x), spans)))
    items, carried = split.empty(indptr[-1])

    def fill(k: int) -> None:
        own = {name: values[pieces[k]] for name, values in carried.items()}
        split.histories(np.arange(*spans[k]), out=(items[pieces[k]], own))

    parallel.each(fill, range(len(spans)))
    return Rows(np.arange(start, stop), indptr, items, carried)


def histories_of(split: Split, users: Int64s, limit: int, before: Int64s | None) -> Rows:
    """Returns the latest events of any users, before any times."""
    work = split.size // split.num_users + len(split.live) // split.m + 16  # of a user

    def some(span: tuple[int, int]) -> Rows:
        at = slice(*span)
        return split.histories(users[at], limit, None if before is None else before[at])

    spans = parallel.spans(0, max(len(users), 1), max(1, _ENTRIES_AT_ONCE // work))
    first, *others = parts = list(parallel.ordered_map(some, spans))
    if not others:
        return first
    carried = {name: np.concatenate([x.carried[name] for x in parts]) for name in first.carried}
    items = np.concatenate([x.items for x in parts])
    return Rows(users, _end_to_end([x.indptr for x in parts])[0], items, carried)


def _end_to_end(indptrs: Sequence[Int64s]) -> tuple[Int64s, list[slice]]:
    """Returns the indptr of chunks that are put end to end, and where each one's values go."""
    edges = [0, *itertools.accumulate(int(indptr[-1]) for indptr in indptrs)]
    parts = (indptr[1:] + edge for indptr, edge in zip(indptrs, edges, strict=False))
    indptr = np.concatenate([[0], *parts])
    return indptr, [slice(*span) for span in itertools.pairwise(edges)]


def user_counts(split: Split) -> Int64s:
    counts = np.empty(split.num_users, np.int64)

    def fill(span: tuple[int, int]) -> None:
        counts[slice(*span)] = np.diff(split.indptr(*span))

    parallel.each(fill, split.chunks(0, split.num_users))
    return counts


def item_counts(split: Split) -> Int64s:
    counts = np.zeros((split.n, split.width), np.int64)
    found = parallel.ordered_map(
        lambda block: _item_counts_of_block(split, block), split.live.tolist()
    )
    for block, own in zip(split.live, found, strict=True):
        counts[block % split.n] += own
    return counts.ravel()


def _item_counts_of_block(split: Split, block: int) -> Int64s:
    """Goes through the source's entries in order, and shuffles the columns once, at the end."""
    layout, before = split.layout, np.zeros(split.width, np.int64)
    if layout.whole_histories:
        begin, end = layout.begins[block], layout.begins[block] + layout.counts[block]
        list_users.tally(layout.indices[begin:end], before)
        list_users.tally(layout.indices[: max(end - layout.drop.size, 0)], before)
    else:
        for span in parallel.spans(0, layout.drop.size, _ENTRIES_AT_ONCE):
            piece = list_users.Segments(np.arange(2), *np.array([*span, block], np.int32)[:, None])
            list_users.tally(list_users.extract(layout, list_users.runs(layout, piece))[2], before)
    columns, after = np.arange(split.width, dtype=np.int32), np.empty_like(before)
    shuffle(layout.columns, columns, np.full_like(columns, block))
    after[columns] = before
    return after
