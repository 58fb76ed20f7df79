"""What each format gives: a look at every column, and a way to load the few that are needed."""

import bisect
import enum
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn

import numpy as np
import pyarrow as pa

from movielens_fractal.errors import Error
from movielens_fractal.foundations.arrays import Bools

SAMPLE_ROWS, FIRST_ROWS, RUN_ROWS = 1000, 200, 50
TABLE_LABEL = "the table"  # of one in memory

Where = Callable[[int], str]  # names the place of a row, for a message
Sample = Sequence[Sequence[str]]  # some cells of each column, as text


class Commas(enum.Flag):
    """What the rest of a text file tells of a comma between digits."""

    UNKNOWN = 0
    DIVIDE = enum.auto()  # they divide the fields of a table, which may have lists
    SPARED = enum.auto()  # semicolons divide its fields, as where commas mark decimals
    DECIMAL = enum.auto()  # some column has numbers such as 2,5


class Column(NamedTuple):
    values: pa.ChunkedArray
    where: Where
    is_typed: bool = False  # whether its format has types, so that text is meant as text
    commas: Commas = Commas.UNKNOWN

    def refuse(self, bad: Bools, problem: str) -> NoReturn:
        """Raises for the first bad row. `problem` may hold {} for its value."""
        row = int(np.argmax(bad))
        shown = repr(self.values[row].as_py())[:60]
        raise Error(f"{self.where(row)}: {problem.replace('{}', shown)}")

    def check(self, bad: Bools, problem: str) -> None:
        if bad.any():
            self.refuse(bad, problem)

    def select(self, kept: Bools) -> "Column":
        if kept.all():
            return self
        values = self.values.filter(kept)
        return self._replace(values=values, where=lambda row: self.where(np.flatnonzero(kept)[row]))


class Table(NamedTuple):
    label: str
    names: Sequence[str] | None  # None where there is no header
    sample: Sample  # of the first rows
    # From the positions of columns whose values repeat, and of others, to all those columns.
    load: Callable[[Sequence[int], Sequence[int]], dict[int, Column]]
    throughout: Callable[[], Sample]  # a sample of all the rows, which takes a pass over them
    paths: Sequence[str] | None = None  # the names again, but videos.title for a field of records


def spread(size: int) -> list[int]:
    """Returns the rows of a sample: the first ones, and runs from there to the end.

    A run shows what repeats within a user's rows, which single rows would not.
    """
    if size <= SAMPLE_ROWS:
        return list(range(size))
    starts = np.linspace(FIRST_ROWS, size - RUN_ROWS, (SAMPLE_ROWS - FIRST_ROWS) // RUN_ROWS)
    return [*range(FIRST_ROWS), *(int(x) + k for x in starts for k in range(RUN_ROWS))]


def concatenated(pieces: Sequence[Column]) -> Column:
    """Puts columns end to end. If their types differ, numbers are widened, or all becomes text."""
    starts = [0, *itertools.accumulate(len(piece.values) for piece in pieces)]
    places, values = [piece.where for piece in pieces], [piece.values for piece in pieces]

    def where(row: int) -> str:
        k = min(bisect.bisect_right(starts, row), len(places)) - 1
        return places[k](row - starts[k])

    tables = [pa.table([x], [""]) for x in values]
    try:
        exact = len({pa.types.is_floating(x.type) for x in values}) == 1
        whole = pa.concat_tables(tables, promote_options="permissive" if exact else "default")
        is_typed = all(piece.is_typed for piece in pieces)
        return Column(whole.column(0), where, is_typed, pieces[0].commas)
    except pa.ArrowException:
        if not any(pa.types.is_nested(x.type) for x in values):
            whole = pa.concat_tables(pa.table([x.cast(pa.string())], [""]) for x in values)
            return Column(whole.column(0), where)
    kind = next(x.type for x in values if pa.types.is_nested(x.type))
    for piece in pieces:
        if piece.values.type != kind and piece.values.null_count < len(piece.values):
            raise Error(f"{piece.where(0)}: a column holds {piece.values.type}, elsewhere {kind}")
    chunks = (x.chunks if x.type == kind else [pa.nulls(len(x), kind)] for x in values)
    return Column(pa.chunked_array(itertools.chain(*chunks), kind), where, is_typed=True)
