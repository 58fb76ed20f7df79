"""Times that lie far from all the others, such as a 0 that stands for a gap."""

import logging
from collections.abc import Callable

import numpy as np

from movielens_fractal.foundations.arrays import Int64s
from movielens_fractal.source import time_units
from movielens_fractal.source.matrix import Source

_log = logging.getLogger(__name__)

_SAMPLED, _LEAST_EVENTS = 10_000, 20
_MOST_STRAYS, _MOST_OF_FEW_VALUES = 0.05, 0.25  # of the events; more are a busy time of their own


def warn(source: Source, time_unit: str | None, width: Callable[[list[Int64s]], int]) -> None:
    """Warns of strays. `width` gives the copies' spread from each split's times, train's first."""
    splits = [*(source.timestamps or {}).values()]
    if sum(map(len, splits)) < _LEAST_EVENTS:
        return
    first, last = source.time_range
    if (bounds := _usual_range(splits, first, last)) == (first, last):
        return
    usual = [times[(bounds[0] <= times) & (times <= bounds[1])] for times in splits]
    count, stray = (
        sum(map(len, splits)) - sum(map(len, usual)),
        first if first < bounds[0] else last,
    )
    if not len(usual[0]):
        return
    unit, widths = time_units.of_source(source, time_unit), [width(splits), width(usual)]
    spelt, spreads = str(stray), [f"{x:,}" for x in widths]
    if unit.is_known:
        spreads = [f"{float(x / unit.per_second) / 86_400:,.1f} days" for x in widths]
    if unit.is_known and time_unit is None:
        spelt += f" ({np.datetime64(stray // unit.per_second // 86_400, 'D')})"
    _log.warning(
        "%s event(s) have a time far from all the others, such as %s. The copies are spread over "
        "%s, and without those they would be over %s. If such a time stands for a gap, empty its "
        "cells and pass drop_missing=True.",
        f"{count:,}",
        spelt,
        *spreads,
    )


def _usual_range(splits: list[Int64s], first: int, last: int) -> tuple[int, int]:
    """Cuts the widest gap while it has few times on one side, and is half as wide as the others."""
    step = 1 + sum(map(len, splits)) // _SAMPLED
    sample = np.sort(np.concatenate([*(times[::step] for times in splits), [first, last]]))
    size, sample = len(sample), sample.astype(np.float64)
    while True:
        gaps = np.diff(sample)
        at = int(gaps.argmax()) + 1
        is_early, middle = at < len(sample) / 2, int(sample[at] - gaps[at - 1] / 2)
        strays, rest = (sample[:at], sample[at:]) if is_early else (sample[at:], sample[:at])
        most = _MOST_OF_FEW_VALUES if len(np.unique(strays)) <= 3 else _MOST_STRAYS
        if len(rest) < (1 - most) * size or not 0 < np.ptp(rest) < 2 * gaps[at - 1]:
            return first, last
        sample, first, last = (rest, middle, last) if is_early else (rest, first, middle)
