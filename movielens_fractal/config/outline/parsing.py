"""From an outline's JSON to an `Outline`. People edit these files, and get them from strangers."""

import contextlib
import datetime
import json
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from movielens_fractal.config import outline as form
from movielens_fractal.config.columns import check_distinct
from movielens_fractal.config.outline import MAX_EVENTS, Column, Kind, Outline, Traffic
from movielens_fractal.errors import Error, suggestion

_SLACK = 1.25  # for two figures that were each rounded, and perhaps capped
_MOST_MISMATCH = 3  # between the pairs of the users and those of the items
_EPOCH, _LAST_DAY = datetime.date(1970, 1, 1), 2_932_896  # the end of the year 9999

Range = tuple[float, float]
_COUNT, _SIZE, _LIFE = (0, MAX_EVENTS), (1, MAX_EVENTS), (0, 1)
_RANGES: dict[str, Range] = {
    **dict.fromkeys(("count", "repeats", "total"), _COUNT),
    **dict.fromkeys(("items", "users", "sessions", "size"), _SIZE),
    **dict.fromkeys(("from", "to"), (-form.MAX_MAGNITUDE, form.MAX_MAGNITUDE)),
    "life": _LIFE,
}


def from_bytes(content: bytes, label: str) -> Outline:
    """Reads a file's content, in any of JSON's encodings."""
    with _blamed_on(label):
        _check_length(len(content))
        return _outline(json.loads(content, object_pairs_hook=_without_doubles))


def from_json(document: Any, label: str = "the source") -> Outline:
    """Reads what `Outline.to_json` gives."""
    with _blamed_on(label):
        return _outline(json.loads(json.dumps(document, default=_plain)))


@contextlib.contextmanager
def _blamed_on(label: str) -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise Error(f"{label} is not a usable outline: it is nested too deeply") from None
    except (TypeError, ValueError) as error:
        raise Error(f"{label} is not a usable outline: {error}") from None


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise Error(f"it holds a {type(value).__name__}, which JSON does not have")


def _check_length(size: int) -> None:
    if size > form.MAX_BYTES:
        raise Error(f"it is over the limit of {form.MAX_BYTES:,} bytes")


def _without_doubles(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise Error(f"the key {key!r:.60} stands twice in one object")
        mapping[key] = value
    return mapping


def _outline(document: Any) -> Outline:
    if isinstance(document, dict) and document.get(form.FORMAT_KEY, form.FORMAT) != form.FORMAT:
        _number(form.FORMAT_KEY, document[form.FORMAT_KEY], (form.FORMAT, 10**6))
        raise Error(
            f"its {form.FORMAT_KEY} is {document[form.FORMAT_KEY]!r:.60}, and this release reads "
            f"{form.FORMAT}; upgrade movielens_fractal"
        )
    required = form.FORMAT_KEY, "users", "items", "rare_items", "traffic"
    _check_keys("the top level", document, required, ("about", *form.LISTS))
    text = json.dumps(document, separators=(",", ":"), ensure_ascii=False)
    _check_length(len(text))
    users, items = (
        _numeric_rows(name, document[name], fields)
        for name, fields in (("users", form.USER_FIELDS), ("items", form.ITEM_FIELDS))
    )
    _check_keys("rare_items", document["rare_items"], ("one_user", "two_users"))
    once, twice = (
        round(_number(f"rare_items.{name}", document["rare_items"][name], _COUNT))
        for name in ("one_user", "two_users")
    )
    columns = {of: _columns(key, document.get(key, [])) for key, of in form.LISTS.items()}
    check_distinct(
        [
            (column.name, key)
            for key, of in form.LISTS.items()
            for column in columns[of]
            if (key, column.name) != ("columns", "rating")
        ]
    )
    outline = Outline(text, users, items, (once, twice), _traffic(document["traffic"]), columns)
    _check_sizes(outline)
    return outline


def _check_keys(
    place: str, value: Any, required: Collection[str], optional: Collection[str] = ()
) -> None:
    if not isinstance(value, dict):
        raise Error(f"{place} must be an object with {', '.join(required)}, got {value!r:.60}")
    known = [*required, *optional]
    for key in value:
        if key not in known:
            raise Error(f"{place} has the unknown key {key!r:.60}.{suggestion(key[:60], known)}")
    for key in required:
        if key not in value:
            raise Error(f"{place} lacks the key {key!r}")


def _list(place: str, value: Any, lengths: Collection[int] | None = None) -> list[Any]:
    if not isinstance(value, list):
        raise Error(f"{place} must be a list, got {value!r:.60}")
    if lengths is not None and len(value) not in lengths:
        wanted = " or ".join(map(str, lengths))
        raise Error(f"{place} must have {wanted} entries, and has {len(value):,}")
    return value


def _number(place: str, value: Any, bounds: Range) -> float:
    least, most = bounds
    if type(value) not in (int, float) or not least <= value <= most:
        raise Error(f"{place} must be a number from {least:,} to {most:,}, got {value!r:.60}")
    return float(value)


def _text(place: str, value: Any) -> str:
    """JSON can spell half of a character, which no other format takes."""
    if not isinstance(value, str) or not value or value.encode(errors="replace").decode() != value:
        raise Error(f"{place} must be some text, got {value!r:.60}")
    return value


def _rows(place: str, table: dict[str, Any], fields: Sequence[str]) -> list[list[Any]]:
    """Returns the rows of a table that has the keys "fields" and "rows"."""
    if table["fields"] != list(fields):
        raise Error(f"{place}.fields must be {json.dumps(fields)}, got {table['fields']!r:.80}")
    rows = []
    for k, row in enumerate(_list(f"{place}.rows", table["rows"])):
        cells = zip(fields, _list(f"{place}.rows[{k}]", row, [len(fields)]), strict=True)
        rows.append([_cell(f"{name!r} of {place}.rows[{k}]", name, x) for name, x in cells])
    return rows


def _cell(place: str, field: str, value: Any) -> Any:
    if field == "word":
        return None if value is None else _text(place, value)
    number = _number(place, value, _RANGES[field])
    if field == "count" and number % 1:
        raise Error(f"{place} must be a whole number, got {value}")
    return number


def _numeric_rows(place: str, table: Any, fields: Sequence[str]) -> np.ndarray:
    _check_keys(place, table, ("fields", "rows"))
    rows = np.array(_rows(place, table, fields)).reshape(-1, len(fields))
    if not rows[:, 0].any():
        raise Error(f"{place}.rows has no {place}")
    return rows


def _check_sizes(outline: Outline) -> None:
    users, items = outline.users, outline.items
    for place, count, what in (
        ("users", outline.num_events, "events"),
        ("items", outline.num_items, "items"),
    ):
        if count > MAX_EVENTS:
            raise Error(
                f"{place}.rows has {count:,} {what}, over the limit of {MAX_EVENTS:,}. For more, "
                "grow it with a factor such as 100x."
            )
    for place, rows, others, count in (
        ("users", users, "items", outline.num_items),
        ("items", items, "users", outline.num_users),
    ):
        if (largest := rows[:, 1].max()) > _SLACK * count:
            raise Error(
                f"{place}.rows[{rows[:, 1].argmax()}] cannot be matched: each has {largest:,.0f} "
                f"{others}, and there are {count:,}"
            )
    of_users, of_items = outline.num_pairs, form.total(items[:, 0] * items[:, 1])
    if max(of_users, of_items) > _MOST_MISMATCH * min(of_users, of_items):
        raise Error(
            f"users.rows and items.rows cannot be matched: the first have {of_users:,} pairs of a "
            f"user and an item, and the second {of_items:,}"
        )
    if sum(outline.rare_items) > _SLACK * outline.num_items:
        raise Error(f"rare_items has more items than the {outline.num_items:,} of items.rows")


def _totals(place: str, values: Any, lengths: Collection[int] | None = None) -> list[float]:
    listed = enumerate(_list(place, values, lengths))
    return [_number(f"{place}[{k}]", value, _COUNT) for k, value in listed]


def _traffic(given: Any) -> Traffic:
    _check_keys("traffic", given, ("days_in_a_total", "days", "weekdays", "hours"))
    width, runs = given["days_in_a_total"], given["days"]
    if type(width) is not int or width not in form.DAY_WIDTHS:
        widths = ", ".join(map(str, form.DAY_WIDTHS))
        raise Error(f"traffic.days_in_a_total must be one of {widths}, got {width!r:.60}")
    if not isinstance(runs, dict):
        raise Error(f"traffic.days must be an object of dates and their totals, got {runs!r:.60}")
    first_days: list[int] = []
    totals: list[float] = []
    for first, date in sorted((_day(date), date) for date in runs):
        run = _totals(f"traffic.days[{date!r}]", runs[date])
        if first_days and first < first_days[-1] + width:
            raise Error(f"traffic.days[{date!r}] starts before the totals of an earlier date end")
        if first + len(run) * width > _LAST_DAY:
            raise Error(f"traffic.days[{date!r}] runs past the year 9999")
        first_days += range(first, first + len(run) * width, width)
        totals += run
    if len(totals) * width > form.MAX_DAYS:
        raise Error(f"traffic.days covers more than the limit of {form.MAX_DAYS:,} days")
    weekdays = _totals("traffic.weekdays", given["weekdays"], (7, 1))
    hours = _totals("traffic.hours", given["hours"], [24 // x for x in form.HOUR_WIDTHS])
    for name, values in (("days", totals), ("weekdays", weekdays), ("hours", hours)):
        if max(values, default=0) < 1:
            raise Error(f"traffic.{name} has no events")
    return Traffic(width, *map(np.array, (first_days, totals, weekdays, hours)))


def _day(date: str) -> int:
    try:
        return (datetime.datetime.strptime(date, "%Y-%m-%d").date() - _EPOCH).days
    except ValueError:
        raise Error(f"traffic.days has the key {date!r:.60}, not a date like 2024-01-31") from None


def _columns(place: str, given: Any) -> list[Column]:
    if len(_list(place, given)) > form.MAX_COLUMNS:
        raise Error(f"{place} has more than the limit of {form.MAX_COLUMNS} columns")
    columns = [_column(f"{place}[{k}]", x) for k, x in enumerate(given)]
    ratings = [x for x in columns if place == "columns" and x.name == "rating"]
    if len(ratings) > 1 or any(x.kind not in (Kind.NUMBERS, Kind.WHOLE_NUMBERS) for x in ratings):
        raise Error("columns may have one rating, and that must be numbers")
    return columns


def _column(place: str, given: Any) -> Column:
    _check_keys(place, given, ("name", "type", "fields", "rows", "gaps"))
    name, kinds = _text(f"{place}.name", given["name"]), [x.value for x in Kind]
    if given["type"] not in kinds:
        raise Error(f"{place}.type must be one of {', '.join(kinds)}, got {given['type']!r:.60}")
    kind = Kind(given["type"])
    rows, gaps = _rows(place, given, kind.fields), _number(f"{place}.gaps", given["gaps"], _COUNT)
    for k, (first, second, *_) in enumerate(rows if "from" in kind.fields else ()):
        if first > second:
            raise Error(f"{place}.rows[{k}] runs backwards, from {first:g} to {second:g}")
        if kind is Kind.BOOLEANS and (first != second or first not in (0, 1)):
            raise Error(f"{place}.rows[{k}] of Booleans must be from 0 to 0, or from 1 to 1")
    has_ids = "count" in kind.fields
    if has_ids and sum(count for count, _ in rows) > MAX_EVENTS:
        raise Error(f"{place}.rows has more ids than the limit of {MAX_EVENTS:,}")
    if gaps + sum(row[0 if has_ids else -1] for row in rows) < 1:
        raise Error(f"{place} has neither values nor gaps")
    return Column(name, kind, rows, gaps)
