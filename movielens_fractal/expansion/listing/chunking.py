"""Cutting a range of users into pieces of work."""

from collections.abc import Iterator

import numpy as np

from movielens_fractal.expansion.listing.split import Listing
from movielens_fractal.foundations import parallel

_CHUNK = 1 << 19  # interactions: larger ones leave the cache, and smaller ones wait for Python
_WORK_OF_A_USER = 16  # in interactions, besides those and their blocks


def chunks(split: Listing, start: int, stop: int, scale: int = 1) -> Iterator[tuple[int, int]]:
    """Yields ranges of users that are small. Large block rows are cut, and small ones joined.

    `scale` makes them so many times the usual size.
    """
    height, chunk = split.shape.height, scale * _CHUNK
    rows = slice(start // height, -(-stop // height))
    works = split.row_sizes[rows] // height + split.row_blocks[rows] + _WORK_OF_A_USER
    through = np.cumsum(works * height)
    while start < stop:
        k = start // height - rows.start
        joined = np.searchsorted(through, through[k] - works[k] * height + chunk, side="right")
        end = min(stop, (rows.start + max(int(joined), k + 1)) * height)
        step = end - start if joined > k else max(chunk // int(works[k]), 1)
        yield from parallel.spans(start, end, step)
        start = end


def expected(split: Listing, start: int, stop: int) -> int:
    """Returns about how many interactions a range of users has."""
    height = split.shape.height
    rows = slice(start // height, -(-stop // height))
    edges = np.clip(np.arange(rows.start, rows.stop + 1) * height, start, stop)
    return int(split.row_sizes[rows] @ (np.diff(edges) / height))
