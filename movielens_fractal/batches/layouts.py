"""How histories of different lengths are laid out in a batch: padded, spread or jagged."""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from movielens_fractal.batches.batches import Jagged
from movielens_fractal.batches.columns import Choice
from movielens_fractal.epochs.schedule import Schedule, Shard, padding_ids
from movielens_fractal.errors import Error, check_choice, check_int, check_product
from movielens_fractal.expansion.listing.rows import Draft, Rows
from movielens_fractal.expansion.listing.split import Listing
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations.arrays import Bools, Int64s, aligned
from movielens_fractal.foundations.compiler import kernel
from movielens_fractal.foundations.randomness import absorb
from movielens_fractal.foundations.schema import RATING, TIMESTAMP

LAYOUTS = ("padded", "spread", "jagged")
TIMES = ("source", "seconds")


class Style:
    """The arguments that all batches of histories share, once they are checked."""

    def __init__(
        self,
        plan: Plan,
        batch_size: int,
        length: int,
        shard: tuple[int, int],
        layout: str,
        times: str,
        columns: Choice | None = None,
    ) -> None:
        self.plan, self.columns = plan, columns or Choice.of(plan)
        self.train = train = plan.splits["train"]
        plan.check_timed("a batch of sequences")
        check_choice("layout", layout, LAYOUTS)
        check_choice("times", times, TIMES)
        self.layout, self.shard = layout, Shard.of(shard)
        self.batch_size = self.shard.checked("batch_size", batch_size)
        self.width = self.length = check_int("length", length, 1)
        if layout == "jagged":  # a row takes only the room of its events
            check_product(2**31 - 1, {"batch_size": self.batch_size, "length": self.length})
            self.width = min(self.length, 1 + 2 * train.size // train.shape.num_users)
        else:
            self.shard.check_width("batch_size", self.batch_size, "length", self.length)
        others = (x for x in self.columns.history if x not in (RATING, TIMESTAMP))
        extra_bytes = sum(np.dtype(x.dtype).itemsize * (x.width or 1) for x in others)
        self.width += self.width * extra_bytes // 16  # about the bytes of a plain event
        self._seconds = _in_seconds(plan) if times == "seconds" else None
        self.int64s = ("ids",) if self._seconds else ("ids", "timestamps")

    def rows(self, split: Listing, users: Int64s, draft: Draft) -> Rows:
        return split.written(users, draft, self.columns.history)

    def schedule(self, rows: int) -> Schedule:
        return Schedule(rows, self.batch_size, self.shard)

    def times(self, timestamps: Int64s) -> np.ndarray:
        if self._seconds is None:
            return timestamps
        first, ticks = self._seconds
        return ((timestamps - first) * ticks.denominator // ticks.numerator).astype(np.int32)


def _in_seconds(plan: Plan) -> tuple[int, Fraction]:
    """Returns what to take from a timestamp, and then to divide it by."""
    (first, last), ticks = plan.time_range, plan.ticks_per_second
    if (last - first) // ticks >= 2**31:
        raise Error(
            f"the timestamps run from {first} to {last}, which is too long for times='seconds'; "
            "leave it out, and with JAX enable x64"
        )
    return first, ticks


class Frame:
    """The rows of some steps. Its methods take values for the real rows, and add the padding."""

    def __init__(self, style: Style, schedule: Schedule, firsts: Int64s) -> None:
        self._style, self._schedule, self._firsts = style, schedule, firsts
        self.positions = firsts[:, None] + np.arange(schedule.size)  # in their epochs
        self.real: Bools = self.positions < schedule.rows

    def each_row(self, values: np.ndarray, bound: int | None = None) -> np.ndarray:
        """Returns [steps, rows]. The padding is 0, or for ids under a bound, spread over them."""
        shape = *self.real.shape, *values.shape[1:]
        if self.real.all():
            return values.reshape(shape)
        padded = np.zeros(shape, values.dtype)
        padded[self.real] = values
        if bound is not None:
            spread = [padding_ids(self._schedule, first, bound) for first in self._firsts]
            padded[~self.real] = np.concatenate(spread)
        return padded

    def features(self, rows: Rows) -> dict[str, Any]:
        style, shape, sizes = self._style, self._style.train.shape, self.each_row(rows.sizes)
        carried = rows.carried | {TIMESTAMP: style.times(rows.carried[TIMESTAMP])}
        features = {
            "user_id": self.each_row(rows.users.astype(shape.dtype), shape.num_users),
            "item_ids": self.each_event(rows, rows.items, are_items=True),
            **{x.in_histories: self.each_event(rows, values) for x, values in carried.items()},
        }
        for attribute, values in style.columns.users.items():
            features[attribute.name] = self.each_row(
                values[style.plan.table_rows("user", rows.users)]
            )
        if style.layout == "jagged":
            return features | {"lengths": sizes.astype(np.int32)}
        return features | {"mask": self.each_event(rows, np.ones(len(rows.items), bool))}

    def each_event(self, rows: Rows, values: np.ndarray, are_items: bool = False) -> Any:
        """Lays out a value for each event of `rows`."""
        style, sizes = self._style, self.each_row(rows.sizes)
        if style.layout == "jagged":
            return Jagged(values, np.append(0, np.cumsum(sizes.sum(axis=1))))
        padded = aligned((*sizes.shape, style.length, *values.shape[1:]), values.dtype)
        each = math.prod(values.shape[1:])
        _pad(sizes.reshape(-1) * each, values.reshape(-1), padded.reshape(sizes.size, -1))
        if are_items and style.layout == "spread":
            rows_of, bound = padded.reshape(-1, style.length), style.train.shape.num_items
            _spread(sizes.reshape(-1), self.positions.reshape(-1), bound, rows_of)
        return padded

    def unused_items(self) -> np.ndarray:
        """Returns an item for each row, for a target that has no weight."""
        shape = self._style.train.shape
        if self._style.layout == "spread":
            return (self.positions % shape.num_items).astype(shape.dtype)
        return np.zeros(self.positions.shape, shape.dtype)


@kernel
def _pad(sizes: Int64s, values: np.ndarray, out: np.ndarray) -> None:
    """Writes each row's values at its end, and zeros before them."""
    at = 0
    for k in range(len(out)):
        row, gap = values[at : at + sizes[k]], out.shape[1] - sizes[k]
        at += sizes[k]
        head, tail = out[k][:gap], out[k][gap:]
        for t in range(len(head)):
            head[t] = 0
        for t in range(len(row)):
            tail[t] = row[t]


@kernel
def _spread(sizes: Int64s, positions: Int64s, bound: int, out: np.ndarray) -> None:
    """Gives the padding ids in turn, from a start that depends on the row's position alone."""
    for k in range(len(out)):
        item = int(np.int64(absorb(positions[k] >> 32, positions[k])) % bound)
        for t in range(out.shape[1] - sizes[k]):
            out[k, t], item = item, item + 1 if item + 1 < bound else 0
