"""Yambda's columns, or what stands in for each in another source."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations.schema import RATING, Attribute, Schema

EVENT_TYPES = ("listen", "like", "dislike", "unlike", "undislike")  # in the order of their codes
LISTEN, LIKE, HALF = 0, 1, 50


class StandIn(NamedTuple):
    """Makes a column of one attribute's values, or is the same for all events."""

    needs: Schema
    values: Callable[..., np.ndarray | int]
    note: str | None = None


def event_types(plan: Plan) -> StandIn:
    column = _own(plan, "event_type")
    if (
        column
        and column.words
        and set(column.words[1:]) <= set(EVENT_TYPES)
        and _within(plan, column, 1, 5)
    ):
        codes = np.array([LISTEN, *map(EVENT_TYPES.index, column.words[1:])], np.int8)
        return StandIn((column,), codes.take)
    if column and not column.words and column.dtype == "int32" and _within(plan, column, 0, 4):
        return StandIn((column,), lambda x: x)
    cause = f"has other values than {', '.join(EVENT_TYPES)}" if column else "is not carried"
    return StandIn((), lambda: LISTEN, f"event_type {cause}, so every event is a listen.")


def played_ratios(plan: Plan) -> StandIn:
    if (column := _own(plan, "played_ratio_pct")) and not column.words:
        return StandIn((column,), np.nan_to_num)
    if plan.source.ratings is None:
        note = (
            "With no played_ratio_pct and no rating, EVERY LABEL IS 1. For a label of your own, "
            "carry a column played_ratio_pct that is 100 for a positive and 0 for a negative."
        )
        return StandIn((), lambda: 100, note)
    stars, counts = np.unique(np.concatenate([*plan.source.ratings.values()]), return_counts=True)
    percentiles = (100 * (np.cumsum(counts) - counts / 2) / counts.sum()).astype(np.float32)
    least = stars[percentiles >= HALF].min()
    share = counts[percentiles >= HALF].sum() / counts.sum()
    note = (
        "A rating's percentile stands in for played_ratio_pct, so the label is a rating of at "
        f"least {least:g}, which {share:.0%} are."
    )
    return StandIn((RATING,), lambda x: percentiles[np.searchsorted(stars, x)], note)


def organic(plan: Plan) -> StandIn:
    if (column := _own(plan, "is_organic")) and not column.words:
        return StandIn((column,), lambda x: x > 0)
    return StandIn((), lambda: 0, "is_organic is not carried, and is 0 for every event.")


def of_items(plan: Plan, name: str) -> tuple[np.ndarray, str | None]:
    """Returns the "artist_id" or the "album_id" of each of the source's items, and any note."""
    for column, cells in plan.source.tables.get("item", {}).items():
        is_id = column.width is None and ("int" in column.dtype or column.stands_for == "int64")
        if column.name == name and is_id and not (cells.values < 0).any():
            return np.nan_to_num(cells.values).astype(np.int64), None
    note = f"No item table has ids under {name}, so the source item behind an item stands in."
    return np.arange(plan.shape.width), note


def _own(plan: Plan, name: str) -> Attribute | None:
    return next((x for x in plan.schema if x.name == name), None)


def _within(plan: Plan, column: Attribute, least: int, most: int) -> bool:
    return all(least <= x.min() and x.max() <= most for x in plan.source.carried[column].values())
