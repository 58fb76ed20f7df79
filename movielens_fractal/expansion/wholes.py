"""Any range of users as one set of arrays, made on all cores.

The sizes are worked out first. Each thread then writes its users straight to their place, so the
calling thread copies nothing.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from movielens_fractal.expansion.listing import Int64s
from movielens_fractal.expansion.splits import Split
from movielens_fractal.foundations import parallel


def matrix(split: Split, start: int, stop: int) -> tuple[Int64s, np.ndarray, NDArray[np.float32]]:
    """Returns the indptr, items and values of users."""
    spans = list(split.chunks(start, stop))
    runs = list(parallel.ordered_map(lambda span: split.runs(*span), spans))
    indptr, pieces = _joined([run.indptr for run in runs])
    items, values = np.empty(indptr[-1], split.dtype), np.empty(indptr[-1], np.float32)

    def fill(k: int) -> None:
        firsts = np.arange(*spans[k]) // split.height * split.n
        entries = split.list_items(runs[k], firsts, items[pieces[k]])
        values[pieces[k]] = 1 if split.ratings is None else split.ratings[entries]

    parallel.each(fill, range(len(spans)))
    return indptr, items, values


def histories(
    split: Split, start: int, stop: int
) -> tuple[Int64s, np.ndarray, Int64s, NDArray[np.float32] | None]:
    """Returns the indptr, items, times and ratings of users, in time order."""
    spans = list(split.chunks(start, stop))
    sizes = list(parallel.ordered_map(lambda span: split.indptr(*span), spans))
    indptr, pieces = _joined(sizes)
    items, times = np.empty(indptr[-1], split.dtype), np.empty(indptr[-1], np.int64)
    ratings = None if split.ratings is None else np.empty(indptr[-1], np.float32)

    def fill(k: int) -> None:
        rows = split.histories(np.arange(*spans[k]), out=(items[pieces[k]], times[pieces[k]]))
        if ratings is not None:
            ratings[pieces[k]] = rows.ratings

    parallel.each(fill, range(len(spans)))
    return indptr, items, times, ratings


def _joined(indptrs: Sequence[Int64s]) -> tuple[Int64s, list[slice]]:
    """Returns the indptr of chunks that are put end to end, and where each one's values go."""
    edges = [0, *itertools.accumulate(int(indptr[-1]) for indptr in indptrs)]
    parts = (indptr[1:] + edge for indptr, edge in zip(indptrs, edges, strict=False))
    indptr = np.concatenate([[0], *parts])
    return indptr, [slice(*span) for span in itertools.pairwise(edges)]
