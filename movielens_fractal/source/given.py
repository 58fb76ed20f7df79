"""A published split: the files of train, validation and test as one set of rows."""

import collections
import itertools

import numpy as np

from movielens_fractal.config import SPLITS
from movielens_fractal.reading.events import Events, Ids, Reading, ascending
from movielens_fractal.source import time_units


def combined(splits: dict[str, Events], ordered: bool) -> tuple[Events, np.ndarray]:
    """Returns the rows of all the splits in one id space, and the split of each."""
    parts, reading = list(splits.values()), _reading(splits)
    ratings = [x.ratings for x in parts if x.ratings is not None]
    times = [(x.times, x.time_unit) for x in parts if x.times is not None]
    if ordered:  # each file counts its rows from 0
        starts = itertools.accumulate((int(own.max()) + 1 for own, _ in times), initial=0)
        times = [(own + start, None) for (own, _), start in zip(times, starts, strict=False)]
    for what, found in (("ratings", ratings), ("times", times)):
        if 0 < len(found) < len(parts):
            reading.notes.append(f"only some splits have {what}, so none are used")
            found.clear()
    stamps, unit = time_units.in_common(times) if times else (None, None)
    events = Events(
        _union([x.users for x in parts]),
        _union([x.items for x in parts]),
        np.concatenate(ratings) if ratings else None,
        stamps,
        reading,
        unit,
    )
    codes = np.array([SPLITS.index(name) for name in splits], np.int8)
    return events, np.repeat(codes, [len(x.users.codes) for x in parts])


def _reading(splits: dict[str, Events]) -> Reading:
    dropped: collections.Counter[str] = collections.Counter()
    found = Reading(columns=splits["train"].reading.columns)
    for name, events in splits.items():
        found.rows += events.reading.rows
        found.notes += [f"{name}: {note}" for note in events.reading.notes]
        dropped.update(events.reading.dropped)
    found.dropped = dict(dropped)
    return found


def _union(parts: list[Ids]) -> Ids:
    """Ids are numbers only if they are in every split."""
    if all(x.names.dtype != object for x in parts):
        names = np.unique(np.concatenate([x.names for x in parts]))
        ranks = [np.searchsorted(names, x.names) for x in parts]
    else:
        spelt = [list(map(str, x.names.tolist())) for x in parts]
        names = np.array(ascending({name for own in spelt for name in own}), object)
        rank_of = {name: rank for rank, name in enumerate(names)}
        ranks = [np.array([rank_of[name] for name in own]) for own in spelt]
    codes = [own.astype(np.int32)[x.codes] for own, x in zip(ranks, parts, strict=True)]
    return Ids(np.concatenate(codes), names)
