"""Which of the columns that could be a time is the event's. This goes by all of their values."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from movielens_fractal.errors import Error
from movielens_fractal.reading.roles import by_name, cell_kinds, decide, remedies
from movielens_fractal.reading.table import Column, Table
from movielens_fractal.reading.values import timestamps
from movielens_fractal.reading.values.cells import (
    as_text,
    dictionary_encoded,
    missing,
)

_COMPARED = 100_000  # rows
_RESOLUTIONS = (86_400, 3600, 60, 1, 1e-3, 1e-6)  # in seconds


class Candidate(NamedTuple):
    positions: tuple[int, ...]  # several, for a date and its time of day
    name: str
    tier: int
    column: Column


def choose(
    table: Table,
    decision: decide.Decision,
    loaded: dict[int, Column],
    owners: dict[str, np.ndarray],
    date_format: str | None,
    notes: list[str],
) -> Candidate | None:
    """`owners` has the codes of each row's user and item."""
    found = sorted(_candidates(table, decision.times, loaded), key=lambda x: x.tier)
    found = [x for x in found if _has_values(x, notes)]
    fitting = [
        x
        for x in found
        if cell_kinds.mostly(cell_kinds.fits(date_format), table.sample[x.positions[0]])
    ]
    reasons = [(x, _owner(table, x, owners)) for x in fitting or found]
    usable = [x for x, owner in reasons if not owner]
    # The surest names stand if there is nothing better, as in data whose items are events.
    usable = usable or [x for x, _ in reasons if x.tier <= by_name.SURE_TIME][:1]
    for candidate, owner in reasons:
        if owner:
            stays = any(x is candidate for x in usable)
            verdict, other = ("still", "") if stays else ("not", candidate.name)
            notes.append(
                f"{candidate.name} never varies for one {owner}, and is {verdict} read as the "
                f"time; columns='timestamp={other}' changes that"
            )
    if not usable:
        return None
    best = usable[0] if len(usable) == 1 else _finest(table, decision, usable, date_format)
    vague = best.tier == by_name.KNOWN_TIME and not _is_dated(table, best)
    if len(usable) > 1 or best.tier > by_name.KNOWN_TIME or vague:
        rivals = "".join(f", not {x.name}" for x in usable if x is not best)
        notes.append(
            f"the time is read from {best.name}{rivals}; columns='timestamp=' leaves it out"
        )
    return best


def check_tells_order(
    table: Table, positions: remedies.Positions, time: Candidate, users: np.ndarray
) -> None:
    """Refuses a time that is one for all of most users' rows, where another column may be finer."""
    others = [
        at
        for at, name in enumerate(table.names or ())
        if at not in (*positions.values(), *time.positions)
        and by_name.mentions_time(name)
        and cell_kinds.mostly(cell_kinds.is_number, table.sample[at])
        and len(set(table.sample[at])) > len(set(table.sample[time.positions[0]]))
    ]
    if not others:
        return
    codes, last = dictionary_encoded(time.column, "timestamp").codes, np.zeros(users.max() + 1)
    last[users] = codes
    several = np.bincount(users) > 1
    varies = np.bincount(users, last[users] != codes) > 0
    if np.count_nonzero(varies) < np.count_nonzero(several) / 2:
        doubt = f"most users have one {time.name} for all their rows, and would be dropped"
        times = [*others, *time.positions[:1]]
        remedies.refuse(table, doubt, [positions | {"timestamp": at} for at in times])


def _candidates(
    table: Table, found: Sequence[int], loaded: dict[int, Column]
) -> Iterator[Candidate]:
    """Yields each column, but a day together with its time of day, or with its month and year."""

    def holding(kind: Callable[[str], bool]) -> list[int]:
        return [at for at in found if cell_kinds.mostly(kind, table.sample[at])]

    spelt = {at: decide.name_of(table, at) for at in found}
    clocks, days, moments = map(holding, (cell_kinds.is_clock, _is_day, cell_kinds.is_moment))
    calendars = [group for group in decide.calendars(table) if set(group) <= set(found)]
    groups: list[tuple[int, ...]] = [
        (at,) for at in found if at not in clocks and not any(at in x for x in calendars)
    ]
    if len(clocks) == 1 and days:
        day = min(days, key=lambda at: abs(at - clocks[0]))
        groups = [(day, *clocks) if group == (day,) else group for group in groups]
    elif (
        clocks
        and not groups
        and not calendars
        and by_name.time_tier(spelt[clocks[0]]) <= by_name.KNOWN_TIME
    ):
        where = loaded[clocks[0]].where(0)
        raise Error(f"{where}: a time of day is not a timestamp. {timestamps.WITHOUT}")
    groups += calendars
    for group in groups:
        own = [spelt[at] for at in group]
        if len(group) > 1 or by_name.plain(own[0]) not in by_name.CALENDAR or group[0] in moments:
            parts = [loaded[at] for at in group]
            column = _combined(parts) if len(parts) > 1 else parts[0]
            yield Candidate(group, " + ".join(own), min(map(by_name.time_tier, own)), column)


def _is_day(cell: str) -> bool:
    if ":" in cell:
        return cell.endswith(" 00:00:00")
    return cell_kinds.is_date(cell) or (len(cell) == 8 and cell_kinds.is_digits_of_date(cell))


def _combined(parts: list[Column]) -> Column:
    texts = [as_text(x.values, x, "timestamp").cast(pa.string()) for x in parts]
    if len(texts) == 2:
        day = pc.replace_substring_regex(texts[0], r"[ T]00:00:00(\.0+)?$", "")
        whole = pc.binary_join_element_wise(day, texts[1], " ")
    else:
        texts = [pc.utf8_lpad(x, 2, "0") for x in texts] + ["00"] * (6 - len(texts))
        day, clock = (
            pc.binary_join_element_wise(*texts[k : k + 3], x) for k, x in ((0, "-"), (3, ":"))
        )
        whole = pc.binary_join_element_wise(day, clock, " ")
    absent = np.any([missing(x) for x in parts], axis=0)
    return Column(pa.chunked_array([pc.if_else(absent, "", whole)]), parts[0].where)


def _has_values(candidate: Candidate, notes: list[str]) -> bool:
    """A date that few rows have, such as that of a refund, is not the time of them all."""
    share = missing(candidate.column).mean()
    if share == 1 or (share > 0.5 and candidate.tier > by_name.KNOWN_TIME):
        notes.append(f"{candidate.name} is {share:.0%} empty, and is not read as the time")
        return False
    return True


def _is_dated(table: Table, candidate: Candidate) -> bool:
    cells = table.sample[candidate.positions[0]]
    return len(candidate.positions) > 1 or cell_kinds.mostly(
        lambda x: cell_kinds.is_moment(x) or not cell_kinds.is_number(x), cells
    )


def _owner(table: Table, candidate: Candidate, owners: dict[str, np.ndarray]) -> str | None:
    """Returns "user" or "item" if a date is theirs: the same wherever they come again."""
    cells, hinted = candidate.column.values, by_name.suggests_attribute(candidate.name)
    if candidate.tier <= by_name.KNOWN_TIME and not _is_dated(table, candidate):
        return None
    for role, codes in owners.items():
        for size in (_COMPARED, len(cells)):  # the first rows nearly always show that it varies
            own = dictionary_encoded(
                Column(cells[:size], candidate.column.where), "timestamp"
            ).codes
            last = np.full(codes.max() + 1, -1)
            last[codes[:size]] = own
            repeats = len(own) - np.count_nonzero(last >= 0)
            if np.count_nonzero(last[codes[:size]] != own) > 0.05 * hinted * repeats:
                break
        else:
            if repeats >= (0 if hinted else 10 if role == "item" else 1):
                return role
    return None


class _Scale(NamedTuple):
    """Some rows of a candidate: if it is a date, in seconds and with its resolution."""

    numbers: np.ndarray
    resolution: float | None


def _finest(
    table: Table, decision: decide.Decision, usable: list[Candidate], date_format: str | None
) -> Candidate:
    """Starts from the surest name, and moves to any column that tells the same time more finely."""
    rows = ~np.any([missing(x.column) for x in usable], axis=0)
    rows[np.flatnonzero(rows)[_COMPARED // 2 : -_COMPARED // 2]] = False
    if not rows.any():
        return usable[0]
    scales: list[tuple[Candidate, _Scale]] = []
    failed = []
    for candidate in usable:
        try:
            scales.append((candidate, _scale(candidate.column.select(rows), date_format)))
        except Error:
            failed.append(candidate)
    if not scales:
        return usable[0]
    best, scale = scales[0]
    rivals: list[Candidate] = []
    for other, its in scales[1:]:
        if _replaces(its, scale, other.tier == best.tier or best.tier > by_name.KNOWN_TIME):
            best, scale, rivals = other, its, []
        elif (
            other.tier == best.tier
            and its.resolution == scale.resolution
            and not _refines(scale, its)
        ):
            rivals.append(other)
    for other in failed:  # if one may be finer, its error is the user's to see
        if other.tier <= best.tier and _variety(other, rows) > _variety(best, rows):
            return other
    if rivals:
        doubt = f"the time could be {' or '.join(repr(x.name) for x in (best, *rivals))}"
        readings = [decision.positions | {"timestamp": x.positions[0]} for x in (best, *rivals)]
        remedies.refuse(table, doubt, readings)
    return best


def _variety(candidate: Candidate, rows: np.ndarray) -> int:
    return len(dictionary_encoded(candidate.column.select(rows), "timestamp").distinct)


def _scale(column: Column, date_format: str | None) -> _Scale:
    numbers, unit = timestamps.times(column, date_format, [])
    if unit is None and cell_kinds.is_digits_of_date(str(int(np.median(numbers)))):
        spelt = pc.utf8_rpad(
            pa.chunked_array([numbers.astype(np.int64)]).cast(pa.string()), 14, "0"
        )
        numbers, unit = timestamps.times(Column(spelt, column.where), "%Y%m%d%H%M%S", [])
    if unit is not None:
        parts = 1000 ** ("s", "ms", "us", "ns").index(unit)
    elif cell_kinds.is_epoch(str(middle := float(np.median(numbers)))):
        parts = 1000 ** round(np.log10(middle / 1.5e9) / 3)
    else:
        return _Scale(numbers, None)
    gaps = numbers - numbers[0]
    resolution = next(
        (x for x in _RESOLUTIONS if x * parts >= 1 and not (gaps % round(x * parts)).any()), 0
    )
    return _Scale(numbers / parts, resolution)


def _refines(fine: _Scale, coarse: _Scale) -> bool:
    """Tells whether one order never goes against another, and ties no more rows."""
    order = np.lexsort([coarse.numbers, fine.numbers])
    first, second = np.diff(fine.numbers[order]), np.diff(coarse.numbers[order].astype(float))
    return bool((second >= 0).all() and not second[first == 0].any())


def _replaces(other: _Scale, best: _Scale, as_sure: bool) -> bool:
    if other.resolution is None:
        return _refines(other, best) and not _refines(best, other)
    if best.resolution is None:  # a count of steps, or a duration under a time's name
        return not _refines(best, other)
    near = np.quantile(np.abs(other.numbers - best.numbers), 0.99) < 2 * 86_400  # any time zone
    return other.resolution < best.resolution and bool(near or as_sure)
