"""How histories of different lengths are laid out in a batch: padded, spread or jagged.

An array of the histories of some steps is first flat. Row k's events are the `sizes[k]` before
`ends[k]`, and all between those and the row before is padding. Each value is written once.
"""

import math
from typing import Any

import numpy as np

from movielens_fractal.batches.batches import Jagged
from movielens_fractal.batches.steps import Steps
from movielens_fractal.batches.style import Style
from movielens_fractal.expansion.listing.rows import Draft
from movielens_fractal.foundations.arrays import Arrays, Bools, Bytes, Float32s, Int32s, Int64s
from movielens_fractal.foundations.buffers import Buffers
from movielens_fractal.foundations.cells import Cells
from movielens_fractal.foundations.compiler import allocating, inline, kernel
from movielens_fractal.foundations.randomness import absorb
from movielens_fractal.foundations.schema import TIMESTAMP, Attribute, Carried


class Frame:
    """Writes the histories of the real rows of some steps, as it is made."""

    def __init__(
        self, style: Style, steps: Steps, buffers: Buffers, users: Int64s, draft: Draft
    ) -> None:
        self._style, self._steps, self._buffers = style, steps, buffers
        self._is_jagged = style.layout == "jagged"
        if self._is_jagged:
            steps.check_room(style.row_bytes(int(draft.indptr[-1]) / math.prod(steps.shape)))
        elif draft.stretches is None:
            draft = style.train.written(users, draft, style.carried).as_draft()
        stretches, length = (None, 0) if self._is_jagged else (draft.stretches, style.length)
        user_ids, counts = np.empty(steps.shape, style.dtype), np.array(steps.counts)
        lengths, self._ends, bounds = _place(
            users, draft.indptr, stretches, counts, length, user_ids
        )
        steps.pad(user_ids, style.train.shape.num_users)
        self._sizes, self._bounds = lengths.reshape(-1), bounds.tolist()
        self._items, columns = self._written(draft)

        self.features: dict[str, Any] = {"user_id": user_ids, "item_ids": self._shaped(self._items)}
        self.features |= {x.in_histories: self._shaped(columns[x]) for x in style.columns.history}
        for name, values in self.looked_up(style.columns.users, user_ids).items():
            steps.pad(values)
            self.features[name] = values
        if self._is_jagged:
            self.features["lengths"] = lengths
        else:
            self.features["mask"] = self._shaped(self._padded([self._items, *columns.values()]))
            self._spread(self._items)

    def _written(self, draft: Draft) -> tuple[np.ndarray, Carried]:
        """Returns the items and the columns of the histories, with anything in their padding."""
        style = self._style
        items, columns = self._empty(style.dtype), {x: self._empty(x.dtype) for x in style.carried}
        draft.write(items, columns)
        columns[TIMESTAMP] = style.times(columns[TIMESTAMP])
        lists = {x: cells for x, cells in style.columns.items.items() if x not in columns}
        if lists and not self._is_jagged:
            self._padded([items])
        by_name = self.looked_up(lists, items)
        return items, columns | {x: by_name[x.name] for x in lists}

    def looked_up(self, table: dict[Attribute, Cells], ids: np.ndarray) -> Arrays:
        """Returns some columns of one table by name, for an array of its items or users."""
        if not table:
            return {}
        rows = self._style.plan.table_rows(next(iter(table)).of, ids)
        arrays = {x.name: self._buffers.empty(ids.shape + x.shape, x.dtype) for x in table}
        for cells, out in zip(table.values(), arrays.values(), strict=True):
            cells.write(rows, out)
        return arrays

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

    def _empty(self, dtype: Any) -> np.ndarray:
        return self._buffers.empty((self._bounds[-1],), dtype)

    def _shaped(self, flat: np.ndarray) -> Any:
        if self._is_jagged:
            return Jagged(flat, self._bounds)
        return flat.reshape(*self._steps.shape, self._style.length, *flat.shape[1:])

    def _padded(self, arrays: list[np.ndarray]) -> Bools:
        """Clears the padding of some flat arrays, and returns the mask."""
        mask = self._empty(bool)
        _pad(self._sizes, tuple(x.reshape(-1).view(np.uint8) for x in arrays), mask)
        return mask

    def _spread(self, items: np.ndarray) -> None:
        if self._style.layout == "spread":
            positions, rows = self._steps.positions.reshape(-1), items.reshape(len(self._sizes), -1)
            _spread(self._sizes, positions, self._style.train.shape.num_items, rows)


@allocating
def _place(
    users: Int64s,
    indptr: Int64s,
    stretches: Int32s | None,
    counts: Int64s,
    length: int,
    user_ids: np.ndarray,
) -> tuple[Int32s, Int64s, Int64s]:
    """Gives each user a row of `user_ids`, [steps, rows], in which `counts` of each step are real.

    Returns the rows' sizes, their ends, and the bounds of the steps. With a `length`, each row
    takes so much room, and its user's stretches are moved to the end of that.
    """
    size = user_ids.shape[1]
    sizes, ends = np.empty((len(counts), size), np.int32), np.empty(len(counts) * size, np.int64)
    bounds = np.empty(len(counts) + 1, np.int64)
    bounds[0] = user = end = k = 0
    for step in range(len(counts)):
        for row in range(size):
            events = indptr[user + 1] - indptr[user] if row < counts[step] else 0
            end += length or events
            sizes[step, row], ends[step * size + row] = events, end
            if row < counts[step]:
                user_ids[step, row], user = users[user], user + 1
                if stretches is not None:
                    k = _move(stretches, k, indptr[user], end - indptr[user])
        bounds[step + 1] = end
    return sizes, ends, bounds


@inline
def _move(stretches: Int32s, k: int, before: int, distance: int) -> int:
    """Moves the stretches from k on that go before a place, and returns the first that does not."""
    while k < len(stretches) and (stretches[k, 0] < before or not stretches[k, 2]):
        stretches[k, 0] += distance
        k += 1
    return k


@kernel
def _pad(sizes: Int32s, arrays: tuple[Bytes, ...], mask: Bools) -> None:
    length = len(mask) // len(sizes)
    for array in arrays:
        each = len(array) // len(mask)
        for k in range(len(sizes)):
            array[k * length * each :][: (length - sizes[k]) * each] = 0
    for k in range(len(sizes)):
        row = mask[k * length :][:length]
        row[: length - sizes[k]], row[length - sizes[k] :] = False, True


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
