"""The fields of `Config` that take many forms. Each function returns its field in one."""

import datetime
import numbers
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from movielens_fractal.config import growths
from movielens_fractal.config.fields import moment
from movielens_fractal.config.outline import Outline, is_outline, parsing
from movielens_fractal.errors import Error, check_int, check_real

SPLITS = ("train", "validation", "test")
NEVER = "never"  # the `test_from` that holds nothing out


def _path_text(path: os.PathLike[str]) -> str:
    """Spells a path so that a folder called ml-20m is not taken for the release."""
    text = os.fspath(path)
    return text if os.path.dirname(text) else os.path.join(os.curdir, text)


def cut(name: str, when: Any) -> int | float | str | None:
    """Returns a number, a date in ISO form and UTC, or for `test_from`, `NEVER`."""
    if name == "test_from" and isinstance(when, str) and when.strip().lower() == NEVER:
        return NEVER
    when = moment(when) if isinstance(when, str) else when
    if when is None:
        return None
    if isinstance(when, numbers.Integral):
        return check_int(name, when, -(2**63), 2**63 - 1)
    if isinstance(when, numbers.Real):
        return check_real(name, when, -9e18, 9e18)
    try:
        date = datetime.datetime.fromisoformat(str(when).replace("Z", "+00:00"))
    except ValueError:
        never = f", or {NEVER!r}" if name == "test_from" else ""
        raise Error(
            f"{name} must be a time, a date like '2014-01-31' or a quantile like 0.9{never}, "
            f"got {when!r}"
        ) from None
    return (date.replace(tzinfo=None) - (date.utcoffset() or datetime.timedelta())).isoformat()


def source(given: Any) -> Any:
    if is_outline(given):
        return given if isinstance(given, Outline) else parsing.from_json(given)
    if not isinstance(given, Mapping):
        return _part(given)
    if not {"train", "test"} <= given.keys() <= set(SPLITS):
        raise Error(
            "a source with its own splits has 'train', 'test' and perhaps 'validation', "
            f"got {', '.join(map(repr, list(given)[:5]))}. Pass a table as a DataFrame."
        )
    return {name: _part(given[name]) for name in SPLITS if name in given}


def table(name: str, given: Any) -> Any:
    if given is None or given is False:
        return None
    if isinstance(given, os.PathLike):
        return _path_text(given)
    is_table = hasattr(given, "columns") or hasattr(given, "__arrow_c_stream__")
    if getattr(given, "ndim", 2) != 2:
        raise Error(f"{name} must have rows and columns, got a {type(given).__name__}")
    if is_table or (isinstance(given, str) and given) or given is True:
        return given
    raise Error(f"{name} must be a path, or a pandas or Arrow table, got {given!r:.60}")


def _part(source: Any) -> Any:
    if isinstance(source, os.PathLike):
        return _path_text(source)
    if isinstance(source, str) and source:
        return source
    if any(hasattr(source, mark) for mark in ("iloc", "__arrow_c_stream__", "tocoo")):
        return source
    raise Error(
        "source must be a name, a path, a pandas or Arrow table or a SciPy sparse matrix, "
        f"got {source if isinstance(source, str) else type(source).__name__!r}"
    )


def reduced(given: Any) -> Any:
    if isinstance(given, os.PathLike):
        return _path_text(given)
    if given is None or isinstance(given, str):
        return given
    if hasattr(given, "toarray") and given.ndim == 2:
        growths.check_blocks(*given.shape)
        given = given.toarray()
    try:
        matrix = np.array(given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise Error(f"reduced must be a matrix of numbers: {error}") from None
    if matrix.ndim != 2 or not np.isfinite(matrix).all() or not matrix.any():
        raise Error("reduced must be a two-dimensional matrix of finite numbers, not all zero")
    matrix.flags.writeable = False
    return matrix


def check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)
    except (LookupError, TypeError):
        raise Error(f"encoding must be a text encoding like 'cp1251', got {encoding!r}") from None
