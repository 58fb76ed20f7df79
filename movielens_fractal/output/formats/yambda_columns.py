"""Yambda's columns, or what stands in for each in another source.

DLRMv4 learns from listens alone, and labels one 1 if at least half of its track was played.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from movielens_fractal.errors import Error
from movielens_fractal.expansion.kernels.list_users import tally
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations.arrays import Float32s
from movielens_fractal.foundations.schema import RATING, Attribute, Carried, Schema

EVENT_TYPES = ("listen", "like", "dislike", "unlike", "undislike")  # in the order of their codes
LISTEN, LIKE = 0, 1
UNKNOWN = len(EVENT_TYPES)  # no type of Yambda's, so its loader makes no sample or history of it
HALF = 50  # percent

_IGNORED = f"get the type {UNKNOWN}, which DLRMv4 neither trains on nor puts in a history"


class StandIn(NamedTuple):
    """Makes one of Yambda's columns from what some events carry."""

    needs: Schema  # if this is empty, `values` gives one number for all events
    values: Callable[[Carried], Any]
    notes: tuple[str, ...] = ()

    def in_source(self, plan: Plan) -> Iterator[np.ndarray]:
        """Yields the column of each split of the source."""
        for name, matrix in plan.source.splits.items():
            carried = {column: plan.source.carried[column][name] for column in self.needs}
            yield np.broadcast_to(self.values(carried), matrix.nnz)


class Labels(NamedTuple):
    """The two columns that decide which events are samples, and their labels."""

    types: StandIn
    played: StandIn


def labels(plan: Plan) -> Labels:
    """Returns the labels of a new export. A listen that lacks its share played has none."""
    types, column = _event_types(plan), _carried(plan, "played_ratio_pct")
    if column is None:
        return Labels(types, _without_played_ratios(plan))
    percent = _in_percent(plan, column)

    def types_of_labelled(carried: Carried) -> np.ndarray:
        codes = types.values(carried)
        return np.where((codes == LISTEN) & np.isnan(percent.values(carried)), UNKNOWN, codes)

    columns = zip(types.in_source(plan), percent.in_source(plan), strict=True)
    if gaps := sum(np.count_nonzero(np.isnan(x[codes == LISTEN])) for codes, x in columns):
        note = f"{gaps:,} listens of the source have no played_ratio_pct. They {_IGNORED}."
        return Labels(
            StandIn((*types.needs, column), types_of_labelled, (*types.notes, note)),
            _with_gaps_as_0(percent),
        )
    return Labels(types, _with_gaps_as_0(percent))


def first_labels(plan: Plan) -> Labels:
    """Returns the labels of an export whose manifest names no revision, so that it verifies.

    One gap or strange value in `event_type` made every event a listen, and `played_ratio_pct` was
    taken as it stood if it held numbers, and otherwise not at all.
    """
    types, played = StandIn((), lambda _: LISTEN), _without_played_ratios(plan)
    if column := _carried(plan, "event_type"):
        values = [*_distinct(plan, column), *column.words[1:]]  # those of dropped rows counted too
        is_whole = set(values) <= set(EVENT_TYPES if column.words else range(UNKNOWN))
        types = _event_types(plan) if is_whole and column.dtype == "int32" else types
    if (ratios := _carried(plan, "played_ratio_pct")) and not ratios.words:
        played = _with_gaps_as_0(StandIn((ratios,), lambda carried: carried[ratios]))
    return Labels(types, played)


def _event_types(plan: Plan) -> StandIn:
    column = _carried(plan, "event_type")
    if column is None:
        note = "event_type is not carried, so every event is a listen."
        return StandIn((), lambda _: LISTEN, (note,))
    values = _distinct(plan, column)
    codes = _codes_of_words(values) if column.words else _codes_of_numbers(values)
    table = np.array([codes.get(x, UNKNOWN) for x in column.words or values], np.int8)
    if column.words:
        types = StandIn((column,), lambda carried: table.take(carried[column]))
    else:  # NaN sorts last, and is found there
        types = StandIn((column,), lambda carried: table[np.searchsorted(values, carried[column])])
    return types._replace(notes=tuple(_notes_on_types(plan, types, codes)))


def _codes_of_words(words: list[Any]) -> dict[Any, int]:
    """Yambda's words keep their types. If none is "listen", all other words stand for that."""
    spelt = {word: word.strip().lower() for word in words if word is not None}
    other = UNKNOWN if "listen" in spelt.values() else LISTEN
    codes = {word: EVENT_TYPES.index(x) if x in EVENT_TYPES else other for word, x in spelt.items()}
    return codes | dict.fromkeys(set(words) & {None}, UNKNOWN)


def _codes_of_numbers(numbers: list[Any]) -> dict[Any, int]:
    """Numbers are Yambda's codes, unless some are none of those and no event would be a listen."""
    present = {number for number in numbers if not np.isnan(number)}
    if LISTEN in present or present <= set(range(UNKNOWN)):
        return {x: int(x) if x in range(UNKNOWN) else UNKNOWN for x in numbers}
    return {x: LISTEN if x in present else UNKNOWN for x in numbers}


def _notes_on_types(plan: Plan, types: StandIn, codes: dict[Any, int]) -> Iterator[str]:
    def listed(code: int) -> str:
        values = [value for value in codes if codes[value] == code]
        spelt = ["missing" if x is None or x != x else repr(x) for x in values]
        return " or ".join(spelt[:5]) + (" and so on" if len(spelt) > 5 else "")

    if not any(isinstance(value, str) for value in codes):
        meanings = (f"{listed(code)} is {x}" for code, x in enumerate(EVENT_TYPES) if listed(code))
        yield f"event_type holds numbers: {', '.join(meanings) or 'none is there'}."
    elif listed(LISTEN).lower() not in ("", "'listen'"):
        yield f"An event whose event_type is {listed(LISTEN)} is taken for a listen."
    if listed(UNKNOWN):
        count = sum(np.count_nonzero(x == UNKNOWN) for x in types.in_source(plan))
        yield f"event_type is {listed(UNKNOWN)} in {count:,} source events. They {_IGNORED}."


def _in_percent(plan: Plan, column: Attribute) -> StandIn:
    """Returns a carried `played_ratio_pct` as percentages, with NaN for its gaps."""
    numbers = _numbers_of(column)

    def as_numbers(carried: Carried) -> np.ndarray:
        return carried[column] if numbers is None else numbers.take(carried[column])

    plain = StandIn((column,), as_numbers)
    if not 0 < max(np.fmax.reduce(x, initial=0) for x in plain.in_source(plan)) <= 1:
        return plain
    note = "played_ratio_pct is never above 1, so it is taken for a share, and multiplied by 100."
    return StandIn((column,), lambda carried: 100.0 * as_numbers(carried), (note,))


def _numbers_of(column: Attribute) -> Float32s | None:
    """Returns the number behind each code of a column of text, or None for any other column."""

    def number(word: str | None) -> float:
        try:
            return np.nan if word is None else float(word)
        except ValueError:
            raise Error(
                f"dlrm_v4 takes its labels from {column.name}, which holds {word!r} and so is "
                "text. Make that cell a number from 0 to 100, or leave it empty."
            ) from None

    return np.array([*map(number, column.words)], np.float32) if column.words else None


def _with_gaps_as_0(played: StandIn) -> StandIn:
    return played._replace(values=lambda carried: np.nan_to_num(played.values(carried)))


def _without_played_ratios(plan: Plan) -> StandIn:
    """A rating's percentile stands in, or else 100."""
    if plan.source.ratings is None:
        note = (
            "With no played_ratio_pct and no rating, EVERY LABEL IS 1. For a label of your own, "
            "carry a column played_ratio_pct that is 100 for a positive and 0 for a negative."
        )
        return StandIn((), lambda _: 100, (note,))
    stars, counts = np.unique(np.concatenate([*plan.source.ratings.values()]), return_counts=True)
    percentiles = (100 * (np.cumsum(counts) - counts / 2) / counts.sum()).astype(np.float32)
    note = (
        "A rating's percentile stands in for played_ratio_pct, so the label is a rating of at "
        f"least {stars[percentiles >= HALF].min():g}, which is the upper half."
    )
    return StandIn(
        (RATING,), lambda carried: percentiles[np.searchsorted(stars, carried[RATING])], (note,)
    )


def organic(plan: Plan) -> StandIn:
    """Returns `is_organic`, which DLRMv4 takes as a feature."""
    column = _carried(plan, "is_organic")
    if column and not column.words:
        return StandIn((column,), lambda carried: carried[column] > 0)
    cause = "holds text" if column else "is not carried"
    return StandIn((), lambda _: 0, (f"is_organic {cause}, and is 0 for every event.",))


def of_items(plan: Plan, name: str) -> tuple[np.ndarray, str | None]:
    """Returns the "artist_id" or the "album_id" of each of the source's items, and any note."""
    for column, cells in plan.source.tables.get("item", {}).items():
        is_id = column.width is None and ("int" in column.dtype or column.stands_for == "int64")
        if column.name == name and is_id and not (cells.values < 0).any():
            return np.nan_to_num(cells.values).astype(np.int64), None
    note = f"No item table has ids under {name}, so the source item behind an item stands in."
    return np.arange(plan.shape.width), note


def _carried(plan: Plan, name: str) -> Attribute | None:
    return next((column for column in plan.schema if column.name == name), None)


def _distinct(plan: Plan, column: Attribute) -> list[Any]:
    """Returns the values that a column has in the source, in order. A gap is None, or NaN."""
    splits = plan.source.carried[column].values()
    if not column.words:
        return np.unique(np.concatenate([np.unique(values) for values in splits])).tolist()
    counts = np.zeros(len(column.words), np.int64)
    for codes in splits:
        tally(codes, counts)
    return [column.words[code] for code in np.flatnonzero(counts).tolist()]
