"""Timestamps as int64, in a unit that does not depend on how the file spelt them."""

import numpy as np

from movielens_fractal.errors import Error
from movielens_fractal.foundations.arrays import Int64s

_DATES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_PARTS = ("", "thousandths of ", "millionths of ", "billionths of ")


def as_integers(times: np.ndarray, unit: str | None) -> tuple[Int64s, str]:
    """Returns times as integers in the coarsest unit that loses nothing, and that unit in words."""
    if unit is not None:
        units = list(_DATES)[: list(_DATES).index(unit) + 1]
        while len(units) > 1 and not (times % 1000).any():
            times, units = times // 1000, units[:-1]
        return times, f"{_DATES[units[-1]]} since 1970"
    found = None
    for power, part in enumerate(_PARTS):
        scaled = times if times.dtype.kind != "f" else np.rint(times * 1000**power)
        if scaled.max() >= 2**63 or scaled.min() < -(2**63):
            break
        found = scaled.astype(np.int64), f"{part}the source's own numbers"
        if scaled is times or (scaled / 1000**power == times).all():
            return found
    if found is None or len(np.unique(found[0])) < len(np.unique(times)):
        raise Error("the timestamps have too many digits for int64; round or rescale them")
    return found  # rounded, but in the same order
