"""From timestamps, as numbers or dates, to numbers in the same order."""

import contextlib

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from movielens_fractal.source.values import DECIMAL, Column, as_text, matches

# Formats for dates whose separators have been made spaces. Only the last two can be confused.
_NAMED_MONTHS = ("%d %b {year}", "%b %d {year}")
_DAY_FIRST, _MONTH_FIRST = "%d %m {year}", "%m %d {year}"
_CLOCKS = (" %H:%M:%S", " %H:%M", "", " %I:%M:%S %p", " %I:%M %p")
_WITHOUT = "To hold out by seed instead, pass columns='timestamp='."


def times(column: Column, date_format: str | None) -> np.ndarray:
    """Returns a number for each row that is larger where the row is later."""
    values = column.values
    if pa.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    missing = f"the timestamp is missing. {_WITHOUT}"
    column.check(np.asarray(pc.is_null(values, nan_is_null=True)), missing)
    if pa.types.is_temporal(values.type):
        return values.to_numpy().astype(np.int64)
    if pa.types.is_integer(values.type) or pa.types.is_floating(values.type):
        return _in_one_unit(column, values.to_numpy())
    if date_format is None:
        with contextlib.suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            values = values.cast(pa.int64())  # the usual case, at a tenth of the cost of the rest
        if pa.types.is_integer(values.type):
            return _in_one_unit(column, values.to_numpy())

    texts = as_text(values, column, "timestamp")
    column.check(np.asarray(pc.equal(texts, "")), missing)
    if date_format is not None:
        parsed = pc.strptime(texts, date_format, "s", error_is_null=True)
        return _complete(column, parsed, f"the date {{}} does not fit date_format={date_format!r}")
    if matches(texts[:100], r"^[-+]?\d[\d.,' \x{a0}\x{202f}eE+]*$").mean() > 0.5 and not (
        matches(texts[:100], r"^\d+\.\d{1,2}\.").any()
    ):
        return _in_one_unit(column, _numbers(column, texts))
    return _dates(column, texts)


def _numbers(column: Column, texts: pa.ChunkedArray) -> np.ndarray:
    column.check(
        matches(texts, r"^\d([.,]\d{1,5})?E\+\d\d$"),
        "a spreadsheet has rounded the timestamp {}; save the column with all its digits",
    )
    grouped = matches(texts, r"^\d{1,3}([.,' \x{a0}\x{202f}]\d{3}){2,}$")
    if grouped.any():
        texts = pc.if_else(grouped, pc.replace_substring_regex(texts, r"\D", ""), texts)
    texts = pc.replace_substring(texts, ",", ".")
    column.check(~matches(texts, DECIMAL), f"the timestamp {{}} is not a number. {_WITHOUT}")
    try:
        return texts.cast(pa.int64()).to_numpy()
    except pa.ArrowInvalid:
        return texts.cast(pa.float64()).to_numpy()


def _in_one_unit(column: Column, numbers: np.ndarray) -> np.ndarray:
    """Only the order matters, so any unit will do, unless the rows mix two."""
    if numbers.min() >= 1e8 and numbers.max() >= 1e11:
        seconds = numbers < 1e10
        if seconds.any() and (seconds | (numbers >= 1e11)).all():
            problem = "the timestamp {} is in another unit than the rows above; use one unit"
            column.refuse(seconds != seconds[0], problem)
    return numbers


def _dates(column: Column, texts: pa.ChunkedArray) -> np.ndarray:
    for zone in (None, "UTC"):
        iso = pc.replace_substring(texts, " UTC", "Z") if zone else texts
        with contextlib.suppress(pa.ArrowInvalid):
            return iso.cast(pa.timestamp("ns", zone)).to_numpy().astype(np.int64)

    texts = pc.replace_substring_regex(
        texts, r"^(\w+)[-/. ]+(\w+)[-/., ]+(\d+)[T, ]*", r"\1 \2 \3 "
    )
    texts = pc.utf8_trim_whitespace(pc.replace_substring(texts, "\u202f", " "))
    first = texts[:1]
    if matches(first, r"^\d{4} ")[0]:
        layouts: tuple[str, ...] = ("%Y %m %d",)
    else:
        layouts = (_DAY_FIRST, _MONTH_FIRST) if matches(first, r"^\d+ \d+ ")[0] else _NAMED_MONTHS
    year = "%Y" if matches(first, r"^\w+ \w+ \d{4}")[0] else "%y"
    readings = [_parse(texts, layout.format(year=year)) for layout in layouts]
    best, *others = sorted(readings, key=lambda parsed: parsed.null_count)
    problem = "the timestamp {} is not a number or a known kind of date; pass date_format="
    numbers = _complete(column, best, problem)
    if others and not others[0].null_count:
        column.check(
            np.asarray(pc.not_equal(best, others[0])),
            "day and month cannot be told apart in {} or any other date. "
            "Pass date_format=, as in '%d/%m/%Y %H:%M' or '%m/%d/%Y'.",
        )
    return numbers


def _parse(texts: pa.ChunkedArray, day: str) -> pa.ChunkedArray:
    """Parses dates with any clock: a spreadsheet leaves out the time at midnight."""
    parsed = pa.nulls(len(texts), pa.timestamp("s"))
    for clock in _CLOCKS:
        parsed = pc.coalesce(parsed, pc.strptime(texts, day + clock, "s", error_is_null=True))
        if not parsed.null_count:
            break
    return parsed


def _complete(column: Column, parsed: pa.ChunkedArray, problem: str) -> np.ndarray:
    column.check(np.asarray(pc.is_null(parsed)), problem)
    return np.asarray(parsed.cast(pa.int64()))
