"""Compiled loops that list the items of users, for one split of a grid.

Each works in stages over whole arrays. Arithmetic stages are then vectorized, and the cache
misses of a gathering stage overlap. A segment is what one user has of one block: a range of the
source's entries, of which dropout keeps some.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32

from movielens_fractal.expansion.kernels.blueprint import Blueprint, keeps, may_keep
from movielens_fractal.expansion.kernels.dropout_masks import RUN
from movielens_fractal.expansion.method.algorithm2_shuffle import shuffle, unshuffle
from movielens_fractal.foundations.arrays import Bools, Int32s, Int64s, Words
from movielens_fractal.foundations.compiler import allocating, inner, kernel
from movielens_fractal.foundations.intrinsics import count_ones, prefetch, put_eight

SLACK = 8  # values that `extract` may write past the last
_PREFETCHED = 256  # runs whose columns are on their way from memory before any is read
# For each byte, where its ones are. Listing a mask a byte at a time then takes no branch.
_ONES = np.array(
    [([bit for bit in range(8) if byte >> bit & 1] + [0] * 8)[:8] for byte in range(256)], np.int32
)


class Segments(NamedTuple):
    indptr: Int64s  # where each user's segments start
    begins: Int32s
    ends: Int32s
    blocks: Int32s

    def totals(self) -> Int64s:
        """Returns how many entries come before each user's, and then how many there are."""
        return np.append(0, np.cumsum(self.ends - self.begins, dtype=np.int64))[self.indptr]


class Runs(NamedTuple):
    """Segments cut into runs of up to RUN entries, with a bit for each entry that stays."""

    indptr: Int64s  # where each user's interactions start
    firsts: Int32s
    blocks: Int32s
    masks: Words


def segments(blueprint: Blueprint, users: Int64s, live: Int32s, live_indptr: Int64s) -> Segments:
    """Returns the segments of users. `live_indptr` has where each block row starts in `live`."""
    return Segments(*_segments(blueprint, users, live, live_indptr))


@allocating
def _segments(
    blueprint: Blueprint, users: Int64s, live: Int32s, live_indptr: Int64s
) -> tuple[Int64s, Int32s, Int32s, Int32s]:
    height, indptr = len(blueprint.matrix.indptr) - 1, np.empty(len(users) + 1, np.int64)
    indptr[0] = 0
    for k in range(len(users)):
        i = users[k] // height
        indptr[k + 1] = indptr[k] + live_indptr[i + 1] - live_indptr[i]
    fields = np.empty((3, indptr[-1]), np.int32)
    begins, ends, blocks = fields[0], fields[1], fields[2]
    for k in range(len(users)):
        i, row = divmod(users[k], height)
        rows, their_blocks = begins[indptr[k] : indptr[k + 1]], blocks[indptr[k] :]
        in_row = live[live_indptr[i] :]
        for t in range(len(rows)):
            rows[t], their_blocks[t] = row, in_row[t]
    unshuffle(blueprint.rows, begins, blocks)
    _find_ranges(blueprint, indptr, begins, ends, blocks)
    return indptr, begins[: indptr[-1]], ends[: indptr[-1]], blocks[: indptr[-1]]


@inner
def _find_ranges(
    blueprint: Blueprint, indptr: Int64s, begins: Int32s, ends: Int32s, blocks: Int32s
) -> None:
    """Turns the rows in `begins` into ranges, and drops the empty ones with no branch."""
    at, first, source = 0, 0, blueprint.matrix.indptr
    for user in range(1, len(indptr)):
        for t in range(first, indptr[user]):
            origin, block = u32(begins[u32(t)]), u32(blocks[u32(t)])
            begin, end = source[origin], source[u32(origin + 1)]
            begins[u32(at)], ends[u32(at)], blocks[u32(at)] = begin, end, block
            at += may_keep(blueprint, begin, block) & (begin < end)
        first, indptr[user] = indptr[user], at


def runs(blueprint: Blueprint, of: Segments, stay: Callable[..., Words] | None = None) -> Runs:
    """Cuts segments into runs. `stay` gives their masks, unless all entries stay."""
    indptr, firsts, lengths, blocks = _cut(min(RUN, 1 << blueprint.drop.bits), *of)
    masks = stay(firsts, lengths, blocks) if stay else np.full(len(firsts), 2**RUN - 1, u32)
    _count(masks, lengths, indptr)
    return Runs(indptr, firsts, blocks, masks)


@allocating
def _cut(
    longest: int, segment_indptr: Int64s, begins: Int32s, ends: Int32s, owners: Int32s
) -> tuple[Int64s, Int32s, Int32s, Int32s]:
    """Returns where each user's runs start, and each run's first entry, length and block."""
    entries = 0
    for t in range(len(begins)):
        entries += ends[t] - begins[t]
    fields = np.empty((3, 2 * len(begins) + entries // longest), np.int32)
    firsts, lengths, blocks = fields[0], fields[1], fields[2]
    indptr = np.empty(len(segment_indptr), np.int64)
    indptr[0] = at = 0
    for user in range(len(indptr) - 1):
        for t in range(segment_indptr[user], segment_indptr[user + 1]):
            first, end, block = np.int64(begins[u32(t)]), ends[u32(t)], owners[u32(t)]
            while first < end:
                last = min(end, (first | (longest - 1)) + 1)
                firsts[u32(at)], lengths[u32(at)], blocks[u32(at)] = first, last - first, block
                first, at = last, at + 1
        indptr[user + 1] = at
    return indptr, firsts[:at], lengths[:at], blocks[:at]


@kernel
def _count(masks: Words, lengths: Int32s, indptr: Int64s) -> None:
    """Cuts masks to their lengths, and turns where users' runs start into where their items do."""
    for w in range(len(masks)):
        masks[w] &= u32(2**RUN - 1) >> u32(RUN - lengths[w])
    size = first = 0
    for user in range(1, len(indptr)):
        for w in range(first, indptr[user]):
            size += count_ones(masks[u32(w)])
        first, indptr[user] = indptr[user], size


def extract(blueprint: Blueprint, of: Runs) -> tuple[Int32s, Int32s, Int32s]:
    """Returns the entry, the block and the source's column of each interaction."""
    with_slack = np.empty((3, of.indptr[-1] + SLACK), np.int32)
    _extract(blueprint.matrix.indices, of.firsts, of.blocks, of.masks, *with_slack)
    entries, blocks, columns = with_slack[:, :-SLACK]
    return entries, blocks, columns


@kernel
def _extract(
    indices: np.ndarray,
    firsts: Int32s,
    owners: Int32s,
    masks: Words,
    entries: Int32s,
    blocks: Int32s,
    columns: Int32s,
) -> None:
    at = 0
    for base in range(0, len(masks), _PREFETCHED):
        done = at
        for w in range(base, base + len(masks[base : base + _PREFETCHED])):
            mask, first, block = masks[u32(w)], firsts[u32(w)], owners[u32(w)]
            prefetch(indices, first)
            prefetch(indices, first | (RUN - 1))
            for shift in range(0, RUN, 8):
                byte = (mask >> shift) & 255
                put_eight(entries, at, _ONES, byte, first + shift)
                put_eight(blocks, at, _ONES, 0, block)
                at += count_ones(byte)
        for t in range(done, at):
            columns[u32(t)] = indices[u32(entries[u32(t)])]


def item_ids(
    blueprint: Blueprint,
    blocks: Int32s,
    columns: Int32s,
    indptr: Int64s,
    firsts: Int64s,
    out: np.ndarray,
) -> None:
    """Writes the items of the source's columns, which it spoils.

    Those from `indptr[k]` to `indptr[k + 1]` are counted from the block `firsts[k]`.
    """
    shuffle(blueprint.columns, columns, blocks)
    _add_offsets(blueprint.columns.size, blocks, columns, indptr, firsts, out)


@kernel
def _add_offsets(
    width: int, blocks: Int32s, columns: Int32s, indptr: Int64s, firsts: Int64s, out: np.ndarray
) -> None:
    for k in range(len(firsts)):
        first = firsts[k]
        for t in range(np.uint64(indptr[k]), np.uint64(indptr[k + 1])):
            out[t] = (blocks[t] - first) * width + columns[t]


def has_entries(blueprint: Blueprint, rows: Int32s, block: int) -> Bools:
    """Tells which rows of a block keep anything."""
    origins, has_any = rows.copy(), np.zeros(len(rows), bool)
    unshuffle(blueprint.rows, origins, np.full_like(rows, block))
    _find_any(blueprint, origins, block, has_any)
    return has_any


@kernel
def _find_any(blueprint: Blueprint, rows: Int32s, block: int, has_any: Bools) -> None:
    for t in range(len(rows)):
        entry, end = blueprint.matrix.indptr[rows[t]], blueprint.matrix.indptr[rows[t] + 1]
        if may_keep(blueprint, entry, block):
            while entry < end and not keeps(blueprint, entry, block):
                entry += 1
            has_any[t] = entry < end


@kernel
def tally(values: np.ndarray, counts: Int64s) -> None:
    """`counts += np.bincount(values)`, without the lock or a copy."""
    for t in range(len(values)):
        counts[u32(values[t])] += 1
