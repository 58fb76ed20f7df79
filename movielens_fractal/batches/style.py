"""The arguments that all batches of histories share, and the memory that they lead to."""

import math
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from movielens_fractal.batches.columns import Choice
from movielens_fractal.epochs.schedule import Schedule, Shard
from movielens_fractal.errors import Error, check_choice, check_int, check_product
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import host, storage
from movielens_fractal.foundations.arrays import Int64s
from movielens_fractal.foundations.schema import Attribute

LAYOUTS = ("padded", "spread", "jagged")
TIMES = ("source", "seconds")
_WORK_BYTES = 96  # of a row: its user, its place in the source, and so on
_BATCHES_HELD = 3  # by a loop, at the least: its own, and two that are on their way


class Style:
    """The arguments, once they are checked."""

    def __init__(
        self,
        plan: Plan,
        batch_size: int,
        length: int,
        shard: tuple[int, int],
        layout: str,
        times: str,
        columns: Choice | None = None,
        candidates: int = 0,
    ) -> None:
        """`candidates` is how many items of its own a row has, each with a label."""
        self.plan, self.columns = plan, columns or Choice.of(plan)
        self.train, self.dtype = plan.splits["train"], plan.shape.dtype
        plan.check_timed("a batch of sequences")
        check_choice("layout", layout, LAYOUTS)
        check_choice("times", times, TIMES)
        self.layout, self.shard = layout, Shard.of(shard)
        self.batch_size = self.shard.checked("batch_size", batch_size)
        self.length = check_int("length", length, 1)
        if layout == "jagged":  # a row takes only the room of its events
            check_product(2**31 - 1, {"batch_size": self.batch_size, "length": self.length})
        else:
            self.shard.check_width("batch_size", self.batch_size, "length", self.length)
        # A split writes a history's columns, but lists and their lengths are looked up by item.
        stored = {x for x in plan.attributes.values() if x.width is None}
        self.carried = tuple(x for x in self.columns.history if x in stored)
        self._seconds = _in_seconds(plan) if times == "seconds" else None
        self.int64s = ("ids",) if self._seconds else ("ids", "timestamps")

        self._candidates, labelled = candidates, self.dtype.itemsize + 4
        of_items, of_user = _bytes_of(self.columns.items), _bytes_of(self.columns.users)
        work = _WORK_BYTES + 12 * self.train.history_cost
        self._fixed_bytes = work + of_user + candidates * (labelled + of_items)
        # A position has its item, its columns, its mask, and with no candidates, its next item.
        self._position_bytes = self.dtype.itemsize + _bytes_of(self.columns.history)
        self._position_bytes += (0 if layout == "jagged" else 1) + (0 if candidates else labelled)

    def schedule(self, rows: int) -> Schedule:
        return Schedule(rows, self.batch_size, self.shard)

    def times(self, timestamps: Int64s) -> np.ndarray:
        if self._seconds is None:
            return timestamps
        first, ticks = self._seconds
        return ((timestamps - first) * ticks.denominator // ticks.numerator).astype(np.int32)

    def row_bytes(self, events: float) -> int:
        """Returns what a row holds while it is made. Its `events` count only if it is jagged."""
        positions = events if self.layout == "jagged" else self.length
        return math.ceil(self._fixed_bytes + positions * self._position_bytes)

    def check_room(self, events: float) -> None:
        """Raises if a column of lists makes batches too large for this host."""
        positions = events if self.layout == "jagged" else self.length
        counts = dict.fromkeys(self.columns.items, positions + self._candidates)
        for column, count in (counts | dict.fromkeys(self.columns.users, 1)).items():
            size = self.batch_size // self.shard.parts * count * _bytes_of([column])
            if column.width and _BATCHES_HELD * size > host.memory():
                raise Error(
                    f"{column.name} has lists of up to {column.width:,} values, which would take "
                    f"{storage.spelled(size)} of each batch, on a host with "
                    f"{storage.spelled(host.memory())}. Leave it out, with features= in event "
                    f"batches or with {column.of}_columns=, and look it up with "
                    f"{column.of}_features."
                )


def _bytes_of(columns: Iterable[Attribute]) -> int:
    """Returns the bytes of one value of each of some columns."""
    return sum(np.dtype(x.dtype).itemsize * (x.width or 1) for x in columns)


def _in_seconds(plan: Plan) -> tuple[int, Fraction]:
    """Returns what to take from a timestamp, and then to divide it by."""
    (first, last), ticks = plan.time_range, plan.ticks_per_second
    if (last - first) // ticks >= 2**31:
        raise Error(
            f"the timestamps run from {first} to {last}, which is too long for times='seconds'; "
            "leave it out, and with JAX enable x64"
        )
    return first, ticks
