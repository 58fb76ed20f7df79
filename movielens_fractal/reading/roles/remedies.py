"""The `columns=` option that gives a reading, for notes and refusals."""

from collections.abc import Sequence
from typing import NoReturn

from movielens_fractal.errors import Error
from movielens_fractal.reading.table import Table

Positions = dict[str, int]  # the column of each role

SAY_WHICH = (
    "Say which is which with columns=, as in 'user,item,-,timestamp' or 'user=NAME,item=NAME'"
)


def option(table: Table, positions: Positions) -> str:
    """Returns the `columns=` that gives these roles."""
    header = table.names
    if header and all(
        header.count(header[at]) == 1 and header[at].isidentifier() for at in positions.values()
    ):
        return "columns='{}'".format(",".join(f"{x}={header[at]}" for x, at in positions.items()))
    roles = {at: role for role, at in positions.items()}
    return "columns='{}'".format(",".join(roles.get(at, "-") for at in range(max(roles) + 1)))


def refuse(table: Table, doubt: str, readings: Sequence[Positions]) -> NoReturn:
    options = " or ".join(option(table, positions) for positions in readings)
    raise Error(f"{table.label}: {doubt}. Pass {options}.")
