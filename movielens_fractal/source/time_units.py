"""The unit of a source's timestamps, which does not depend on how the file spelt them."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from movielens_fractal.config import TIME_UNITS
from movielens_fractal.errors import Error
from movielens_fractal.foundations.arrays import Int64s
from movielens_fractal.foundations.schema import TIMESTAMP
from movielens_fractal.reading.roles import cell_kinds
from movielens_fractal.source.matrix import Source

_DATES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_SECONDS = {"D": Fraction(86_400), "h": Fraction(3600), "m": Fraction(60)}
_SECONDS |= {unit: Fraction(1, 1000**power) for power, unit in enumerate(_DATES)}
_PARTS = ("", "thousandths of ", "millionths of ", "billionths of ")


def as_integers(times: np.ndarray, unit: str | None) -> tuple[Int64s, str]:
    """Returns times as integers in the coarsest unit that loses nothing, and that unit in words."""
    if unit is not None:
        units = list(_DATES)[: list(_DATES).index(unit) + 1]
        while len(units) > 1 and not (times % 1000).any():
            times, units = times // 1000, units[:-1]
        return times, f"{_DATES[units[-1]]} since 1970"
    finest = None
    for power, part in enumerate(_PARTS):
        scaled = times if times.dtype.kind != "f" else np.rint(times * 1000**power)
        if scaled.max() >= 2**63 or scaled.min() < -(2**63):
            break
        finest = scaled.astype(np.int64), f"{part}the source's own numbers"
        if scaled is times or (scaled / 1000**power == times).all():
            return finest
    if finest is None or len(np.unique(finest[0])) < len(np.unique(times)):
        raise Error("the timestamps have too many digits for int64; round or rescale them")
    return finest  # rounded, but in the same order


def per_second(times: np.ndarray, words: str | None) -> int | None:
    """Returns how many of a unit that `as_integers` names make a second.

    Plain numbers count from 1970 if they then fall between 1989 and 2039. For others it is None.
    """
    for power, name in enumerate(_DATES.values()):
        if words == f"{name} since 1970":
            return int(1000**power)
    middle = np.median(times[:: 1 + len(times) // 1000])
    return next((1000**power for power in range(4) if 6e8 < middle / 1000**power < 2.2e9), None)


class Unit(NamedTuple):
    """What a source's timestamps count."""

    per_second: Fraction
    assumption: str | None = None  # a warning, if that is a guess
    is_known: bool = True  # False if not even the size of the numbers hints at it

    @classmethod
    def of(cls, times: np.ndarray, words: str | None, given: str | None) -> "Unit":
        """`words` is from `as_integers`, and `given` is the field `time_unit`."""
        if words and words.endswith("since 1970"):
            return cls(Fraction(per_second(times, words) or 1))
        parts = next((1000**k for k, x in enumerate(_PARTS) if x and str(words).startswith(x)), 1)
        if given:
            return cls(parts / _SECONDS[given])
        since_1970 = per_second(times, words)
        name = next(
            (TIME_UNITS[x] for x in _DATES if _SECONDS[x] * (since_1970 or parts) == parts),
            "seconds",
        )
        remedy = f"If they count something else, pass time_unit= one of {', '.join(TIME_UNITS)}."
        remedy = advice_on_dates(times) or remedy
        since = " since 1970" if since_1970 else ""
        return cls(
            Fraction(since_1970 or parts),
            f"the timestamps are taken to count {name}{since}. {remedy}",
            is_known=since_1970 is not None,
        )


def of_source(source: Source, given: str | None) -> Unit:
    """Returns the unit of a source's timestamps. `given` is the field `time_unit`."""
    return Unit.of(source.carried[TIMESTAMP]["train"], source.reading.time_unit, given)


def advice_on_dates(times: Int64s) -> str | None:
    """Returns how to read plain numbers such as 20231114 as dates, if they all could be."""
    cells = [*map(str, np.unique(times[:: 1 + len(times) // 200]).tolist())]
    date_format = cell_kinds.format_of_digits(cells)
    return date_format and f"They look like dates; if they are, pass date_format={date_format!r}."


def in_common(parts: list[tuple[np.ndarray, str | None]]) -> tuple[np.ndarray, str | None]:
    """Puts the times of several files end to end, in one unit."""
    scales = {per_second(times, unit and f"{_DATES[unit]} since 1970") for times, unit in parts}
    if len({unit for _, unit in parts}) == 1 and len(scales - {None}) < 2:
        return np.concatenate([times for times, _ in parts]), parts[0][1]
    if not all(unit for _, unit in parts):
        raise Error("the splits give their times in different units; save them all alike")
    finest = max(scale or 1 for scale in scales)
    factors = dict(zip(_DATES, (finest // 1000**power for power in range(4)), strict=True))
    unit = next(name for name, factor in factors.items() if factor == 1)
    return np.concatenate([times * factors[str(part_unit)] for times, part_unit in parts]), unit
