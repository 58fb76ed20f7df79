"""The `hstu` and `sasrec` exports, for meta-recsys/generative-recommenders.

Its readers train on all but the last item of a line, and test on that one. So a line is a user's
known items and then exactly one held-out item. Its order is that of time, or else a keyed one: in
the order of ids or of blocks, each item would give the next one away.
"""

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np

from movielens_fractal.config import override
from movielens_fractal.errors import check_int
from movielens_fractal.expansion import targets
from movielens_fractal.expansion.plan import Plan, check_ratings
from movielens_fractal.expansion.split import Rows
from movielens_fractal.foundations import randomness
from movielens_fractal.output import containers
from movielens_fractal.output.formats import list_csv
from movielens_fractal.output.job import Job, Part, Piece, Tally, sizes_of, split_option

HSTU_LAYOUT = 2
_SASREC_HEADER = b"user_id,sequence_item_ids,sequence_ratings,sequence_timestamps\n"


def hstu(plan: Plan, layout: int = 1, split: str = "test") -> Job:
    """For `MultiFileDatasetV2`: a file for each block row.

    A manifest that names no layout has the first, which is kept so that it can be verified.
    """
    piece = {1: _all_events, 2: _one_target}[
        check_int("the layout of hstu", layout, 1, HSTU_LAYOUT)
    ]
    plan = _rated(plan)
    known, held = plan.held_out(split)
    train = known.train
    prefix = f"{train.m}x{train.n}"
    parts = [
        Part(
            f"{prefix}_{i}.csv",
            containers.Raw(),
            functools.partial(train.chunks, *train.block_row(i)),
            functools.partial(piece, plan, split),
            count,
            count * (len(str(train.num_items)) + 4) + train.height * 16,
        )
        for i, count in enumerate((known.row_sizes + held.row_sizes).tolist())
    ]

    options = {"layout": layout} if layout > 1 else {}

    def indexes(tallies: Mapping[str, Tally]) -> dict[str, str]:
        counts = (f"{i},{tallies[part.name].records}\n" for i, part in enumerate(parts))
        return {f"{prefix}_users.csv": "".join(counts)}

    return Job(plan, "hstu", options | split_option(split), parts, indexes, sizes_of(train))


def _one_target(plan: Plan, split: str, start: int, stop: int) -> Piece:
    return list_csv.spelt(_lines(plan, split, start, stop))


def _all_events(plan: Plan, split: str, start: int, stop: int) -> Piece:
    early, late = (part.rows(start, stop) for part in plan.held_out(split))
    return list_csv.spelt(_appended(early, late, early.sizes + late.sizes >= 2))


def sasrec(plan: Plan, split: str = "test") -> Job:
    """For `DatasetV2`: one file, with the times."""
    plan = _rated(plan)
    known, _ = plan.held_out(split)
    train = known.train
    time_digits = 3 if train.timeline is None else len(str(train.timeline.times.max()))
    part = Part(
        "sasrec_format.csv",
        containers.Raw(),
        functools.partial(train.chunks, 0, train.num_users),
        functools.partial(_timed_lines, plan, split),
        known.size + train.num_users,
        known.size * (len(str(train.num_items)) + time_digits + 5) + train.num_users * 40,
    )
    return Job(plan, "sasrec", split_option(split), [part], sizes=sizes_of(train))


def _timed_lines(plan: Plan, split: str, start: int, stop: int) -> Piece:
    rows = _lines(plan, split, start, stop)
    times = rows.carried.get("timestamp")
    if times is None:  # the reader must have some, and a place in the line gives nothing away
        times = 1 + np.arange(len(rows.items)) - np.repeat(rows.indptr[:-1], rows.sizes)
    piece = list_csv.spelt(rows, first_id=1, times=times)  # the reader pads with 0
    if not start:
        piece.columns["bytes"] = np.append(
            np.frombuffer(_SASREC_HEADER, np.uint8), piece.columns["bytes"]
        )
    return piece


def _rated(plan: Plan) -> Plan:
    """A line always has ratings, so those of the source are carried unasked."""
    if plan.source.ratings is None or plan.config.with_ratings:
        return plan
    check_ratings(plan.source)
    config = override(plan.config, {"with_ratings": True})
    return dataclasses.replace(plan, recipe=dataclasses.replace(plan.recipe, config=config))


def _lines(plan: Plan, split: str, start: int, stop: int) -> Rows:
    """Returns the lines of users. That of a user who lacks known or held-out events is empty."""
    early, held = (part.records(start, stop) for part in plan.held_out(split))
    seed = plan.config.seed
    if not plan.config.with_timestamps:
        order = np.arange(len(early.items), dtype=np.int32)
        key = randomness.derive_key(seed, randomness.Purpose.LINES)
        randomness.shuffle_rows(key, early.users, early.indptr, order)
        early, target = early.take(early.indptr, order), targets.any_one(held, seed)
    else:
        early, target = targets.ending(early, held, plan.source, seed)
    return _appended(early, target, (early.sizes > 0) & (target.sizes > 0))


def _appended(early: Rows, late: Rows, wanted: np.ndarray) -> Rows:
    """Returns the events of `early` and then those of `late`, for the wanted users."""
    if not wanted.all():
        early, late = (x.select(np.repeat(wanted, x.sizes)) for x in (early, late))
    return early.followed_by(late)
