"""An outline: a few kilobytes of totals about a log, from which another log can be invented.

This package holds the types and the checks of its JSON form. `source/outlines/` does the work.
"""

import dataclasses
import enum
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

FORMAT_KEY, FORMAT = "outline_format", 1
MAX_BYTES = 1 << 20
MAX_EVENTS = 250_000_000  # no source is larger, though rounding may add a twentieth
MAX_DAYS = 40_000  # that have a total, so that their seconds fit in 32 bits
MAX_COLUMNS = 500  # in each of the three lists
MAX_MAGNITUDE = 1e18  # of a column's numbers
DAY_WIDTHS = (1, *(7 << doubling for doubling in range(10)))
HOUR_WIDTHS = (1, 2, 3, 4, 6, 12, 24)

USER_FIELDS = ("count", "items", "repeats", "sessions", "life")
ITEM_FIELDS = ("count", "users", "repeats", "life")
LISTS = {"columns": "event", "item_table": "item", "user_table": "user"}  # and what each describes


class Kind(enum.Enum):
    """What a column holds, as the file spells it."""

    NUMBERS = "numbers"
    WHOLE_NUMBERS = "whole numbers"
    BOOLEANS = "booleans"
    WORDS = "words"
    TEXT_IDS = "text ids"
    WHOLE_IDS = "whole ids"

    @property
    def fields(self) -> tuple[str, ...]:
        """What a row of such a column has."""
        if self in (Kind.TEXT_IDS, Kind.WHOLE_IDS):
            return "count", "size"
        return ("word", "total") if self is Kind.WORDS else ("from", "to", "total")


class Column(NamedTuple):
    name: str
    kind: Kind
    rows: list[list[Any]]  # each has `kind.fields`; the word None stands for all that are not shown
    gaps: float


class Traffic(NamedTuple):
    """Totals of events. A list that is shorter than its week or its day has wider cells."""

    width: int  # the days in each total
    first_days: np.ndarray  # of each total, since 1970, in ascending order
    totals: np.ndarray
    weekdays: np.ndarray  # from Monday
    hours: np.ndarray

    def calendar(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns each day that a total covers, and its weight."""
        days = np.add.outer(self.first_days, np.arange(self.width)).reshape(-1)
        weights = np.repeat(self.totals, self.width)
        if self.width > 1:
            weights = weights * self.weekdays[(days + 3) % len(self.weekdays)]
        return days, weights


@dataclasses.dataclass(frozen=True, repr=False)
class Outline:
    """A checked outline. Two are equal if their JSON is.

    A *life* is the share of all traffic that passes while a user, or an item, is active.
    """

    text: str
    users: np.ndarray = dataclasses.field(compare=False)  # rows of `USER_FIELDS`
    items: np.ndarray = dataclasses.field(compare=False)  # rows of `ITEM_FIELDS`
    rare_items: tuple[int, int] = dataclasses.field(compare=False)  # of one user, and of two
    traffic: Traffic = dataclasses.field(compare=False)
    columns: dict[str, list[Column]] = dataclasses.field(compare=False)  # by what they describe

    def __repr__(self) -> str:
        return f"<Outline: {self.num_users:,} users, {self.num_items:,} items>"

    def to_json(self) -> dict[str, Any]:
        return dict(json.loads(self.text))

    @property
    def num_users(self) -> int:
        return total(self.users[:, 0])

    @property
    def num_items(self) -> int:
        return total(self.items[:, 0])

    @property
    def num_pairs(self) -> int:
        """The distinct pairs of a user and an item, as the users' rows have them."""
        return total(self.users[:, 0] * self.users[:, 1])

    @property
    def num_events(self) -> int:
        return self.num_pairs + total(self.users[:, 0] * self.users[:, 2])


def total(values: np.ndarray) -> int:
    """Adds in order, which unlike `np.sum` every machine does alike, and rounds."""
    return round(np.cumsum(values)[-1]) if len(values) else 0


def is_outline(source: Any) -> bool:
    """Tells an outline, checked or as JSON, from any other source."""
    if isinstance(source, Mapping):
        return FORMAT_KEY in source or {"users", "items", "traffic"} <= source.keys()
    return isinstance(source, Outline)
