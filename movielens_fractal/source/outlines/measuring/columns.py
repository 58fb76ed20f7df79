"""The totals of one column, of a log's events or of a table."""

from typing import NamedTuple

import numpy as np

from movielens_fractal.config.outline import MAX_MAGNITUDE, Column, Kind
from movielens_fractal.foundations.arrays import Bools, Float64s, Int64s
from movielens_fractal.foundations.schema import Attribute
from movielens_fractal.source.outlines.measuring.members import size_bins
from movielens_fractal.source.outlines.measuring.shares import (
    FEWEST_USERS,
    Shares,
    cap_among,
    two_digits,
)

MOST_WORDS = 20
_NUMBER = r"^-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]?\d{1,2})?$"  # 007 is a name
# About a tenth apart, with every whole number up to 16 and every half up to 8.
_STEPS = (10, 11, 12, 13, 14, 15, 16, 18, 20, 22, 25, 27, 30, 32, 35, 37, 40, 45, 50, 55, 60, 65)
_STEPS_BY_GRID = ((*_STEPS, 70, 75, 80, 90), (10, 20, 50), (10,))


def _edges(steps: tuple[int, ...]) -> Float64s:
    above = [float(f"{step}e{power}") for power in range(-10, 17) for step in steps]
    positive = np.array([*above, MAX_MAGNITUDE])
    return np.concatenate([-positive[::-1], [0], positive])


_GRIDS = [_edges(steps) for steps in _STEPS_BY_GRID]


class Holders(NamedTuple):
    """The users behind a column's rows."""

    indptr: Int64s
    of_table: Shares | None = None  # each user's shares of the rows; if None, rows are by user

    def shares(self, cells: np.ndarray, num_cells: int) -> Shares:
        """Returns the users' shares of some cells, given the cell of each row or -1."""
        if self.of_table is None:
            return Shares.of(self.indptr, cells, num_cells)
        return self.of_table.regrouped(cells, num_cells)

    def total(self, is_counted: Bools) -> float:
        """Returns how many rows are marked, as far as that may be told."""
        if not is_counted.any():
            return 0
        return float(self.shares(is_counted.astype(np.int8) - 1, 1).totals()[0])


def measure(
    attribute: Attribute, values: np.ndarray, is_gap: Bools, holders: Holders
) -> Column | None:
    """Returns None if too few users share its values for anything to be told."""
    is_id, kind = attribute.name.lower().endswith("_id"), Kind.TEXT_IDS
    if attribute.words and (parsed := _without_stray_words(attribute, values, holders)):
        attribute, values, is_gap = parsed[0], parsed[1], is_gap | np.isnan(parsed[1])
    if attribute.words:
        shares = holders.shares(np.where(is_gap, -1, values), len(attribute.words))
        totals = shares.totals()
        if not is_id and 0 < np.count_nonzero(totals) <= MOST_WORDS:
            kind, rows = Kind.WORDS, _words(attribute, shares, totals)
        else:
            rows = _ids(shares)
    elif is_id:
        codes, count = _numbered(values, is_gap)
        kind, rows = Kind.WHOLE_IDS, _ids(holders.shares(codes, count))
    else:
        kind = _kind_of_numbers(attribute, values, is_gap, holders)
        rows = _numbers(values, is_gap, holders)
    gaps = two_digits(holders.total(is_gap))
    if not rows and holders.total(is_gap) <= holders.total(~is_gap):
        return None
    return Column(attribute.name, kind, rows, gaps)


def _without_stray_words(
    attribute: Attribute, codes: np.ndarray, holders: Holders
) -> tuple[Attribute, Float64s] | None:
    """Returns text as numbers or Booleans, if it is text only for what under ten users wrote."""
    from movielens_fractal.reading.roles.cell_kinds import MISSING
    from movielens_fractal.reading.values.cells import matches

    words = attribute.arrow_words.fill_null("")
    is_blank = matches(words, MISSING)
    for pattern, stands_for in ((_NUMBER, None), ("(?i)^(true|false)$", "bool")):
        fits = matches(words, pattern)
        is_stray = ~fits & ~is_blank
        if fits.any() and is_stray.any() and not holders.total(is_stray[codes]):
            numbers, texts = np.full(len(words), np.nan), words.filter(fits)
            numbers[fits] = texts.cast("bool" if stands_for else "float64").to_numpy(False)
            return Attribute(attribute.name, "float64", stands_for=stands_for), numbers[codes]
    return None


def _words(attribute: Attribute, shares: Shares, totals: Float64s) -> list[list[object]]:
    rest = shares.regrouped(np.where(totals > 0, -1, 0), 1).totals()[0]
    counts = [(attribute.words[code], totals[code]) for code in np.flatnonzero(totals).tolist()]
    return [[word, two_digits(total)] for word, total in [*counts, (None, rest)] if total]


def _numbered(values: np.ndarray, is_gap: Bools) -> tuple[np.ndarray, int]:
    """Returns a code for each value, or -1 for a gap, and how many codes there are."""
    import pyarrow as pa

    encoded = pa.array(values, mask=is_gap).dictionary_encode()
    return encoded.indices.fill_null(-1).to_numpy(), len(encoded.dictionary)


def _ids(shares: Shares) -> list[list[object]]:
    """Returns how many values have each size, in bins that are joined until ten users have them.

    A value's size decides its bin, so nobody adds more to that than the cap.
    """
    owners = np.flatnonzero(np.diff(shares.indptr))
    if len(owners) < FEWEST_USERS:
        return []
    cap = cap_among(np.maximum.reduceat(shares.amounts, shares.indptr[owners]))
    capped = shares._replace(amounts=np.minimum(shares.amounts, cap))
    sizes = np.bincount(capped.cells, capped.amounts, capped.num_cells).round(6)
    bins = size_bins(sizes)
    by_bin = capped.regrouped(bins, int(bins.max()) + 1)
    users = np.repeat(np.arange(len(shares.indptr) - 1), np.diff(by_bin.indptr))
    rows, row, crowd = np.empty(by_bin.num_cells, int), 0, np.empty(0, int)
    for size_bin in range(by_bin.num_cells)[::-1]:
        rows[size_bin] = row
        crowd = np.union1d(crowd, users[by_bin.cells == size_bin][:FEWEST_USERS])
        if len(crowd) >= FEWEST_USERS:
            row, crowd = row + 1, crowd[:0]
    of_one = capped._replace(amounts=capped.amounts / np.maximum(sizes, 1e-6)[capped.cells])
    counts = of_one.regrouped(rows[bins], row + 1).totals()
    totals = by_bin.regrouped(rows, row + 1).totals()
    return [
        two_digits([max(round(count), 1), max(total / count, 1)])
        for count, total in zip(counts, totals, strict=True)
        if count
    ]


def _kind_of_numbers(
    attribute: Attribute, values: np.ndarray, is_gap: Bools, holders: Holders
) -> Kind:
    """The type of a column is not asked, since one person's value can change that."""
    if "bool" in (attribute.dtype, attribute.stands_for):
        return Kind.BOOLEANS
    has_fractions = values.dtype.kind == "f" and holders.total(
        (np.floor(values) != values) & ~is_gap
    )
    return Kind.NUMBERS if has_fractions else Kind.WHOLE_NUMBERS


def _numbers(values: np.ndarray, is_gap: Bools, holders: Holders) -> list[list[object]]:
    """Returns totals by range. An edge that enough users have, such as 0 or 100, stands apart."""
    edges = _GRIDS[0]
    shares = holders.shares(np.where(is_gap, -1, _finest_cells(values)), 2 * len(edges))
    cells = np.arange(shares.num_cells)
    is_exact = (cells % 2 == 0) & (shares.crowds() >= FEWEST_USERS)
    ranges = [np.searchsorted(grid, edges[cells // 2], side="right") - 1 for grid in _GRIDS]
    narrowest = shares.narrowest(np.where(is_exact, cells, 2 * x + 1) for x in ranges)
    if narrowest is None:
        return []
    grid, totals = _GRIDS[narrowest[0]], narrowest[1]
    rows = []
    for cell in np.flatnonzero(totals):
        bounds = grid[cell // 2 : cell // 2 + 2] if cell % 2 else edges[[cell // 2] * 2]
        rows.append(two_digits([*bounds, totals[cell]]))
    return sorted(rows)


def _finest_cells(values: np.ndarray) -> np.ndarray:
    """Returns 2k for a value on edge k, 2k + 1 for one up to the next, and -1 beyond the ends."""
    edges = _GRIDS[0].astype(np.float32 if values.dtype == np.float32 else np.float64)
    places = np.searchsorted(edges, values, side="right") - 1
    cells = 2 * places + (edges[places] != values)
    return np.where((places < 0) | (cells == 2 * len(edges) - 1), -1, cells)
