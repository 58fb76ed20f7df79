"""The `columns=` option that gives a reading, for notes and refusals."""

from collections.abc import Sequence
from typing import NoReturn

from movielens_fractal.config.columns import in_order
from movielens_fractal.errors import Error
from movielens_fractal.reading.table import Table

Positions = dict[str, int]  # the column of each role

SAY_WHICH = (
    "Say which is which with columns=, as in 'user,item,-,timestamp' or 'user=NAME,item=NAME'"
)


class Doubt(Error):
    """A refusal that knows the options which settle it, the likeliest first."""

    def __init__(self, message: str, options: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.options = options


def option(table: Table, positions: Positions) -> str:
    """Returns the `columns=` that gives these roles."""
    header = table.names
    if header and all(
        header.count(header[at]) == 1 and header[at].isidentifier() for at in positions.values()
    ):
        return "columns='{}'".format(",".join(f"{x}={header[at]}" for x, at in positions.items()))
    return by_position(positions)


def by_position(positions: Positions) -> str:
    return f"columns={in_order(positions)!r}"


def refuse(table: Table, doubt: str, readings: Sequence[Positions]) -> NoReturn:
    options = [option(table, positions) for positions in readings]
    other = "" if table.names else " For any other reading, give columns= the roles in their order."
    raise Doubt(f"{table.label}: {doubt}. Pass {' or '.join(options)}.{other}", options)
