"""What reading takes and gives: its options, the rows, and an account of how they were read."""

import contextlib
import dataclasses
import decimal
import enum
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from movielens_fractal.config.columns import ColumnRoles
from movielens_fractal.config.table_columns import TableColumns
from movielens_fractal.errors import Error, printable
from movielens_fractal.foundations.arrays import Int32s
from movielens_fractal.foundations.schema import Carried

if TYPE_CHECKING:  # Arrow is slow to import, and a warm start skips it
    from movielens_fractal.reading.table import Column

DECIMAL = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?$"


class Faults(enum.IntEnum):
    """The faults of reading that an old recipe may rest on. Each has those above it too."""

    NONE = 0
    OF_FORMAT_4 = 1  # in tables, carried numbers, escaped quotes, mixed units, and 7.00 beside 7
    OF_FORMAT_3 = 2  # the padding of lists, marks of clicks, and 7.0 beside 7


class Key(NamedTuple):
    """What tells the header of a table of items or users: the plain names that its ids may have."""

    role: str
    sure: frozenset[str]
    possible: frozenset[str] = frozenset()  # words that a title or a row might hold too
    position: int | None = None  # of the ids, if the user has given it


class IdColumn(NamedTuple):
    """The column of a log that holds its users, or its items."""

    name: str | None  # None where there is no header
    others: tuple[str, ...] = ()  # the names of the log's columns that hold something else


class ReadOptions(NamedTuple):
    """How to read a file. All but the last two are fields of `Config`."""

    columns: ColumnRoles | None = None
    date_format: str | None = None
    encoding: str | None = None
    drop_missing: bool = False
    quotes: bool | None = None
    ordered: bool = False
    carry: tuple[str, ...] | None = None
    item_columns: TableColumns | None = None
    user_columns: TableColumns | None = None
    misread: Faults = Faults.NONE
    key: Key | None = None  # only for a table of items or users


class Ids(NamedTuple):
    """A column of ids. Row t names `names[codes[t]]`, and `names` is in ascending order."""

    codes: Int32s
    names: np.ndarray


def ascending(names: set[str]) -> list[str]:
    """Returns ids in order: as numbers where all are numbers, otherwise as text."""
    ordered = sorted(names)
    if all(re.match(DECIMAL, name, re.ASCII) for name in ordered):
        ordered.sort(key=decimal.Decimal)
    return ordered


@dataclasses.dataclass
class Reading:
    """How a source was read.

    Attributes:
        rows: How many rows of data there were.
        columns: The column that was read for each role.
        dropped: How many rows, repeats and users were left out, by reason.
        notes: Each thing that was assumed.
        time_unit: With `with_timestamps`, what the timestamps count.
    """

    rows: int = 0
    columns: dict[str, str] = dataclasses.field(default_factory=dict)
    dropped: dict[str, int] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    time_unit: str | None = None

    def roles(self) -> str:
        return ", ".join(f"{role} from {column}" for role, column in self.columns.items())

    @contextlib.contextmanager
    def showing_guess(self, given: ColumnRoles | None) -> Iterator[None]:
        """Adds to an error the columns that were read, unless the user has named them all."""
        try:
            yield
        except Error as error:
            named = {role.removesuffix("s") for role, _ in given or ()}
            if self.columns.keys() - named and not hasattr(error, "options"):  # a doubt shows it
                error.args = (
                    f"{error} (The columns were taken to be: {printable(self.roles())}.)",
                )
            raise

    def to_json(self) -> dict[str, Any]:
        return {name: x for name, x in dataclasses.asdict(self).items() if x is not None}


class Events(NamedTuple):
    """The rows of a source, in any order and with any repeats."""

    users: Ids
    items: Ids
    carried: Carried  # its times are any numbers so far
    reading: Reading
    time_unit: str | None = None  # "s", "ms", "us" or "ns" for dates; None for plain numbers
    roles: ColumnRoles | None = None  # the `columns` by which to read another split of it
    cells: "dict[str, Column] | None" = None  # of `carry`; all the splits decide their type
