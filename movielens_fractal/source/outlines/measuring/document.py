"""A source's outline as JSON, with notes for its owner on what was left out."""

from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from movielens_fractal.config import outline as form
from movielens_fractal.config.outline import Column, Outline, parsing
from movielens_fractal.errors import Error
from movielens_fractal.foundations import progress
from movielens_fractal.foundations.arrays import Bools
from movielens_fractal.foundations.schema import TIMESTAMP, Attribute, Schema
from movielens_fractal.source import binarize, time_units
from movielens_fractal.source.matrix import Source
from movielens_fractal.source.outlines.measuring import columns, members, traffic
from movielens_fractal.source.outlines.measuring.columns import Holders
from movielens_fractal.source.outlines.measuring.shares import FEWEST_USERS, Shares, two_digits

LEAST_USERS = 100
_ABOUT = [
    "Totals about a log. Each has two digits and ten users or more, and caps each user's part.",
    "users: how many are alike, and their mean distinct items, repeats, sessions and life.",
    "items: how many are alike, and their mean users, repeats for each user, and life.",
    "A life is the share of all traffic that passes while a user or an item is active.",
    "traffic: events by day from each date on, by weekday from Monday, and by hour in UTC.",
    "The weekdays divide a total of several days, and do nothing to a total of one.",
    "A range of numbers ends before its 'to'. The word null stands for all that are not shown.",
    "Of ids there are only sizes: how many ids have about how many rows each.",
]


class _Log:
    """All of a source's splits as one, by user."""

    def __init__(self, source: Source) -> None:
        sizes = [np.diff(matrix.indptr) for matrix in source.splits.values()]
        self.indptr, self._order = np.append(0, np.cumsum(sum(sizes), dtype=np.int64)), None
        if len(sizes) > 1:
            users = [np.repeat(np.arange(len(x), dtype=np.int32), x) for x in sizes]
            self._order = np.argsort(np.concatenate(users), kind="stable")

    def joined(self, by_split: Mapping[str, np.ndarray]) -> np.ndarray:
        """Returns a value for each event, from one for each entry of each split."""
        values = np.concatenate([*by_split.values()])
        return values if self._order is None else values[self._order]


def measure(source: Source, schema: Schema, unit: time_units.Unit) -> tuple[Outline, list[str]]:
    """`schema` has the columns of events to tell of, and `unit` is that of the timestamps."""
    num_users, num_items = source.train.shape
    if num_users < LEAST_USERS:
        raise Error(
            f"an outline needs {LEAST_USERS} users to hide each of them, and the source has "
            f"{num_users}"
        )
    with progress.waiting("Outlining"):
        log = _Log(source)
        items = log.joined({name: x.indices for name, x in source.splits.items()})
        seconds = _in_seconds(log.joined(source.carried[TIMESTAMP]), unit.per_second)
        hours, pairs = traffic.hours_of(seconds), Shares.of(log.indptr, items, num_items)
        by_time = traffic.measure(log.indptr, hours)
        events = members.Events(log.indptr, items, seconds, traffic.clock(by_time, hours))
        item_rows, (once, twice) = members.of_items(events, pairs)
        document = {
            form.FORMAT_KEY: form.FORMAT,
            "about": _ABOUT,
            "users": _table(form.USER_FIELDS, two_digits(members.of_users(events, pairs))),
            "items": _table(form.ITEM_FIELDS, two_digits(item_rows)),
            "rare_items": {"one_user": two_digits(once), "two_users": two_digits(twice)},
            "traffic": traffic.to_json(by_time),
        }
        notes = []
        if dropped := binarize.rows_dropped_by_split(source):
            notes.append(f"{dropped:,} rows that the split dropped; test_from='never' keeps them")
        if hidden := np.count_nonzero(np.isnan(events.clock)):
            notes.append(
                f"the times of {hidden:,} events, as under {FEWEST_USERS} users share them"
            )
        del events, items, seconds, hours
        document |= _lists_of_columns(source, schema, log, pairs, notes)
    try:
        return parsing.from_json(document, "what can be told of this source"), notes
    except Error as error:
        remedy = "If a few users, such as crawlers, have most of its events, remove them."
        raise Error(f"{str(error).rstrip('.')}. {remedy}") from None


def unit_of(source: Source, given: str | None) -> time_units.Unit:
    """Guesses from one time of each user, so that a bot cannot decide. `given` is `time_unit`."""
    indptr, times = source.train.indptr, source.carried[TIMESTAMP]["train"]
    firsts = indptr[:-1][np.diff(indptr) > 0]
    return time_units.Unit.of(times[firsts], source.reading.time_unit, given)


def _in_seconds(times: np.ndarray, per_second: Fraction) -> np.ndarray:
    if per_second == 1:
        return times
    most = (2**63 - 1) // per_second.denominator
    return np.clip(times, -most, most) * per_second.denominator // per_second.numerator


def _table(fields: tuple[str, ...], rows: list[Any]) -> dict[str, Any]:
    return {"fields": list(fields), "rows": rows}


def _lists_of_columns(
    source: Source, schema: Schema, log: _Log, pairs: Shares, notes: list[str]
) -> dict[str, list[Any]]:
    holders = {"event": Holders(log.indptr), "user": Holders(np.arange(len(log.indptr)))}
    if "item" in source.tables:
        holders["item"] = Holders(log.indptr, members.item_shares(pairs))
    lists: dict[str, list[Any]] = {of: [] for of in form.LISTS.values()}
    for attribute, values, is_gap in _columns_of(source, schema, log):
        if attribute.width is not None:
            notes.append(f"the column {attribute.name!r}, as it holds lists")
        elif column := columns.measure(attribute, values, is_gap, holders[attribute.of]):
            lists[attribute.of].append(_column_to_json(column))
        else:
            notes.append(f"the column {attribute.name!r}, as too few users share its values")
    return {key: lists[of] for key, of in form.LISTS.items() if lists[of]}


def _columns_of(
    source: Source, schema: Schema, log: _Log
) -> Iterator[tuple[Attribute, np.ndarray, Bools]]:
    """Yields each column with its values, and where it has gaps."""

    def gaps(attribute: Attribute, values: np.ndarray) -> Bools:
        return values == 0 if attribute.words else np.isnan(values)

    for attribute in schema:
        if attribute != TIMESTAMP:
            values = log.joined(source.carried[attribute])
            yield attribute, values, gaps(attribute, values)
    for table in source.tables.values():
        for attribute, (values, sizes, _) in table.items():
            is_absent = sizes < 0
            yield (
                attribute,
                values,
                is_absent if attribute.width else is_absent | gaps(attribute, values),
            )


def _column_to_json(column: Column) -> dict[str, Any]:
    table = _table(column.kind.fields, column.rows)
    return {"name": column.name, "type": column.kind.value, **table, "gaps": column.gaps}
