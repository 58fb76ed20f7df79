"""A log's totals by day, weekday and hour, and the clock that they make."""

from typing import Any

import numpy as np

from movielens_fractal.config.outline import DAY_WIDTHS, HOUR_WIDTHS, Traffic
from movielens_fractal.errors import Error
from movielens_fractal.foundations.arrays import Float64s, Int32s, Int64s
from movielens_fractal.source.outlines.measuring.shares import Shares, two_digits

HOUR = 3600
_LONGEST_PAUSE = 14  # totals of 0 that a run of days may have in a row
_FIRST_DAY, _LAST_DAY = -700_000, 2_900_000  # well within the years 1 to 9999
_UNDATED = 24 * (_FIRST_DAY - DAY_WIDTHS[-1] - 1)  # an hour that no total covers
_MONDAY = -3  # the last one before 1970


def hours_of(seconds: Int64s) -> Int32s:
    """Returns hours since 1970. Those that no date could name are all `_UNDATED`."""
    hours = seconds // HOUR
    hours[(hours < 24 * _FIRST_DAY) | (hours > 24 * _LAST_DAY)] = _UNDATED
    return hours.astype(np.int32)


def measure(indptr: np.ndarray, hours: Int32s) -> Traffic:
    """Weekdays and hours count only the days that are shown, or they would tell of the others."""
    is_dated = hours != _UNDATED
    if not is_dated.any():
        raise Error("the times lie outside the years 1 to 9999; say what they count with time_unit")
    latest = int(hours.max()) // 24
    earliest = int(hours.min(where=is_dated, initial=24 * latest)) // 24
    origin = earliest - (earliest - _MONDAY) % DAY_WIDTHS[-1]  # where a cell of each width starts
    days = np.where(is_dated, hours // 24 - origin, np.int32(-1))
    every_day = np.arange(latest - origin + 1)
    by_day = Shares.of(indptr, days, len(every_day))
    width, totals = _on_grid(by_day, DAY_WIDTHS, "days")
    is_shown = totals[every_day // width] > 0
    by_weekday = by_day.regrouped(np.where(is_shown, every_day % 7, -1), 7)
    by_hour = Shares.of(indptr, np.where(is_shown[days] & is_dated, hours % 24, np.int32(-1)), 24)
    listed = _with_short_pauses(np.flatnonzero(totals))
    figures = (
        totals[listed],
        _on_grid(by_weekday, (1, 7), "weekdays")[1],
        _on_grid(by_hour, HOUR_WIDTHS, "hours")[1],
    )
    rounded = (np.array(two_digits(x), float) for x in figures)
    return Traffic(width, origin + listed * width, *rounded)


def _on_grid(shares: Shares, widths: tuple[int, ...], what: str) -> tuple[int, Float64s]:
    narrowest = shares.narrowest(np.arange(shares.num_cells) // width for width in widths)
    if narrowest is None:
        raise Error(f"too few users share their {what} for an outline; check the source's times")
    return widths[narrowest[0]], narrowest[1]


def _with_short_pauses(shown: Int64s) -> Int64s:
    return np.concatenate([np.arange(run[0], run[-1] + 1) for run in _runs(shown, _LONGEST_PAUSE)])


def _runs(numbers: Int64s, pause: int) -> list[Int64s]:
    """Cuts ascending numbers wherever more than `pause` are missing."""
    return np.split(numbers, 1 + np.flatnonzero(np.diff(numbers) > pause + 1))


def to_json(traffic: Traffic) -> dict[str, Any]:
    days = {}
    for run in _runs(traffic.first_days, traffic.width - 1):
        totals = traffic.totals[np.searchsorted(traffic.first_days, run)]
        days[str(np.datetime64(int(run[0]), "D"))] = two_digits(totals)
    return {
        "days_in_a_total": traffic.width,
        "days": days,
        "weekdays": two_digits(traffic.weekdays),
        "hours": two_digits(traffic.hours),
    }


def clock(traffic: Traffic, hours: Int32s) -> np.ndarray:
    """Returns the share of all traffic that is over at each hour, or NaN on a hidden day."""
    days, weights = traffic.calendar()
    weights /= weights.sum()
    by_day = np.full((days[-1] - days[0] + 3, 2), np.nan, np.float32)  # a hidden day at each end
    shown = np.column_stack([np.cumsum(weights) - weights, weights / 24])[weights > 0]
    by_day[days[weights > 0] - days[0] + 1] = shown
    places = np.clip(hours // 24 - int(days[0] - 1), 0, len(by_day) - 1)
    return by_day[:, 0][places] + by_day[:, 1][places] * (hours % 24).astype(np.float32)
