"""Questions about many users at once, which are cut into chunks and answered on all cores.

The sizes are worked out first. Each thread then writes its users straight to their place, so the
calling thread copies nothing.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from movielens_fractal.expansion.listing import chunking
from movielens_fractal.expansion.listing.rows import Draft, Rows
from movielens_fractal.expansion.listing.split import Listing
from movielens_fractal.foundations import host, parallel
from movielens_fractal.foundations.arrays import Int64s
from movielens_fractal.foundations.schema import RATING, TIMESTAMP, Carried

_ENTRIES_AT_ONCE, _PAIRS_AT_ONCE = 1 << 20, 1 << 16
_LARGEST_SCALE = 4

Span = tuple[int, int]


def matrix(split: Listing, start: int, stop: int) -> scipy.sparse.csr_array:
    """Returns the rows of a range of users, with their ratings or else ones."""

    def draft(span: Span) -> Draft:
        counted = split.draft(np.arange(*span))

        def with_ones(items: np.ndarray, out: Carried) -> None:
            out.pop(RATING).fill(1)
            counted.write(items, out)

        return counted if RATING in split.schema else Draft(counted.indptr, with_ones)

    spans = _chunks(split, start, stop)
    rows = split.written(np.arange(start, stop), _together(draft, spans), (RATING,))
    return rows.as_matrix(split.shape.num_items)


def histories(split: Listing, users: Int64s, limit: int, before: Int64s | None) -> Rows:
    """Returns the latest events of any users, before any times."""
    work = split.size // split.shape.num_users + int(split.row_blocks.mean()) + 16  # of a user

    def draft(span: Span) -> Draft:
        at = slice(*span)
        return split.draft_histories(users[at], limit, None if before is None else before[at])

    spans = parallel.spans(0, len(users), max(1, _ENTRIES_AT_ONCE // work))
    return split.written(users, _together(draft, spans), split.schema)


def records(split: Listing, start: int, stop: int) -> Rows:
    """Returns a range of users as they are stored: in time order, if there are timestamps."""
    draft = split.draft_histories if TIMESTAMP in split.schema else split.draft
    spans = _chunks(split, start, stop)
    whole = _together(lambda span: draft(np.arange(*span)), spans)
    return split.written(np.arange(start, stop), whole, split.schema)


def _chunks(split: Listing, start: int, stop: int) -> Iterator[Span]:
    """Chunks that go straight to their place may be large, if all threads still get some."""
    scale = chunking.expected(split, start, stop) // (_ENTRIES_AT_ONCE * host.budget())
    return chunking.chunks(split, start, stop, min(max(scale, 1), _LARGEST_SCALE))


def _together(draft: Callable[[Span], Draft], spans: Iterable[Span]) -> Draft:
    """Returns the drafts of some chunks as one."""
    drafts = list(parallel.ordered_map(draft, spans))
    edges = [0, *itertools.accumulate(int(x.indptr[-1]) for x in drafts)]
    indptrs = (x.indptr[1:] + edge for x, edge in zip(drafts, edges, strict=False))

    def write(items: np.ndarray, out: Carried) -> None:
        def fill(k: int) -> None:
            at = slice(edges[k], edges[k + 1])
            drafts[k].write(items[at], {attribute: x[at] for attribute, x in out.items()})

        parallel.each(fill, range(len(drafts)))

    return Draft(np.concatenate([[0], *indptrs]), write)


def user_counts(split: Listing) -> Int64s:
    """Returns how many interactions each user has."""
    counts = np.empty(split.shape.num_users, np.int64)

    def fill(span: Span) -> None:
        counts[slice(*span)] = np.diff(split.draft(np.arange(*span)).indptr)

    parallel.each(fill, chunking.chunks(split, 0, len(counts)))
    return counts


def in_pieces(
    function: Callable[..., Sequence[np.ndarray]], arrays: Sequence[np.ndarray], types: list[Any]
) -> list[np.ndarray]:
    """Applies a function of vectors to arrays of one shape, and returns arrays of these types."""
    results = [np.empty(arrays[0].size, dtype) for dtype in types]

    def fill(span: Span) -> None:
        piece = slice(*span)
        for result, part in zip(results, function(*(x.flat[piece] for x in arrays)), strict=True):
            result[piece] = part

    parallel.each(fill, parallel.spans(0, arrays[0].size, _PAIRS_AT_ONCE))
    return [result.reshape(arrays[0].shape) for result in results]
