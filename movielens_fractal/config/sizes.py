"""The fields that give an expansion's size: a shape, or targets from which one follows."""

import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from movielens_fractal.errors import Error, check_int, check_real

MAX_BLOCKS = 2**22  # the rates are a dense matrix, in memory and in the recipe
MAX_RANK = 1024  # singular triplets of the source, min(rows, cols)
TARGETS = ("num_users", "num_items", "num_events")

_SUFFIXES = {"": 1, "k": 10**3, "m": 10**6, "b": 10**9, "g": 10**9, "t": 10**12}
_LONG_TAIL = "growth='long_tail' has no such limit, and a larger source needs fewer blocks."


def checked(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the shape and the targets. A side that follows from the source is None."""
    found = {name: count(name, fields[name]) for name in TARGETS}
    rows, cols, reduced = fields["rows"], fields["cols"], fields["reduced"]
    rivals = ("rows", "num_users"), ("cols", "num_items"), *(("reduced", x) for x in TARGETS)
    for side, target in rivals:
        if fields[side] is not None and found[target]:
            raise Error(f"{side} and {target} both set the size; give one of them")
    if isinstance(reduced, str) and rows is None and cols is None:
        return found
    default: tuple[Any, ...] = (
        None if found["num_users"] else 16,
        None if found["num_items"] else 32,
    )
    if fields["growth"] == "long_tail":
        default = None if found["num_events"] else default[0], None
    elif isinstance(reduced, np.ndarray):
        default = reduced.shape
    m = default[0] if rows is None else check_int("rows", rows, 1)
    n = default[1] if cols is None else check_int("cols", cols, 1)
    if isinstance(reduced, np.ndarray) and (m, n) != reduced.shape:
        raise Error(f"reduced has shape {reduced.shape}, but rows and cols say {(m, n)}")
    if fields["growth"] == "long_tail":
        check_int("rows", m or 1, 1, MAX_BLOCKS)
    elif m and n:
        check_blocks(m, n, _LONG_TAIL)
        if reduced is None and min(m, n) > MAX_RANK:
            limit = f"the smaller of rows and cols must be at most {MAX_RANK:,}"
            raise Error(f"{limit}, got {m}x{n}. {_LONG_TAIL}")
    return found | {"rows": m, "cols": n}


def superseded(changes: Mapping[str, Any], growth: str) -> dict[str, None]:
    """Returns the fields of an earlier size that give way to those among some changes."""
    rivals = {
        "reduced": ("rows", "cols", *TARGETS),
        "rows": ("num_users",),
        "cols": ("num_items",),
        "num_users": ("rows",),
        "num_items": ("cols",),
    }
    if growth == "long_tail":  # whose items follow its users, unless they are named too
        rivals |= dict.fromkeys(("num_users", "num_events"), ("rows", "cols", *TARGETS))
    return {x: None for name in rivals if changes.get(name) is not None for x in rivals[name]}


def check_blocks(rows: int, cols: int, remedy: str = "") -> None:
    """Raises if the grid has more blocks than the limit."""
    if rows * cols > MAX_BLOCKS:
        limit = f"an expansion has at most {MAX_BLOCKS:,} blocks"
        raise Error(f"{limit}, got {rows:,} by {cols:,}. {remedy}".strip())


def count(name: str, value: Any) -> int | None:
    """Takes 50_000_000, 50e6 and "50M"."""
    if isinstance(value, str):
        found = re.fullmatch(
            r"(\d[\d_]*(?:,\d{3})*(?:\.\d+)?(?:e\+?\d+)?) ?([kmbgt]?)", value.lower()
        )
        if not found:
            raise Error(f"{name} must be a number like 50000000, 5e7 or 50M, got {value!r}")
        value = float(re.sub("[,_]", "", found[1])) * _SUFFIXES[found[2]]
    if value is None:
        return None
    if isinstance(value, numbers.Integral):
        return check_int(name, value, 1, 10**18)
    return round(check_real(name, value, 1, 1e18))
