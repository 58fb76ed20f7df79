"""The fields that give an expansion's size: a shape, or targets from which one follows."""

import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from movielens_fractal.config import growths
from movielens_fractal.errors import Error, check_int, check_real

TARGETS = ("num_users", "num_items", "num_events")

_DEFAULT_ROWS = 16
_SUFFIXES = {"": 1, "k": 10**3, "m": 10**6, "b": 10**9, "g": 10**9, "t": 10**12}


def checked(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the shape and the targets. A side that follows from the source is None."""
    targets = {name: count(name, fields[name]) for name in TARGETS}
    rows, cols, reduced = fields["rows"], fields["cols"], fields["reduced"]
    rivals = ("rows", "num_users"), ("cols", "num_items"), *(("reduced", x) for x in TARGETS)
    for side, target in rivals:
        if fields[side] is not None and targets[target]:
            raise Error(f"{side} and {target} both set the size; give one of them")
    if isinstance(reduced, str) and rows is None and cols is None:
        return targets
    default_rows, default_cols = _default_shape(growths.traits(fields["growth"]), targets, reduced)
    rows = default_rows if rows is None else check_int("rows", rows, 1)
    cols = default_cols if cols is None else check_int("cols", cols, 1)
    if isinstance(reduced, np.ndarray) and (rows, cols) != reduced.shape:
        raise Error(f"reduced has shape {reduced.shape}, but rows and cols say {(rows, cols)}")
    return targets | {"rows": rows, "cols": cols}


def _default_shape(
    traits: growths.Traits, targets: Mapping[str, int | None], reduced: Any
) -> tuple[int | None, ...]:
    if isinstance(reduced, np.ndarray):
        return reduced.shape
    sets_rows = targets["num_users"] or (traits.users_decide_events and targets["num_events"])
    return None if sets_rows else _DEFAULT_ROWS, None if targets[
        "num_items"
    ] else traits.default_cols


def superseded(changes: Mapping[str, Any], growth: str) -> dict[str, None]:
    """Returns the fields of an earlier size that give way to those among some changes."""
    rivals = {
        "reduced": ("rows", "cols", *TARGETS),
        "rows": ("num_users",),
        "cols": ("num_items",),
        "num_users": ("rows",),
        "num_items": ("cols",),
    }
    if growths.traits(growth).users_decide_events:  # and the items too, unless they are named
        rivals |= dict.fromkeys(("num_users", "num_events"), ("rows", "cols", *TARGETS))
    return {x: None for name in rivals if changes.get(name) is not None for x in rivals[name]}


def count(name: str, value: Any) -> int | None:
    """Takes 50_000_000, 50e6 and "50M"."""
    if isinstance(value, str):
        spelt = re.fullmatch(
            r"(\d[\d_]*(?:,\d{3})*(?:\.\d+)?(?:e\+?\d+)?) ?([kmbgt]?)", value.lower()
        )
        if not spelt:
            raise Error(f"{name} must be a number like 50000000, 5e7 or 50M, got {value!r}")
        value = float(re.sub("[,_]", "", spelt[1])) * _SUFFIXES[spelt[2]]
    if value is None:
        return None
    if isinstance(value, numbers.Integral):
        return check_int(name, value, 1, 10**18)
    return round(check_real(name, value, 1, 1e18))
