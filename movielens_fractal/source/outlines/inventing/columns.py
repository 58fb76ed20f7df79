"""Invented columns. Each is drawn on its own, so nothing can be learnt about it."""

import hashlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from movielens_fractal.config.outline import Column, Kind
from movielens_fractal.foundations import parallel, randomness
from movielens_fractal.foundations.arrays import Int64s
from movielens_fractal.foundations.cells import Cells
from movielens_fractal.foundations.randomness import derive_key
from movielens_fractal.foundations.schema import RATING, Attribute
from movielens_fractal.source.outlines.inventing.population import apportioned

OTHER_WORDS = "(other)"
_ROWS_AT_ONCE = 1 << 18

Values = Callable[[Int64s, Int64s], np.ndarray]  # of rows of a column, and distinct ranks in them


class Table(NamedTuple):
    """An invented table, with a row for each of the ids from 1."""

    role: str
    columns: dict[str, tuple[Attribute, np.ndarray]]

    def aligned(self, ids: np.ndarray) -> tuple[dict[Attribute, Cells], list[str]]:
        """Returns the columns with a row for each of the source's ids, and no notes."""
        sizes = np.ones(len(ids), np.int32)
        return {x: Cells(values[ids - 1], sizes) for x, values in self.columns.values()}, []


def draw(column: Column, of: str, size: int, key: int) -> tuple[Attribute, np.ndarray]:
    """Returns a column of some size, in which each row of the outline has its exact share.

    `of` is "event", "item" or "user". The draws depend on its name, and not on the other columns.
    """
    key = derive_key(key, *np.frombuffer(hashlib.sha256(column.name.encode()).digest(), "<u4"))
    has_ids = "count" in column.kind.fields
    totals = [row[0] * row[1] if has_ids else row[-1] for row in column.rows]
    counts = apportioned(np.array([*totals, column.gaps]), size)
    if column.kind is Kind.WORDS:
        attribute, values_of = _words(column, of, counts)
    elif has_ids:
        attribute, values_of = _ids(column, of, counts, derive_key(key, 0))
    else:
        attribute, values_of = _numbers(column, of, derive_key(key, 0))
    ends, order_key = np.cumsum(counts), derive_key(key, 1)
    gap = np.nan if attribute.dtype.startswith("float") else 0
    values = np.full(size, gap, attribute.dtype)

    def fill(span: tuple[int, int]) -> None:
        ranks = randomness.permuted(order_key, size, np.arange(*span))
        is_filled = ranks < size - counts[-1]
        rows = np.searchsorted(ends, ranks[is_filled], side="right")
        values[slice(*span)][is_filled] = values_of(rows, ranks[is_filled])

    if column.rows:
        parallel.each(fill, parallel.spans(0, size, _ROWS_AT_ONCE))
    return attribute, values


def _words(column: Column, of: str, counts: Int64s) -> tuple[Attribute, Values]:
    texts = [word or OTHER_WORDS for word, _ in column.rows]
    words = [None, *sorted({text for text, count in zip(texts, counts, strict=False) if count})]
    code_of = {word: code for code, word in enumerate(words)}
    codes = np.array([code_of.get(text, 0) for text in texts])
    return Attribute(column.name, "int32", of=of, words=words), lambda rows, _: codes[rows]


def _ids(column: Column, of: str, counts: Int64s, key: int) -> tuple[Attribute, Values]:
    """There are as many as the outline has, if the column is long enough for them."""
    slots = counts[:-1]
    distinct = np.minimum(np.array([count for count, _ in column.rows], np.int64), slots)
    first_ids, first_ranks = np.cumsum(distinct) - distinct, np.cumsum(slots) - slots
    num_ids = int(distinct.sum())

    def values_of(rows: Int64s, ranks: Int64s) -> Int64s:
        ids = first_ids[rows] + (ranks - first_ranks[rows]) * distinct[rows] // slots[rows]
        return 1 + randomness.permuted(key, num_ids, ids)

    if column.kind is Kind.WHOLE_IDS:
        return _of_whole_numbers(column, of, num_ids), values_of
    digits = len(str(num_ids))
    words = [None, *(f"id{number:0{digits}}" for number in range(1, num_ids + 1))]
    return Attribute(column.name, "int32", of=of, words=words), values_of


def _numbers(column: Column, of: str, key: int) -> tuple[Attribute, Values]:
    """A value is even within its range, but for one that has a row to itself."""
    lows, highs, _ = np.array(column.rows, float).reshape(-1, 3).T
    attribute = Attribute(column.name, "float32", of=of)
    is_rating = (column.name, of) == (RATING.name, RATING.of)

    def fractional(rows: Int64s, ranks: Int64s) -> np.ndarray:
        shares = (2 * (randomness.hashes(key, ranks) >> 20) + 1) / 2**13  # clear of both ends
        return lows[rows] + (highs - lows)[rows] * shares

    if column.kind is Kind.NUMBERS:
        return RATING if is_rating else attribute, fractional
    exact = {low for low, high, _ in column.rows if low == high}
    firsts = np.array([math.ceil(x) + (x in exact and x < y) for x, y, _ in column.rows], np.int64)
    spans = np.maximum(np.ceil(highs).astype(np.int64) - firsts, 1)

    def whole(rows: Int64s, ranks: Int64s) -> Int64s:
        lots = randomness.hashes(key, ranks) << 31 ^ randomness.hashes(key, ~ranks)
        return firsts[rows] + lots % spans[rows]

    largest = max(np.abs([*lows, *highs]), default=0)
    return RATING if is_rating else _of_whole_numbers(column, of, largest), whole


def _of_whole_numbers(column: Column, of: str, largest: Any) -> Attribute:
    """Returns the narrowest usual type, as a column that was read would have."""
    is_boolean = column.kind is Kind.BOOLEANS
    if column.gaps:
        dtype = "float32" if largest <= 2**24 else "float64"
        return Attribute(column.name, dtype, of=of, stands_for="bool" if is_boolean else "int64")
    dtype = "bool" if is_boolean else "int32" if largest < 2**31 else "int64"
    return Attribute(column.name, dtype, of=of)
