"""`Cells`: a column of a table of items or users."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from movielens_fractal.foundations import parallel
from movielens_fractal.foundations.arrays import Int32s, Int64s, read_only
from movielens_fractal.foundations.compiler import kernel

_VALUES_AT_ONCE = 1 << 20


class Cells(NamedTuple):
    """It has a value, or a list of values, for each of the source's items or users."""

    values: np.ndarray  # one for each row; or the lists, end to end
    sizes: Int32s  # of lists; -1 where there is none, or no value
    starts: Int64s | None = None  # of each list in `values`

    @classmethod
    def of_lists(cls, values: np.ndarray, sizes: Int32s) -> "Cells":
        lengths = np.maximum(sizes, 0)
        return cls(values, sizes, read_only(np.cumsum(lengths, dtype=np.int64) - lengths))

    def lengths(self) -> "Cells":
        """Returns the column of its lists' lengths, with 0 where there is no list."""
        return Cells(np.maximum(self.sizes, 0), self.sizes)

    def of_rows(self, rows: np.ndarray) -> tuple[np.ndarray, Int32s | None]:
        """Returns the values of some rows. Lists come end to end, with their lengths."""
        if self.starts is None:
            return self.values[rows], None
        lengths = np.maximum(self.sizes[rows], 0)
        shifts = self.starts[rows] - (np.cumsum(lengths, dtype=np.int64) - lengths)
        return self.values[np.repeat(shifts, lengths) + np.arange(lengths.sum())], lengths

    def write(self, rows: np.ndarray, out: np.ndarray) -> None:
        """Writes the cells of an array of rows. Lists are padded with 0, along one more axis."""
        if self.starts is None:
            self.values.take(rows, out=out, mode="clip")  # which unlike the default needs no copy
        else:
            lists = out.reshape(rows.size, out.shape[-1])
            _pad(self.values, self.starts, self.sizes, rows.reshape(-1).astype(np.int32), lists)

    def padded(self, width: int) -> Iterator[np.ndarray]:
        """Yields all its lists, padded to a width, a few rows at a time."""
        for span in parallel.spans(0, len(self.sizes), max(_VALUES_AT_ONCE // width, 1)):
            out = np.empty((span[1] - span[0], width), self.values.dtype)
            self.write(np.arange(*span), out)
            yield out


@kernel
def _pad(values: np.ndarray, starts: Int64s, sizes: Int32s, rows: Int32s, out: np.ndarray) -> None:
    for k in range(len(rows)):
        cell, target = values[starts[rows[k]] :][: max(sizes[rows[k]], 0)], out[k]
        for t in range(len(cell)):
            target[t] = cell[t]
        target[len(cell) :] = 0
