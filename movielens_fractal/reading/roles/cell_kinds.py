"""What a column's values look like. Most of them decide; a bad one is refused later, by line."""

import datetime
import re
from collections.abc import Callable, Sequence

from movielens_fractal.reading.values import date_formats

Cells = Sequence[str]

MISSING = r"(?i)^(|na|n/a|nan|nat|null|none|<na>|\\N|#N/A|-|\?)$"
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_GROUPED = re.compile(r"\d{1,3}([.,' \xa0\u202f]\d{3}){3,}")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\\.?"
_DAY = r"\d\d?(st|nd|rd|th|\.)?"
_YEAR = r"(\d\d){1,2}"
_DATE_FORMS = (
    rf"\d{{4}}[-/.年] ?(\d\d?|{_MONTH})[-/.月] ?\d\d?",
    rf"\d\d?[-/.]\d\d?[-/.]{_YEAR}",
    r"\d\d? \d\d?, \d{4}",
    rf"{_DAY}[-/ ]?{_MONTH}[-/, ]*{_YEAR}",
    rf"{_MONTH}[-/ ]+{_DAY}[-/, ]+{_YEAR}",
    r"\d{8}(?=[T _]\d\d:?\d\d)",
)
_DATE = re.compile(rf"(?i)([a-z]{{3,9}},? +)?({'|'.join(_DATE_FORMS)})([T_ ,:日Z+].*)?")
_DIGITS_OF_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d([0-5]\d){0,2})?(\.0)?")
_FORMATS_OF_DIGITS = (
    *("%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%m%d%H%M%S%f"),
    *("%Y%m", "%y%m%d", "%y%m%d%H", "%y%m%d%H%M%S"),
)
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AP]M)?(Z|[-+]\d\d:?\d\d)?", re.IGNORECASE)
_IDS = {
    "user": re.compile(r"A[0-9A-Z]{9,27}|(?i:(u|user|cust|customer)[-_ ]?\d+|\S+@\S+\.\w+)"),
    "item": re.compile(
        r"B[0-9][0-9A-Z]{8}|0\d{8}[\dX]|\d{9}X|97[89]\d{10}|tt\d{7,8}|.+ \((19|20)\d\d\)"
        r"|(?i:(i|item|movie|product|sku|song|track|book)[-_ ]?\d+)"
    ),
}


def present(cells: Cells) -> list[str]:
    return [cell for cell in cells if not re.match(MISSING, cell)]


def mostly(test: Callable[[str], object], cells: Cells) -> bool:
    cells = present(cells)
    return sum(bool(test(cell)) for cell in cells) > 0.85 * len(cells)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell))


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell))


def is_digits_of_date(cell: str) -> bool:
    return bool(_DIGITS_OF_DATE.fullmatch(cell))


def format_of_digits(cells: Cells) -> str | None:
    """Returns the `date_format` by which all of some distinct numbers are dates, or None."""
    for date_format in _FORMATS_OF_DIGITS:
        least = 1 if date_format.startswith("%Y%m%d") else 10  # the others fit more by chance
        if len(cells) >= least and all(_spells_date(cell, date_format) for cell in cells):
            return date_format
    return None


def _spells_date(cell: str, date_format: str) -> bool:
    try:
        moment = datetime.datetime.strptime(cell, date_format)
    except ValueError:
        return False
    spelt = moment.strftime(date_format)
    return 1950 <= moment.year < 2100 and cell in (spelt, spelt[:17])  # or with milliseconds


def fits(date_format: str | None) -> Callable[[str], bool]:
    return lambda cell: bool(date_format and re.match(date_formats.pattern(date_format), cell))


def number(cell: str) -> float:
    """Returns NaN for what is no number."""
    if _GROUPED.fullmatch(cell):
        return float(re.sub(r"\D", "", cell))
    return float(cell.replace(",", ".")) if is_number(cell) else float("nan")


def is_epoch(cell: str) -> bool:
    """Tells a number that is a time from 1989 to 2039, in seconds or any of their usual parts."""
    return any(6e8 < number(cell) / 1000**k < 2.2e9 for k in range(4))


def is_spreadsheet_day(cell: str) -> bool:
    """Tells a count of days since 1900, from 1995 to 2039."""
    return 34_700 < number(cell) < 51_000


def is_moment(cell: str) -> bool:
    return is_date(cell) or is_epoch(cell) or is_digits_of_date(cell)


def is_small(cell: str) -> bool:
    return abs(number(cell)) <= 100


def is_large(cell: str) -> bool:
    return number(cell) >= 1e7


def has_fractions(cells: Cells) -> bool:
    return mostly(is_number, cells) and any(number(cell) % 1 > 0 for cell in cells)


def is_flag(cells: Cells) -> bool:
    values = {cell.lower().removesuffix(".0") for cell in present(cells)}
    return values in ({"0", "1"}, {"false", "true"})


def counts_rows(cells: Cells) -> bool:
    return len(cells) > 2 and any(
        list(cells) == [str(first + k) for k in range(len(cells))] for first in (0, 1)
    )


def role_of_ids(cells: Cells) -> str | None:
    """Knows the ids of Amazon, books and IMDb, and ids with a word in front."""
    return next((role for role, form in _IDS.items() if mostly(form.fullmatch, cells)), None)
