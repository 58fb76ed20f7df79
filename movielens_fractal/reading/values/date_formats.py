"""Dates in a format of `strptime`, read alike on every platform and under every locale.

Arrow's `strptime` is the platform's. That follows the locale, passes over weeks and zones, makes
3 March of 31 February, and on Windows knows no names of months.
"""

import functools
import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from movielens_fractal.errors import Error
from movielens_fractal.foundations.arrays import Bools, Int64s

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_TO_12, _TO_59, _WEEK = "1[0-2]|0?[1-9]", r"[0-5]?\d", r"5[0-3]|[0-4]?\d"
_FIELDS = {
    **dict.fromkeys("YG", r"\d{1,4}"),
    **dict.fromkeys("UWV", _WEEK),
    **{"y": r"\d\d?", "m": _TO_12, "d": r"3[01]|[12]\d|0?[1-9]", "j": r"\d{1,3}"},
    **{"H": r"2[0-3]|[01]?\d", "I": _TO_12, "M": _TO_59, "S": f"6[01]|{_TO_59}"},
    **{"u": "[1-7]", "w": "[0-6]", "s": r"\d{1,12}", "f": r"\d+", "p": "(?i:[ap]m)"},
    **{"z": r"Z|[-+]\d\d(?::?\d\d)?", "Z": r"[^\d\s]\S*"},
    "b": "(?i:{})".format("|".join(f"{x}|{x[:3]}" for x in _MONTHS.split())),
    "a": "(?i:{})".format("|".join(f"{x}|{x[:3]}" for x in _WEEKDAYS.split())),
}
_SHORT_FOR = {
    **{"B": "%b", "h": "%b", "A": "%a", "e": "%d", "k": "%H", "l": "%I", "P": "%p"},
    **{"F": "%Y-%m-%d", "D": "%m/%d/%y", "x": "%m/%d/%y", "T": "%H:%M:%S", "X": "%H:%M:%S"},
    **{"R": "%H:%M", "r": "%I:%M:%S %p", "c": "%a %b %d %H:%M:%S %Y", "n": " ", "t": " "},
}


class Parsed(NamedTuple):
    microseconds: Int64s  # as if the clock showed UTC
    fits: Bools
    exists: Bools
    zones: pa.ChunkedArray | None


@functools.cache
def pattern(date_format: str) -> str:
    """Returns a regular expression for Arrow and `re`, with a group for each directive."""
    seen: set[str] = set()

    def translated(found: re.Match[str]) -> str:
        if (letter := found[2]) in (None, "%"):
            return r"\s*" if found[0].isspace() else re.escape(found[0][-1])
        if letter not in _FIELDS:
            raise Error(f"date_format={date_format!r} has %{letter}, which is not known")
        group = "?:" if letter in seen else f"?P<{letter}>"
        seen.add(letter)
        field = f"({group}{_FIELDS[letter]})"
        return f"(?:[.,]{field})?" if found[1] else rf"\s*{field}"

    spelt = re.sub("%[-_0#EO]?(.)", lambda x: _SHORT_FOR.get(x[1], f"%{x[1]}"), date_format)
    return "^(?P<any>){}$".format(re.sub(r"([.,](?=%f))?%(.)|.", translated, spelt))


def parse(texts: pa.ChunkedArray, date_format: str) -> Parsed:
    found = pc.extract_regex(texts, pattern(date_format))
    given = {field.name: pc.struct_field(found, field.name) for field in found.type}

    def number(letter: str, default: int = 0) -> Int64s:
        if letter not in given:
            return np.full(len(texts), default)
        return given[letter].cast(pa.int64()).fill_null(default).to_numpy()

    def place(letter: str, names: str) -> Int64s:
        starts = pc.utf8_lower(pc.utf8_slice_codeunits(given[letter], 0, 3))
        return pc.index_in(starts, pa.array(x[:3] for x in names.split())).fill_null(0).to_numpy()

    years = number("G" if "G" in given else "Y", 1900)
    if "y" in given:
        years = 1969 + (number("y") - 69) % 100
    months = (years - 1970) * 12 + (place("b", _MONTHS) if "b" in given else number("m", 1) - 1)
    first = _first_days(months)
    days = first + number("j" if "j" in given else "d", 1) - 1
    exists = (first <= days) & (days < _first_days(months + (12 if "j" in given else 1)))
    week = next((x for x in "UWV" if x in given), None)
    if week and not given.keys() & set("dj"):
        weekday = number("u" if "u" in given else "w", int(week != "U")) - 1
        weekday = place("a", _WEEKDAYS) if "a" in given else weekday
        days = _in_week(_first_days((years - 1970) * 12), week, number(week), weekday)
    hours = number("I") % 12 if "I" in given else number("H")
    if given.keys() >= set("Ip"):
        hours = hours + 12 * place("p", "am pm")
    seconds = ((days * 24 + hours) * 60 + number("M")) * 60 + number("S")
    if "f" in given:
        given["f"] = pc.utf8_rpad(pc.utf8_slice_codeunits(given["f"], 0, 6), 6, "0")
    microseconds = (number("s") if "s" in given else seconds) * 10**6 + number("f")
    return Parsed(
        microseconds, np.asarray(pc.is_valid(found)), exists, given.get("z", given.get("Z"))
    )


def _first_days(months: Int64s) -> Int64s:
    return months.astype("M8[M]").astype("M8[D]").astype(np.int64)


def _in_week(new_year: Int64s, kind: str, week: Int64s, weekday: Int64s) -> Int64s:
    """Week 1 starts on the first Sunday (U) or Monday (W), or holds 4 January (V). Monday is 0."""
    opening = 6 if kind == "U" else 0
    earliest = new_year - 3 * (kind == "V")
    start = earliest + (opening - earliest - 3) % 7  # day 0 was a Thursday
    days = start + 7 * (week - 1) + (weekday - opening) % 7
    return days if kind == "V" else np.maximum(days, new_year)
