"""The `dlrm_v4` export: the files that the Yambda loader of MLPerf Training's DLRMv4 maps.

They hold the events of all splits, by user and then by time, since its trainer splits by the day.
Each is a vector, and is written by a pass of its own.
"""

import functools
import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from movielens_fractal.expansion import chunking, ranges
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import parallel, progress
from movielens_fractal.foundations.arrays import Int64s
from movielens_fractal.foundations.schema import TIMESTAMP, Schema
from movielens_fractal.output import containers
from movielens_fractal.output.formats import yambda_columns as yambda
from movielens_fractal.output.job import Job, Part, Piece, Tally, left_out, sizes_of

LENGTH = 4086  # of a history, and by default the least that a sample needs
FOLDER = f"processed_5b/hstu_cache_L{LENGTH}"
_POSITIONS, _USERS = f"positions_L{LENGTH}", "unique_uids"
_ITEMS_AT_ONCE, _DAY = 1 << 20, 86_400

Column = Callable[[int, int], Any]  # from a range of users to their values, or to one for all


class _Events:
    """The columns of any chunk of users."""

    def __init__(self, plan: Plan) -> None:
        self._all, self._ticks = plan.through("test"), plan.ticks_per_second
        self.size = self._all.size
        self.spans = [*chunking.chunks(self._all, 0, plan.shape.num_users)]
        self.types, self.played = yambda.event_types(plan), yambda.played_ratios(plan)
        self.organic = yambda.organic(plan)

        def survey(span: tuple[int, int]) -> tuple[int, int]:
            return int((sizes := self.sizes(*span)).sum()), int(np.maximum(sizes - LENGTH, 0).sum())

        with progress.waiting("Counting each user's events"):
            totals, late = np.transpose([*parallel.ordered_map(survey, self.spans)])
        self._firsts = dict(zip(self.spans, (np.cumsum(totals) - totals).tolist(), strict=True))
        self.most_samples = int(late.sum())

    def sizes(self, start: int, stop: int) -> Int64s:
        return np.diff(self._all.draft(np.arange(start, stop)).indptr)

    def _rows(self, start: int, stop: int, wanted: Schema) -> Any:
        users = np.arange(start, stop)
        return self._all.written(users, self._all.draft_histories(users), wanted)

    def made_of(self, function: Callable[..., Any], *sources: yambda.StandIn) -> Column:
        wanted = tuple(x for source in sources for x in source.needs)

        def column(start: int, stop: int) -> np.ndarray:
            carried = self._rows(start, stop, wanted).carried if wanted else {}
            found = function(*(x.values(*map(carried.get, x.needs)) for x in sources))
            return found if wanted else np.full(self.sizes(start, stop).sum(), found)

        return column

    def users(self, start: int, stop: int) -> Int64s:
        return np.repeat(np.arange(start, stop), self.sizes(start, stop))

    def items(self, start: int, stop: int) -> np.ndarray:
        return self._rows(start, stop, ()).items

    def seconds(self, times: Any) -> Any:
        ticks = self._ticks
        return times if ticks == 1 else times * ticks.denominator // ticks.numerator

    def edges(self, is_end: bool, start: int, stop: int) -> Int64s:
        sizes = self.sizes(start, stop)
        ends = self._firsts[start, stop] + np.cumsum(sizes)
        return np.where(sizes > 0, ends if is_end else ends - sizes, -1)

    def samples(self, as_times: bool, start: int, stop: int) -> Int64s:
        """Returns the positions, or the times, of the listens that have a whole history."""
        if self.sizes(start, stop).max() <= LENGTH:
            return np.empty(0, np.int64)
        rows = self._rows(start, stop, (TIMESTAMP, *self.types.needs))
        early = np.minimum(rows.sizes, LENGTH)
        runs = np.column_stack([early, rows.sizes - early]).ravel()
        is_late = np.repeat(np.tile([False, True], len(early)), runs)
        types = self.types.values(*map(rows.carried.get, self.types.needs))
        at = np.flatnonzero(is_late & (types == yambda.LISTEN))
        if as_times:
            return self.seconds(rows.carried[TIMESTAMP][at])
        return at + self._firsts[start, stop]


def job(plan: Plan) -> Job:
    plan.check_timed("dlrm_v4")
    plan = plan if "played_ratio_pct" in plan.attributes else plan.rated()
    events, users = _Events(plan), plan.shape.num_users
    types, played, made_of = events.types, events.played, events.made_of
    size, samples, partial = events.size, events.most_samples, functools.partial
    seconds = yambda.StandIn((TIMESTAMP,), events.seconds)

    def is_listen(long: bool, types: Any, played: Any) -> Any:
        return (types == yambda.LISTEN) & ((played >= yambda.HALF) == long)

    columns: dict[str, tuple[str, int, Column]] = {
        "flat_uid": ("<i8", size, events.users),
        "flat_item_ids": ("<i8", size, events.items),
        "flat_timestamps": ("<i8", size, made_of(np.asarray, seconds)),
        "flat_event_types": ("<i8", size, made_of(np.asarray, types)),
        "flat_played_ratio": ("<f4", size, made_of(np.asarray, played)),
        "flat_is_organic": ("|i1", size, made_of(np.asarray, events.organic)),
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
        stand_ins = [x.note for x in (types, played, events.organic)]
        stand_ins += [note for _, note in tables.values()]
        rows = {"uid": users, "item_id": plan.shape.num_items}
        rows |= {f"{name}_id": int(ids.max()) + 1 for name, (ids, _) in tables.items()}
        days = (events.seconds(plan.time_range[1]) - events.seconds(plan.time_range[0])) // _DAY
        return [
            *filter(None, stand_ins),
            *_advice(plan, rows, tallies[_file(_POSITIONS)].records, days),
        ]

    derived = rf"{FOLDER}/(positions|anchor_ts)_L\d+_m\d+\.npy"
    return Job(plan, "dlrm_v4", {}, parts, indexes, sizes_of(plan), notes, derived, by_column=True)


def _file(name: str) -> str:
    return f"{FOLDER}/{name}.npy"


def _piece(name: str, dtype: str, column: Column, start: int, stop: int) -> Piece:
    values = np.ascontiguousarray(column(start, stop), dtype)
    return Piece(
        {"bytes": values.view(np.uint8)}, Tally(len(values), len(values) * (name == "flat_uid"))
    )


def _mapping(plan: Plan, name: str, ids: np.ndarray) -> Part:
    def piece(start: int, stop: int) -> Piece:
        items = np.arange(start, stop)
        own = ids[ranges.item_origins(plan.splits["train"], items)]
        return Piece({f"{name}_id": pa.array(own), "item_id": pa.array(items)}, Tally(len(items)))

    container = containers.Table(pa.schema(dict.fromkeys((f"{name}_id", "item_id"), pa.int64())))
    spans = functools.partial(parallel.spans, 0, plan.shape.num_items, _ITEMS_AT_ONCE)
    file = f"shared_metadata/{name}_item_mapping.parquet"
    return Part(file, container, spans, piece, 0, 8 * plan.shape.num_items)


def _advice(plan: Plan, rows: dict[str, int], samples: int, days: int) -> list[str]:
    """Returns what the user must set in the trainer, and what its score will mean."""
    sizes = ", ".join(f"{name}={count}" for name, count in rows.items())
    lengths = sum(np.diff(x.indptr) for x in plan.source.splits.values())
    found = [
        f"Point DLRM_DATA_PATH at this folder, and in its configs.py set num_embeddings: {sizes}.",
        f"It has {samples:,} samples: listens with at least {LENGTH:,} earlier events."
        if samples
        else f"WARNING: THERE IS NO SAMPLE, as no listen has {LENGTH:,} earlier events.",
    ]
    if samples < plan.through("test").size / 10:
        least = max(1, min(int(np.median(lengths)) // 2, LENGTH // 2))
        found.append(f"The histories are short, so set its min_history: MIN_HISTORY={least}.")
    return [
        *found,
        f"The events span {days + 1:,} days, and it counts them from the first sample. "
        "Set NUM_TRAIN_TS and EVAL_HOLDOUT_TS to its num_windows() - 1.",
        "Its held-out users and its last day have copies of events that it trains on, so its AUC "
        "is too high here. It shows that training works, and compares no models.",
        *left_out(plan, "dlrm_v4", "event_type", "played_ratio_pct", "is_organic"),
    ]
