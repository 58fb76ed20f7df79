"""The one exception, and the checks of arguments that raise it."""

import datetime
import difflib
import math
import numbers
import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

# What a terminal obeys, and what turns the direction of the text around it.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


class Error(ValueError):
    """Something that is the user's to fix. The message names the cause and the remedy."""

    def __init__(self, *args: object) -> None:
        # TFDS would raise another type in place of an exception with a `__str__` of its own.
        super().__init__(*(printable_lines(x) if isinstance(x, str) else x for x in args))


def printable(text: str) -> str:
    """Returns text from a user's file as one line, with its control characters escaped."""
    return _CONTROL.sub(lambda control: ascii(control[0])[1:-1], text)


def printable_lines(text: str) -> str:
    """Returns text with its control characters escaped, except for its line feeds."""
    return "\n".join(map(printable, text.split("\n")))


def suggestion(word: object, known: Iterable[str]) -> str:
    """Returns a sentence that suggests the nearest known word, or nothing."""
    spelt = {x.lower(): x for x in known}
    near = difflib.get_close_matches(str(word).lower(), spelt, n=1)
    return f" Did you mean {spelt[near[0]]!r}?" if near else ""


def no_column(label: str, name: object, known: Collection[str]) -> Error:
    listed = ", ".join(map(repr, list(known)[:20]))
    only = f", only {listed}" if known else ""
    return Error(f"{label} has no column {name!r}{only}.{suggestion(name, known)}")


def check_choice(name: str, value: object, known: Collection[str]) -> None:
    """Raises unless `value` is one of `known`."""
    if not isinstance(value, str) or value not in known:
        options = ", ".join(map(repr, known))
        raise Error(f"{name} must be one of {options}, got {value!r}.{suggestion(value, known)}")


def check_int(name: str, value: object, least: int, most: int | None = None) -> int:
    """Returns `value` as a Python integer, if it is a whole number in the range."""
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, numbers.Integral):
        raise Error(f"{name} must be an integer, got {value!r}")
    number = int(value)
    if number < least:
        raise Error(f"{name} must be at least {least:,}, got {number:,}")
    if most is not None and number > most:
        raise Error(f"{name} must be at most {most:,}, got {number:,}")
    return number


def check_real(name: str, value: object, least: float, most: float) -> float:
    """Returns `value` as a float, if it is a number in the range."""
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, numbers.Real):
        raise Error(f"{name} must be a number, got {value!r}")
    number = float(value)
    if not least <= number <= most:
        raise Error(f"{name} must be between {least:g} and {most:g}, got {number:g}")
    return number


def check_array(name: str, values: Any, remedy: str = "") -> np.ndarray:
    """Returns `values` as an array, if its rows are equally long."""
    try:
        return np.asarray(values)
    except ValueError:
        raise Error(
            f"{name} must be an array, and its lists have different lengths{remedy}"
        ) from None


def in_seconds(name: str, value: Any) -> Any:
    """Returns a `timedelta` of Python, NumPy or pandas as seconds, and anything else as it is."""
    if isinstance(value, np.timedelta64):
        if np.isnat(value) or np.datetime_data(value.dtype)[0] in ("generic", "Y", "M"):
            raise Error(f"{name} must have a unit of weeks or less, got {value!r}")
        value = float(value / np.timedelta64(1, "s"))
    elif isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    return int(value) if isinstance(value, float) and value.is_integer() else value


def check_seed(name: str, value: object) -> int:
    """Returns `value` as a seed: an integer of at most 64 bits, not negative."""
    return check_int(name, value, 0, 2**64 - 1)


def check_product(most: int, factors: dict[str, int]) -> None:
    """Raises if the product of some sizes is too large. Each is named as the user knows it."""
    if (product := math.prod(factors.values())) > most:
        values = " x ".join(f"{value:,}" for value in factors.values())
        raise Error(f"{' x '.join(factors)} must be at most {most:,}, got {values} = {product:,}")
