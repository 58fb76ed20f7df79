"""From timestamps, as numbers or dates, to numbers in the same order."""

import contextlib
import decimal
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from movielens_fractal.errors import Error
from movielens_fractal.reading.events import DECIMAL
from movielens_fractal.reading.table import Column
from movielens_fractal.reading.values import date_formats, zones
from movielens_fractal.reading.values.cells import as_text, matches
from movielens_fractal.reading.values.date_formats import Parsed

# Formats for dates whose separators have been made spaces. Only the last two can be confused.
_NAMED_MONTHS = ("%d %b {year}", "%b %d {year}")
_DAY_FIRST, _MONTH_FIRST = "%d %m {year}", "%m %d {year}"
_CLOCKS = (" %H:%M:%S", " %H:%M", "", " %I:%M:%S %p", " %I:%M %p")
WITHOUT = "To hold out by seed instead, pass columns='timestamp='."
_MEND = "Mend it, or empty its cell and pass drop_missing=True."
_MOST_DATES = 0.9
_SPELLINGS = (  # each brings a way to write dates nearer to "day month year clock"
    (r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +", ""),
    (r"^([A-Za-z]+) +(\d+) (\d+:\d\d:\d\d) (\d{4})$", r"\1 \2 \4 \3"),  # as C and Twitter do
    (r"^(\d{4})(\d\d)(\d\d)[T _](\d\d):?(\d\d):?(\d\d)Z?$", r"\1 \2 \3 \4:\5:\6"),
    (r"^(\d{4})(\d\d)(\d\d)[T _]", r"\1 \2 \3 "),
    (r"^(\d\d?)([A-Za-z]{3})(\d+)", r"\1 \2 \3"),
    (r"(\d)(?:st|nd|rd|th)\b", r"\1"),
    (r"(?i)\bSept\b", "Sep"),
    (r"^(\w+)[-/. 年]+(\w+)[-/., 月]+(\d+)(?:[T_:, 日]|at )*", r"\1 \2 \3 "),
    (r"(?i)(\d)[ \x{202f}]?([AP]M)$", r"\1 \2"),
)


def times(
    column: Column, date_format: str | None, notes: list[str]
) -> tuple[np.ndarray, str | None]:
    """Returns a number for each row that is larger where the row is later, and a date's unit."""
    values = column.values
    if pa.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    if pa.types.is_time(values.type):
        raise Error(f"{column.where(0)}: a time of day is not a timestamp. {WITHOUT}")
    if pa.types.is_date(values.type):
        values = values.cast(pa.timestamp("ms"))
    if pa.types.is_temporal(values.type):
        unit = values.type.unit if pa.types.is_timestamp(values.type) else None
        return values.to_numpy().astype(np.int64), unit
    if date_format is None:
        if not pa.types.is_floating(values.type):
            with contextlib.suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
                values = values.cast(pa.int64())  # the usual case, at a tenth of the rest's cost
        if pa.types.is_integer(values.type) or pa.types.is_floating(values.type):
            return _ordered(column, values.to_numpy()), None
    elif pa.types.is_floating(values.type):  # digits of dates, which gaps have made floats
        with contextlib.suppress(pa.ArrowInvalid):
            values = values.cast(pa.int64())

    texts = as_text(values, column, "timestamp")
    if date_format is not None:
        return _formatted(column, texts, date_format, notes), "us"
    if matches(texts[:100], r"^[-+]?\d[\d.,' \x{a0}\x{202f}eE+]*$").mean() > 0.5 and not (
        matches(texts[:100], r"^\d+\.\d{1,2}\.|^\d\d? \d\d?, ").any()
    ):
        return _ordered(column, _numbers(column, texts)), None
    for zone in (None, "UTC"):
        iso = pc.replace_substring(texts, " UTC", "Z") if zone else texts
        with contextlib.suppress(pa.ArrowInvalid):
            return iso.cast(pa.timestamp("ns", zone)).to_numpy().astype(np.int64), "ns"
    return _dates(column, texts, notes), "us"


def _formatted(
    column: Column, texts: pa.ChunkedArray, date_format: str, notes: list[str]
) -> np.ndarray:
    if re.fullmatch("(%[YymdjHIMSUWV])+", date_format):  # a number has lost its leading zero
        width = len(date_format) + 2 * ("%Y" in date_format) + ("%j" in date_format)
        texts = pc.utf8_lpad(pc.replace_substring_regex(texts, r"\.0+$", ""), width, "0")
    problem = f"the date {{}} does not fit date_format={date_format!r}"
    return _microseconds(column, date_formats.parse(texts, date_format), problem, notes)


def _without_fractions(texts: pa.ChunkedArray) -> tuple[pa.ChunkedArray, Any]:
    """Takes the fractions of a second out of dates, and returns them as microseconds."""
    found = pc.struct_field(pc.extract_regex(texts, r":\d\d[.,](?P<digits>\d{1,6})"), 0)
    if found.null_count == len(found):
        return texts, 0
    fractions = pc.utf8_rpad(found.fill_null(""), 6, "0").cast(pa.int64()).to_numpy()
    return pc.replace_substring_regex(texts, r"(:\d\d)[.,]\d+", r"\1"), fractions


def _numbers(column: Column, texts: pa.ChunkedArray) -> np.ndarray:
    column.check(
        matches(texts, r"^\d([.,]\d{1,5})?E\+\d\d$"),
        "a spreadsheet has rounded the timestamp {}; save the column with all its digits",
    )
    grouped = matches(texts, r"^\d{1,3}([.,' \x{a0}\x{202f}]\d{3})+$")
    if grouped.any() and not matches(texts, r"^\d{1,3}(\D\d{3}){2,}$").any():
        if (grouped | matches(texts, r"^\d{1,3}$")).all() and not grouped.all():
            column.refuse(grouped, "the timestamp {} may have decimals or thousands; save it plain")
    elif grouped.any():
        texts = pc.if_else(grouped, pc.replace_substring_regex(texts, r"\D", ""), texts)
    texts = pc.replace_substring(texts, ",", ".")
    column.check(~matches(texts, DECIMAL), f"the timestamp {{}} is not a number. {WITHOUT}")
    with contextlib.suppress(pa.ArrowInvalid):
        return texts.cast(pa.int64()).to_numpy()
    floats = texts.cast(pa.float64()).to_numpy()
    if not matches(texts, r"^[-+]?(\d\.?){16}").any() or not matches(texts, r"^[^eE]*$").any():
        return floats
    return _exact(column, texts, floats)


def _exact(column: Column, texts: pa.ChunkedArray, floats: np.ndarray) -> np.ndarray:
    """Returns numbers with more digits than a float has as integers, if floats would tie some."""
    try:
        decimals = texts.cast(pa.decimal256(60, 30))
    except pa.ArrowInvalid:
        return floats
    if np.abs(floats).max() < 2**53 and pc.count_distinct(decimals).as_py() == len(
        np.unique(floats)
    ):
        return floats
    for scale in (1, 10**3, 10**6, 10**9):
        with contextlib.suppress(pa.ArrowInvalid):
            scaled = pc.multiply(decimals, pa.scalar(decimal.Decimal(scale)))
            return scaled.cast(pa.int64()).to_numpy()
    if pc.count_distinct(decimals).as_py() > len(np.unique(floats)):
        column.refuse(
            floats == floats.max(), "timestamps such as {} have too many digits; round them"
        )
    return floats


def _ordered(column: Column, numbers: np.ndarray) -> np.ndarray:
    """Only the order matters, so any unit will do, unless the numbers are dates."""
    if numbers.min() >= 1 and numbers.max() < 31_130_000:
        digits = np.rint(numbers * 10_000) if numbers.max() < 13 else numbers  # as in 12.2019
        before, year = np.divmod(digits, 10_000)
        if before.min() > 0 and np.ptp(before) > 0 and (np.abs(year - 2000) < 100).all():
            problem = "the timestamp {} looks like a date that ends in its year; pass date_format="
            column.refuse(digits > 0, problem)
    return numbers


def check_one_unit(column: Column, numbers: np.ndarray) -> None:
    """Refuses counts since 1970 in two units, of which one is a thousandth or less of the other."""
    if numbers.max() < 1e11 or numbers.max() / 10 < numbers.min():
        return
    is_set = (numbers > 0) & (numbers < 9e18)  # the others may stand for gaps
    units, size = np.divmod(np.log10(np.where(is_set, numbers, 1)) - 8, 3)
    is_count = (units >= 0) & (size > 0.5) & (size < 2)  # from 1980 to 2286
    if np.count_nonzero(is_set & ~is_count) <= len(numbers) // 100:
        problem = "the timestamp {} is in another unit than the rows above; use one unit"
        column.check(is_count & (units != units[is_count.argmax()]), problem)


def _dates(column: Column, texts: pa.ChunkedArray, notes: list[str]) -> np.ndarray:
    may_start_with_year = matches(texts[:1], r"^\d\d[-/]\d\d?[-/]\d\d?\b")[0]
    texts, fractions = _without_fractions(texts)
    texts, ahead = zones.taken_out(column, texts, notes)
    for pattern, replacement in _SPELLINGS:
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    texts = pc.utf8_trim_whitespace(texts)
    first = texts[:1]
    if matches(first, r"^\d{4} ")[0]:
        patterns: tuple[str, ...] = ("%Y %m %d", "%Y %b %d")
    else:
        patterns = (_DAY_FIRST, _MONTH_FIRST) if matches(first, r"^\d+ \d+ ")[0] else _NAMED_MONTHS
        patterns += ("%y %m %d",) if may_start_with_year else ()
    year = "%Y" if matches(first, r"^\w+ \w+ \d{4}")[0] else "%y"
    clocked = ([pattern.format(year=year) + clock for clock in _CLOCKS] for pattern in patterns)
    readings = (_parse(texts, formats) for formats in clocked)
    best, *others = sorted(readings, key=lambda reading: -reading.fits.sum())
    problem = "the timestamp {} is not a number or a known kind of date; pass date_format="
    if best.fits.mean() > _MOST_DATES:  # then no one format would fit them all
        problem = f"the timestamp {{}} is unlike the other dates. {_MEND}"
    numbers = _microseconds(column, best, problem, notes)
    for other in (x for x in others if x.fits.all()):
        column.check(
            other.microseconds != numbers,
            "day, month and year cannot be told apart in {} or any other date. "
            "Pass date_format=, as in '%d/%m/%Y %H:%M' or '%m/%d/%y'.",
        )
    return numbers + fractions - ahead


def _parse(texts: pa.ChunkedArray, formats: list[str]) -> Parsed:
    """Parses dates in any of some formats: a spreadsheet leaves out the time at midnight."""
    distinct = pc.dictionary_encode(texts.combine_chunks(), "encode")
    size = len(distinct.dictionary)
    found = np.zeros(size, np.int64), np.zeros(size, bool), np.zeros(size, bool)
    for pattern in formats:
        left = ~found[1]
        parsed = date_formats.parse(pa.chunked_array([distinct.dictionary.filter(left)]), pattern)
        for whole, part in zip(found, parsed, strict=False):
            whole[left] = part
    microseconds, fits, exists = (x[distinct.indices.to_numpy()] for x in found)
    return Parsed(microseconds, fits, exists, None)


def _microseconds(column: Column, parsed: Parsed, problem: str, notes: list[str]) -> np.ndarray:
    column.check(~parsed.fits, problem)
    column.check(~parsed.exists, f"the date {{}} does not exist. {_MEND}")
    ahead = 0 if parsed.zones is None else zones.ahead(column, parsed.zones, notes)
    return parsed.microseconds - ahead
