"""How histories of different lengths are laid out in a batch: padded, spread or jagged.

An array of the histories of some steps is first flat. Row k's events are the `sizes[k]` before
`ends[k]`, and all between those and the row before is padding. Each value is written once.
"""

import itertools
from typing import Any

import numpy as np

from movielens_fractal.batches.batches import Jagged
from movielens_fractal.batches.steps import Steps
from movielens_fractal.batches.style import Style
from movielens_fractal.expansion.kernels import time_order
from movielens_fractal.expansion.listing.rows import Draft
from movielens_fractal.foundations.arrays import Bools, Bytes, Float32s, Int32s, Int64s
from movielens_fractal.foundations.buffers import Buffers
from movielens_fractal.foundations.cells import Cells
from movielens_fractal.foundations.compiler import kernel
from movielens_fractal.foundations.randomness import absorb
from movielens_fractal.foundations.schema import TIMESTAMP, Attribute


class Frame:
    """Writes the histories of the real rows of some steps, as it is made."""

    def __init__(
        self, style: Style, steps: Steps, buffers: Buffers, users: Int64s, draft: Draft
    ) -> None:
        self._style, self._steps, self._buffers = style, steps, buffers
        self._is_jagged, indptr = style.layout == "jagged", draft.indptr
        lengths = steps.each_row((indptr[1:] - indptr[:-1]).astype(np.int32))
        self._sizes = lengths.reshape(-1)
        if self._is_jagged:
            self._ends = indptr[1:] if steps.is_full else np.cumsum(self._sizes, dtype=np.int64)
            self._bounds = indptr[[0, *itertools.accumulate(steps.counts)]].tolist()
            self._total = self._bounds[-1]
        else:
            self._total = lengths.size * style.length
            self._ends = np.arange(style.length, self._total + 1, style.length)
            draft = self._among_padding(users, draft)
        self._items = self._empty(style.dtype)
        columns = {x: self._empty(x.dtype) for x in style.carried}
        draft.write(self._items, columns)
        columns[TIMESTAMP] = style.times(columns[TIMESTAMP])
        self._clear_padding(self._items)
        for attribute, cells in style.columns.items.items():
            if attribute.width is not None:
                columns[attribute] = self.looked_up(attribute, cells, self._items)

        user_ids = steps.each_row(users.astype(style.dtype), style.train.shape.num_users)
        self.features: dict[str, Any] = {"user_id": user_ids, "item_ids": self._shaped(self._items)}
        self._spread(self._items)
        for attribute in style.columns.history:
            self._clear_padding(columns[attribute])
            self.features[attribute.in_histories] = self._shaped(columns[attribute])
        for attribute, cells in style.columns.users.items():
            self.features[attribute.name] = values = self.looked_up(attribute, cells, user_ids)
            steps.pad(values)
        if self._is_jagged:
            self.features["lengths"] = lengths
        else:
            mask = self._empty(bool)
            _mark_events(self._ends, self._sizes, mask)
            self.features["mask"] = self._shaped(mask)

    def looked_up(self, attribute: Attribute, cells: Cells, ids: np.ndarray) -> np.ndarray:
        """Returns a column of a table, for an array of items or of users."""
        values = self._buffers.empty(ids.shape + attribute.shape, attribute.dtype)
        cells.write(self._style.plan.table_rows(attribute.of, ids), values)
        return values

    def next_items(self) -> tuple[Any, Any]:
        """Returns the item that follows each event of a history, and its weight."""
        following, weights = self._empty(self._style.dtype), self._empty(np.float32)
        unused = self.unused_items().reshape(-1)
        _shift(self._ends, self._sizes, self._items, unused, following, weights)
        self._spread(following)
        return self._shaped(following), self._shaped(weights)

    def unused_items(self) -> np.ndarray:
        """Returns an item for each row, for a target that has no weight."""
        style, steps = self._style, self._steps
        if style.layout == "spread":
            return (steps.positions % style.train.shape.num_items).astype(style.dtype)
        return np.zeros(steps.shape, style.dtype)

    def _among_padding(self, users: Int64s, draft: Draft) -> Draft:
        """Returns a draft that writes each history at the end of its row."""
        if draft.stretches is None:
            draft = self._style.train.written(users, draft, self._style.carried).as_draft()
        assert draft.stretches is not None
        steps = self._steps
        ends = self._ends if steps.is_full else self._ends[steps.real.reshape(-1)]
        time_order.move(draft.stretches, draft.indptr, ends)
        return draft

    def _empty(self, dtype: Any) -> np.ndarray:
        return self._buffers.empty((self._total,), dtype)

    def _shaped(self, flat: np.ndarray) -> Any:
        if self._is_jagged:
            return Jagged(flat, self._bounds)
        return flat.reshape(*self._steps.shape, self._style.length, *flat.shape[1:])

    def _clear_padding(self, flat: np.ndarray) -> None:
        if not self._is_jagged:
            _clear(self._sizes, flat.strides[0], flat.view(np.uint8).reshape(len(self._sizes), -1))

    def _spread(self, items: np.ndarray) -> None:
        if self._style.layout == "spread":
            positions, rows = self._steps.positions.reshape(-1), items.reshape(len(self._sizes), -1)
            _spread(self._sizes, positions, self._style.train.shape.num_items, rows)


@kernel
def _clear(sizes: Int32s, bytes_of_an_event: int, rows: Bytes) -> None:
    for k in range(len(rows)):
        rows[k][: rows.shape[1] - sizes[k] * bytes_of_an_event] = 0


@kernel
def _mark_events(ends: Int64s, sizes: Int32s, mask: Bools) -> None:
    start = 0
    for k in range(len(ends)):
        mask[start : ends[k] - sizes[k]], mask[ends[k] - sizes[k] : ends[k]] = False, True
        start = ends[k]


@kernel
def _shift(
    ends: Int64s,
    sizes: Int32s,
    items: np.ndarray,
    unused: np.ndarray,
    following: np.ndarray,
    weights: Float32s,
) -> None:
    """A history's last event is followed by an unused item, with no weight."""
    start = 0
    for k in range(len(ends)):
        first, end = ends[k] - sizes[k], ends[k]
        following[start:first], weights[start:first] = 0, 0
        later, labels, their_weights = items[first + 1 : end], following[first:], weights[first:]
        for t in range(len(later)):
            labels[t], their_weights[t] = later[t], 1
        if first < end:
            following[end - 1], weights[end - 1] = unused[k], 0
        start = end


@kernel
def _spread(sizes: Int32s, positions: Int64s, bound: int, out: np.ndarray) -> None:
    """Gives the padding ids in turn, from a start that depends on the row's position alone."""
    for k in range(len(out)):
        item = int(np.int64(absorb(positions[k] >> 32, positions[k])) % bound)
        for t in range(out.shape[1] - sizes[k]):
            out[k, t], item = item, item + 1 if item + 1 < bound else 0
