"""The `dlrm_v4` export: the files that the Yambda loader of MLPerf Training's DLRMv4 maps.

They hold the events of all splits, by user and then by time, since its trainer splits by the day.
Each is a vector, and is written by a pass of its own.
"""

import functools
import itertools
import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from movielens_fractal.errors import check_int
from movielens_fractal.expansion.listing import chunking
from movielens_fractal.expansion.listing.rows import Rows
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import parallel, progress
from movielens_fractal.foundations.arrays import Int64s
from movielens_fractal.foundations.schema import RATING, TIMESTAMP, Schema
from movielens_fractal.output import containers
from movielens_fractal.output.formats import dlrm_v4_advice as advice
from movielens_fractal.output.formats import yambda_columns as yambda
from movielens_fractal.output.job import Job, Part, Piece, Tally, left_out, sizes_of

LENGTH = 4086  # of a history, and by default the least that a sample needs
FOLDER = f"processed_5b/hstu_cache_L{LENGTH}"
DERIVED = rf"{FOLDER}/(positions|anchor_ts)_L\d+_m\d+\.npy"  # what its loader makes of our files
_POSITIONS, _USERS = f"positions_L{LENGTH}", "unique_uids"
_ITEMS_AT_ONCE = 1 << 20

Span = tuple[int, int]
ColumnMaker = Callable[[int, int], Any]  # from a range of users to their values


class _Events:
    """The columns of any chunk of users."""

    def __init__(self, plan: Plan, labels: yambda.Labels) -> None:
        self._all, self._ticks = plan.merged_up_to(plan.last_split), plan.ticks_per_second
        self._labels, self.size = labels, self._all.size
        self.spans = [*chunking.chunks(self._all, 0, plan.shape.num_users)]

        def count(span: Span) -> tuple[int, int]:
            sizes = self.sizes(*span)
            return int(sizes.sum()), int(np.maximum(sizes - LENGTH, 0).sum())

        with progress.waiting("Counting each user's events"):
            totals, late = np.transpose([*parallel.ordered_map(count, self.spans)])
        self._firsts = dict(zip(self.spans, (np.cumsum(totals) - totals).tolist(), strict=True))
        self.most_samples = int(late.sum())

    def sizes(self, start: int, stop: int) -> Int64s:
        return np.diff(self._all.draft(np.arange(start, stop)).indptr)

    def _rows(self, start: int, stop: int, wanted: Schema) -> Rows:
        users = np.arange(start, stop)
        return self._all.written(users, self._all.draft_histories(users), wanted)

    def made_of(self, function: Callable[..., Any], *sources: yambda.StandIn) -> ColumnMaker:
        """Returns the column that a function makes of the values of others."""
        wanted = tuple(x for source in sources for x in source.needs)

        def column(start: int, stop: int) -> np.ndarray:
            carried = self._rows(start, stop, wanted).carried if wanted else {}
            values = function(*(source.values(carried) for source in sources))
            return values if wanted else np.full(self.sizes(start, stop).sum(), values)

        return column

    def users(self, start: int, stop: int) -> Int64s:
        return np.repeat(np.arange(start, stop), self.sizes(start, stop))

    def items(self, start: int, stop: int) -> np.ndarray:
        return self._rows(start, stop, ()).items

    def seconds(self, times: Int64s) -> Int64s:
        ticks = self._ticks
        return times if ticks == 1 else times * ticks.denominator // ticks.numerator

    def edges(self, is_end: bool, start: int, stop: int) -> Int64s:
        """Returns where each user's events start or end, or -1 for a user who has none."""
        sizes = self.sizes(start, stop)
        ends = self._firsts[start, stop] + np.cumsum(sizes)
        return np.where(sizes > 0, ends if is_end else ends - sizes, -1)

    def _samples_among(self, rows: Rows, min_history: int) -> Int64s:
        """Returns the places in `rows` of the listens that have enough earlier events."""
        early = np.minimum(rows.sizes, min_history)
        runs = np.column_stack([early, rows.sizes - early]).ravel()
        is_late = np.repeat(np.tile([False, True], len(early)), runs)
        return np.flatnonzero(is_late & (self._labels.types.values(rows.carried) == yambda.LISTEN))

    def samples(self, as_times: bool, start: int, stop: int) -> Int64s:
        """Returns the positions, or the times, of the listens that have a whole history."""
        if self.sizes(start, stop).max() <= LENGTH:
            return np.empty(0, np.int64)
        rows = self._rows(start, stop, (TIMESTAMP, *self._labels.types.needs))
        places = self._samples_among(rows, LENGTH)
        if as_times:
            return self.seconds(rows.carried[TIMESTAMP][places])
        return places + self._firsts[start, stop]

    def survey(self, min_history: int) -> advice.Survey:
        """Goes through the events twice, as days are counted from the first sample's second."""
        types, played = self._labels

        def look(span: Span) -> tuple[list[int], list[int], int, int]:
            """Returns the extreme times of events and of samples, the samples and the positives."""
            rows = self._rows(*span, (TIMESTAMP, *types.needs, *played.needs))
            places = self._samples_among(rows, min_history)
            is_played = np.broadcast_to(played.values(rows.carried) >= yambda.HALF, len(rows.items))
            times = self.seconds(rows.carried[TIMESTAMP])
            return _extremes(times), _extremes(times[places]), len(places), is_played[places].sum()

        def count_days(first: int, days: int, span: Span) -> Int64s:
            rows = self._rows(*span, (TIMESTAMP, *types.needs))
            times = self.seconds(rows.carried[TIMESTAMP][self._samples_among(rows, min_history)])
            return np.bincount((times - first) // advice.DAY, minlength=days)

        with progress.waiting("Counting each day's samples"):
            looks = parallel.ordered_map(look, self.spans)
            of_events, of_samples, samples, positives = zip(*looks, strict=True)
            event_times, sample_times = ([*itertools.chain(*x)] for x in (of_events, of_samples))
            first = min(sample_times, default=0)
            days = (max(sample_times, default=0) - first) // advice.DAY + 1
            daily = np.zeros(0, np.int64)
            if sample_times and days <= advice.MOST_DAYS:
                counts = parallel.ordered_map(
                    functools.partial(count_days, first, days), self.spans
                )
                daily = functools.reduce(np.add, counts)
        seconds = max(event_times) - min(event_times)
        return advice.Survey(seconds, sum(samples), int(sum(positives)), daily)


def _extremes(times: Int64s) -> list[int]:
    return [int(times.min()), int(times.max())] if len(times) else []


def options(plan: Plan) -> dict[str, int]:
    """Returns a new export's options. It names a revision only if the first gives other labels."""
    plan.check_timed("dlrm_v4")
    for first, now in zip(yambda.first_labels(plan), yambda.labels(plan), strict=True):
        if not all(map(np.array_equal, first.in_source(plan), now.in_source(plan))):
            return {"revision": 2}
    return {}


def job(plan: Plan, revision: int = 1) -> Job:
    """Returns the files of all the splits. `revision` is that of the labels; see `options`."""
    plan.check_timed("dlrm_v4")
    is_first = check_int("the revision of dlrm_v4", revision, 1, 2) == 1
    types, played = labels = yambda.first_labels(plan) if is_first else yambda.labels(plan)
    plan = plan.rated() if RATING in played.needs else plan
    events, organic = _Events(plan, labels), yambda.organic(plan)
    made_of, partial = events.made_of, functools.partial
    size, samples, users = events.size, events.most_samples, plan.shape.num_users
    seconds = yambda.StandIn((TIMESTAMP,), lambda carried: events.seconds(carried[TIMESTAMP]))

    def is_listen(long: bool, types: Any, played: Any) -> Any:
        return (types == yambda.LISTEN) & ((played >= yambda.HALF) == long)

    columns: dict[str, tuple[str, int, ColumnMaker]] = {
        "flat_uid": ("<i8", size, events.users),
        "flat_item_ids": ("<i8", size, events.items),
        "flat_timestamps": ("<i8", size, made_of(np.asarray, seconds)),
        "flat_event_types": ("<i8", size, made_of(np.asarray, types)),
        "flat_played_ratio": ("<f4", size, made_of(np.asarray, played)),
        "flat_is_organic": ("|i1", size, made_of(np.asarray, organic)),
        "flat_is_listen_plus": ("|b1", size, made_of(partial(is_listen, True), types, played)),
        "flat_is_skip": ("|b1", size, made_of(partial(is_listen, False), types, played)),
        "flat_is_like": ("|b1", size, made_of(lambda x: x == yambda.LIKE, types)),
        "user_start": ("<i8", users, partial(events.edges, False)),
        "user_end": ("<i8", users, partial(events.edges, True)),
        _USERS: ("<i8", users, lambda a, b: a + np.flatnonzero(events.sizes(a, b))),
        _POSITIONS: ("<i8", samples, partial(events.samples, False)),
        f"anchor_ts_L{LENGTH}": ("<i8", samples, partial(events.samples, True)),
    }
    parts = [
        Part(
            _file(name),
            containers.Npy(dtype),
            events.spans.copy,
            partial(_piece, name, dtype, column),
            count,
            count * np.dtype(dtype).itemsize,
        )
        for name, (dtype, count, column) in columns.items()
    ]
    tables = {x: yambda.of_items(plan, f"{x}_id") for x in ("artist", "album")}
    parts += [_mapping(plan, name, ids) for name, (ids, _) in tables.items()]

    def indexes(tallies: Mapping[str, Tally]) -> dict[str, str]:
        counts = {"num_users": tallies[_file(_USERS)].records, "total_events": size}
        return {f"{FOLDER}/store_meta.json": json.dumps(counts), f"{FOLDER}/_READY": ""}

    def notes(tallies: Mapping[str, Tally]) -> list[str]:
        heights = {"uid": users, "item_id": plan.shape.num_items}
        heights |= {f"{name}_id": int(ids.max()) + 1 for name, (ids, _) in tables.items()}
        return [
            *(note for stand_in in (*yambda.labels(plan), organic) for note in stand_in.notes),
            *(note for _, note in tables.values() if note),
            *_advice(plan, events, heights, tallies[_file(_POSITIONS)].records),
            *left_out(plan, "dlrm_v4", "event_type", "played_ratio_pct", "is_organic"),
        ]

    named = {} if is_first else {"revision": revision}
    return Job(plan, "dlrm_v4", named, parts, indexes, sizes_of(plan), notes, by_column=True)


def _file(name: str) -> str:
    return f"{FOLDER}/{name}.npy"


def _piece(name: str, dtype: str, column: ColumnMaker, start: int, stop: int) -> Piece:
    values = np.ascontiguousarray(column(start, stop), dtype)
    interactions = len(values) if name == "flat_uid" else 0  # or each file would count them
    return Piece({"bytes": values.view(np.uint8)}, Tally(len(values), interactions))


def _mapping(plan: Plan, name: str, ids: np.ndarray) -> Part:
    def piece(start: int, stop: int) -> Piece:
        items = np.arange(start, stop)
        theirs = ids[plan.table_rows("item", items)]
        return Piece(
            {f"{name}_id": pa.array(theirs), "item_id": pa.array(items)}, Tally(len(items))
        )

    container = containers.ParquetTable(
        pa.schema(dict.fromkeys((f"{name}_id", "item_id"), pa.int64()))
    )
    spans = functools.partial(parallel.spans, 0, plan.shape.num_items, _ITEMS_AT_ONCE)
    file = f"shared_metadata/{name}_item_mapping.parquet"
    return Part(file, container, spans, piece, 0, 8 * plan.shape.num_items)


def _advice(plan: Plan, events: _Events, heights: dict[str, int], samples: int) -> Iterator[str]:
    """Yields what to set in the trainer. `samples` is how many its default `MIN_HISTORY` gives."""
    sizes = ", ".join(f"{name}={count}" for name, count in heights.items())
    yield (
        f"Point DLRM_DATA_PATH at this folder, and in its configs.py set num_embeddings: {sizes}. "
        "Seven more tables take 569 GB whatever the data, unless you shrink YAMBDA_5B_CROSS_SPECS."
    )
    min_history = LENGTH
    if samples < events.size / 10:
        lengths = sum(np.diff(matrix.indptr) for matrix in plan.source.splits.values())
        min_history = max(1, min(int(np.median(lengths)) // 2, LENGTH // 2))
        by_default = f"only {samples:,} listens have" if samples else "no listen has"
        warning = "" if samples else "BY DEFAULT THERE IS NO SAMPLE. "
        yield (
            f"{warning}The histories are short, and {by_default} {LENGTH:,} earlier events, so set "
            f"MIN_HISTORY={min_history}."
        )
    yield from advice.notes(events.survey(min_history))
    yield (
        "The day that it evaluates on has copies of events that it trains on, so its AUC is too "
        "high here, and may reach AUC_THRESHOLD, which ends the run. It shows that training works, "
        "and compares no models."
    )
