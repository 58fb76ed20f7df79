"""How many interactions each user and each item has. Neither lists a user's items."""

import numpy as np

from movielens_fractal.expansion import listing
from movielens_fractal.expansion.algorithm2_shuffle import shuffle
from movielens_fractal.expansion.listing import Int64s
from movielens_fractal.expansion.splits import Split
from movielens_fractal.foundations import parallel

_ENTRIES_AT_ONCE = 1 << 20


def of_users(split: Split) -> Int64s:
    counts = np.empty(split.num_users, np.int64)

    def fill(span: tuple[int, int]) -> None:
        counts[slice(*span)] = np.diff(split.indptr(*span))

    parallel.each(fill, split.chunks(0, split.num_users))
    return counts


def of_items(split: Split) -> Int64s:
    counts = np.zeros((split.n, split.width), np.int64)
    found = parallel.ordered_map(lambda block: _of_block(split, block), split.live.tolist())
    for block, own in zip(split.live, found, strict=True):
        counts[block % split.n] += own
    return counts.ravel()


def _of_block(split: Split, block: int) -> Int64s:
    """Goes through the source's entries in order, and shuffles the columns once, at the end."""
    layout, before = split.layout, np.zeros(split.width, np.int64)
    if len(layout.begins):
        begin, end = layout.begins[block], layout.begins[block] + layout.counts[block]
        listing.tally(layout.indices[begin:end], before)
        listing.tally(layout.indices[: max(end - layout.drop.size, 0)], before)
    else:
        for span in parallel.spans(0, layout.drop.size, _ENTRIES_AT_ONCE):
            piece = listing.Segments(np.arange(2), *np.array([*span, block], np.int32)[:, None])
            listing.tally(listing.extract(layout, listing.runs(layout, piece))[2], before)
    columns, after = np.arange(split.width, dtype=np.int32), np.empty_like(before)
    shuffle(layout.columns, columns, np.full_like(columns, block))
    after[columns] = before
    return after
