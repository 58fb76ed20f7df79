"""The `parquet` export by day: a folder such as `train/day=2024-01-02`, in time order, in UTC."""

import dataclasses
import datetime
import functools
import math
from collections.abc import Iterator

from movielens_fractal.errors import Error
from movielens_fractal.expansion.listing.chronology import Chronology
from movielens_fractal.expansion.listing.split import Split
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import parallel
from movielens_fractal.output import arrow
from movielens_fractal.output.formats import parquet
from movielens_fractal.output.job import Job, Part, Piece, Tally, sizes_of
from movielens_fractal.source import time_units

OPTION = "by_day"
_AS_DELTAS = ("user_id", "item_id", "timestamp")
_FIRST_DAY = datetime.date(1970, 1, 1)


def job(plan: Plan) -> Job:
    """A day has as many files as its size needs, and they follow one another in time."""
    plan.check_timed("--by-day")
    for column in (x for x in plan.schema if x.name.lower() == "day"):
        raise Error(
            f"--by-day adds a column called day, and the events carry {column.name!r}; leave that "
            "out of --carry, or rename it"
        )
    ticks, parts = _ticks_of_a_day(plan), list[Part]()
    for name, split in plan.splits.items():
        parts += _parts(name, split, ticks, plan.time_range)
    return Job(plan, "parquet", {OPTION: True}, parts, sizes=sizes_of(plan))


def _ticks_of_a_day(plan: Plan) -> int:
    unit = time_units.of_source(plan.source, plan.config.time_unit)
    if not unit.is_known:
        raise Error(
            "--by-day must know what the timestamps count, and their size does not tell. Pass "
            "--time-unit, or for digits such as 20240102, --date-format."
        )
    ticks = math.ceil(86_400 * plan.ticks_per_second)
    for time in plan.time_range:
        if (
            not datetime.date.min.toordinal()
            <= _ordinal(time, ticks)
            <= datetime.date.max.toordinal()
        ):
            raise Error(f"the timestamp {time} is in no year from 1 to 9999; see --time-unit")
    return ticks


def _ordinal(time: int, ticks: int) -> int:
    return _FIRST_DAY.toordinal() + time // ticks


def _parts(name: str, split: Split, ticks: int, time_range: tuple[int, int]) -> Iterator[Part]:
    chronology, plain = split.chronology(), arrow.events(split.records(0, 0))
    container = dataclasses.replace(parquet.container_of(plain), as_deltas=_AS_DELTAS)
    start, time = chronology.first_from(time_range[0])
    while time is not None:
        date = datetime.date.fromordinal(_ordinal(time, ticks))
        span = time, min((time // ticks + 1) * ticks - 1, time_range[1])
        piece = functools.partial(_events, split, chronology, span)
        stop, time = chronology.first_from(span[1] + 1)
        places_in_a_file = parquet.ROWS_PER_FILE * chronology.size // split.size
        for index, places in enumerate(parallel.spans(start, stop, places_in_a_file)):
            rows = (places[1] - places[0]) * split.size // chronology.size
            spans = functools.partial(parallel.spans, *places, chronology.step)
            file = f"{name}/day={date.isoformat()}/part-{index:05d}.parquet"
            yield Part(file, container, spans, piece, rows, rows * (2 + parquet.row_bytes(split)))
        start = stop


def _events(
    split: Split, chronology: Chronology, span: tuple[int, int], start: int, stop: int
) -> Piece:
    users, items, carried = chronology.events(start, stop, span, split.schema)
    ids = users.astype(split.shape.dtype), items.astype(split.shape.dtype)
    return Piece(arrow.columns(*ids, carried), Tally(len(items), len(items)))
