"""Cutting a range of users into pieces of work."""

from collections.abc import Iterator

import numpy as np

from movielens_fractal.expansion.listing.split import Listing
from movielens_fractal.foundations import parallel

_CHUNK = 1 << 19  # interactions: larger ones leave the cache, and smaller ones wait for Python


def chunks(split: Listing, start: int, stop: int) -> Iterator[tuple[int, int]]:
    """Yields ranges of users that are small, and each in one block row."""
    height = split.shape.height
    for i in range(start // height, -(-stop // height)):
        work = int(split.row_sizes[i] // height + split.row_blocks[i]) + 16  # of a user
        first, last = max(start, i * height), min(stop, (i + 1) * height)
        yield from parallel.spans(first, last, max(_CHUNK // work, 1))


def expected(split: Listing, start: int, stop: int) -> int:
    """Returns about how many interactions a range of users has."""
    edges = np.arange(split.shape.m + 1) * split.shape.height
    before = np.interp([start, stop], edges, np.append(0, np.cumsum(split.row_sizes)))
    return int(before[1] - before[0])
