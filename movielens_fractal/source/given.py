"""A published split: the files of train, validation and test as one set of rows."""

import collections
import dataclasses
import itertools
from typing import Any

import numpy as np

from movielens_fractal.config import SPLITS
from movielens_fractal.foundations import cache
from movielens_fractal.foundations.schema import TIMESTAMP
from movielens_fractal.reading.events import Events, Ids, Reading, ascending
from movielens_fractal.source import time_units
from movielens_fractal.source.matrix import Source


def combined(splits: dict[str, Events], ordered: bool) -> tuple[Events, np.ndarray]:
    """Returns the rows of all the splits in one id space, and the split of each."""
    parts, reading = list(splits.values()), _reading(splits)
    carried, unit = {}, None
    for attribute in dict.fromkeys(x for part in parts for x in part.carried):
        if not all(attribute in x.carried for x in parts):
            reading.notes.append(f"only some splits have {attribute.in_records}, so none are used")
        elif attribute != TIMESTAMP:
            carried[attribute] = np.concatenate([x.carried[attribute] for x in parts])
        else:
            times = [(x.carried[attribute], x.time_unit) for x in parts]
            if ordered:  # each file counts its rows from 0
                starts = itertools.accumulate((len(part) for part, _ in times), initial=0)
                times = [(part + at, None) for (part, _), at in zip(times, starts, strict=False)]
            carried[attribute], unit = time_units.in_common(times)
    users, items = _union([x.users for x in parts]), _union([x.items for x in parts])
    events = Events(users, items, carried, reading, unit, cells=_cells(parts))
    codes = np.array([SPLITS.index(name) for name in splits], np.int8)
    return events, np.repeat(codes, [len(x.users.codes) for x in parts])


def _cells(parts: list[Events]) -> dict[str, Any]:
    from movielens_fractal.reading.table import concatenated

    cells = [x.cells or {} for x in parts]
    return {name: concatenated([part.pop(name) for part in cells]) for name in list(cells[0])}


def _reading(splits: dict[str, Events]) -> Reading:
    dropped: collections.Counter[str] = collections.Counter()
    reading = Reading(columns=splits["train"].reading.columns)
    for name, events in splits.items():
        reading.rows += events.reading.rows
        reading.notes += [f"{name}: {note}" for note in events.reading.notes]
        dropped.update(events.reading.dropped)
    reading.dropped = dict(dropped)
    return reading


def _union(parts: list[Ids]) -> Ids:
    """Ids are numbers only if they are in every split."""
    if all(x.names.dtype != object for x in parts):
        names = np.unique(np.concatenate([x.names for x in parts]))
        ranks = [np.searchsorted(names, x.names) for x in parts]
    else:
        spelt = [list(map(str, x.names.tolist())) for x in parts]
        names = np.array(ascending({name for part in spelt for name in part}), object)
        rank_of = {name: rank for rank, name in enumerate(names)}
        ranks = [np.array([rank_of[name] for name in part]) for part in spelt]
    codes = [part.astype(np.int32)[x.codes] for part, x in zip(ranks, parts, strict=True)]
    return Ids(np.concatenate(codes), names)


def with_held_out_last(source: Source) -> Source:
    """Numbers the rows as if each user's held-out ones stood right after their last in train.

    As they are read, all rows of one file come before any of the next.
    """
    times, users = source.carried[TIMESTAMP], np.arange(source.train.shape[0])
    owners = {name: np.repeat(users, np.diff(x.indptr)) for name, x in source.splits.items()}
    lasts = np.zeros(len(users), np.int64)
    np.maximum.at(lasts, owners["train"], times["train"])
    after = [times[x] if x == "train" else lasts[owners[x]] for x in times]
    numbers = np.argsort(np.lexsort((np.concatenate([*times.values()]), np.concatenate(after))))
    by_split = np.split(numbers, np.cumsum([len(x) for x in after])[:-1])
    return dataclasses.replace(
        source,
        carried=source.carried | {TIMESTAMP: dict(zip(times, by_split, strict=True))},
        digests=source.digests._replace(timestamps=cache.digest({"times": numbers})),
        per_user=True,
    )
