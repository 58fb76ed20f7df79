"""Telling a time of day from a time, where another column counts the days."""

import re

import numpy as np

from movielens_fractal.reading.roles import by_name, cell_kinds, decide, remedies
from movielens_fractal.reading.roles.time_column import Candidate
from movielens_fractal.reading.table import Sample, Table

_DIGITS_OF_CLOCK = re.compile(r"\d|(2[0-3]|[01]?\d)?([0-5]\d){1,2}")
_DAY = 86_400


def check_is_no_clock(table: Table, positions: remedies.Positions, time: Candidate) -> None:
    """Refuses a time of day, in digits such as 1905 or as a count of seconds or other parts."""
    at_time = time.positions[0]
    days = [
        at
        for at, name in enumerate(table.names or ())
        if at not in (*positions.values(), *time.positions)
        and by_name.suggests_days(name)
        and cell_kinds.mostly(lambda x: cell_kinds.number(x) % 1 == 0, table.sample[at])
    ]
    cells = cell_kinds.present(table.sample[at_time])
    if not days or not cells or not cell_kinds.mostly(_is_within_a_day, cells):
        return
    has_digits = all(map(_DIGITS_OF_CLOCK.fullmatch, cells)) and max(map(len, cells)) > 2
    sample = table.throughout()
    for at in days:
        name = decide.name_of(table, at)
        is_day = (by_name.calendar_part(name) or ("", ""))[1] == "day"
        if (has_digits and is_day) or _starts_anew(sample, positions["user"], at, at_time):
            doubt = (
                f"{time.name} may be a time of day, and {name} the day. To keep both, save them as "
                "one number"
            )
            remedies.refuse(table, doubt, [positions | {"timestamp": x} for x in (at, at_time)])


def _is_within_a_day(cell: str) -> bool:
    """Tells a number that may count the parts of a day, down to its nanoseconds."""
    return 0 <= cell_kinds.number(cell) <= _DAY * 1e9 and not cell_kinds.is_moment(cell)


def _starts_anew(sample: Sample, user: int, day: int, time: int) -> bool:
    """Tells a time that is no guide to the day, and would put some user's days out of order."""
    if len({len(sample[at]) for at in (user, day, time)}) > 1:  # some hold lists
        return False
    days, times = (np.array([*map(cell_kinds.number, sample[at])]) for at in (day, time))
    users, most = np.unique(sample[user], return_inverse=True)[1], np.nanmax(times, initial=0)
    if not any(most <= _DAY * x and (x == 1 or most > _DAY * x / 3) for x in (1, 1e3, 1e6, 1e9)):
        return False
    steps = np.diff(days[np.lexsort((days, times))])
    order = np.lexsort((days, times, users))
    goes_back = (np.diff(days[order]) < 0) & (np.diff(users[order]) == 0)
    return bool(goes_back.any() and 3 * (steps < 0).sum() > (steps > 0).sum())
