"""The `hstu` and `sasrec` exports, for meta-recsys/generative-recommenders.

Its readers train on all but the last item of a line, and test on that one. So a line is a user's
known items and then exactly one held-out item. Its order is that of time, or else a keyed one: in
the order of ids or of blocks, each item would give the next one away.
"""

import functools
from collections.abc import Mapping

import numpy as np

from movielens_fractal.errors import check_int
from movielens_fractal.expansion.listing import chunking, targets
from movielens_fractal.expansion.listing.rows import Rows
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.schema import TIMESTAMP
from movielens_fractal.output import containers
from movielens_fractal.output.formats import list_csv
from movielens_fractal.output.job import Job, Part, Piece, Tally, left_out, sizes_of, split_option

REVISION = "layout"  # what a manifest calls the revision of the lines of `hstu`
IN_TURN = "in_turn"
_SASREC_HEADER = b"user_id,sequence_item_ids,sequence_ratings,sequence_timestamps\n"


def hstu(plan: Plan, split: str = "test", **options: int) -> Job:
    """For `MultiFileDatasetV2`: a file for each block row.

    A manifest that names no revision has the first, which is kept so that it can be verified.
    """
    revision = check_int("the revision of hstu", options.get(REVISION, 1), 1, 2)
    piece = _all_events if revision == 1 else _one_target
    plan = plan.rated()
    lined = _lined(plan, options)
    known, held = lined.held_out(split)
    prefix = f"{known.shape.m}x{known.shape.n}"
    parts = [
        Part(
            f"{prefix}_{i}.csv",
            containers.Raw(),
            functools.partial(chunking.chunks, known, *known.shape.block_row(i)),
            functools.partial(piece, lined, split),
            count,
            count * (len(str(known.shape.num_items)) + 4) + known.shape.height * 16,
        )
        for i, count in enumerate((known.row_sizes + held.row_sizes).tolist())
    ]

    def indexes(tallies: Mapping[str, Tally]) -> dict[str, str]:
        counts = (f"{i},{tallies[part.name].records}\n" for i, part in enumerate(parts))
        return {f"{prefix}_users.csv": "".join(counts)}

    return Job(
        plan,
        "hstu",
        options | split_option(split),
        parts,
        indexes,
        sizes_of(plan),
        lambda _: _notes(plan, "hstu"),
    )


def _lined(plan: Plan, options: Mapping[str, int]) -> Plan:
    """Returns the data of the lines. Without `IN_TURN`, a target may be of another history."""
    return plan.with_held_out_last() if options.get(IN_TURN) else plan


def _one_target(plan: Plan, split: str, start: int, stop: int) -> Piece:
    return list_csv.spelt(_lines(plan, split, start, stop))


def _all_events(plan: Plan, split: str, start: int, stop: int) -> Piece:
    early, late = (part.rows(start, stop, plan.schema) for part in plan.held_out(split))
    return list_csv.spelt(_appended(early, late, early.sizes + late.sizes >= 2))


def sasrec(plan: Plan, split: str = "test", **options: int) -> Job:
    """For `DatasetV2`: one file, with the times."""
    plan = plan.rated()
    lined = _lined(plan, options)
    known, _ = lined.held_out(split)
    time_digits = max(3, len(str(plan.time_range[1])))
    part = Part(
        "sasrec_format.csv",
        containers.Raw(),
        functools.partial(chunking.chunks, known, 0, known.shape.num_users),
        functools.partial(_timed_lines, lined, split),
        known.size + known.shape.num_users,
        known.size * (len(str(known.shape.num_items)) + time_digits + 5)
        + known.shape.num_users * 40,
    )
    return Job(
        plan,
        "sasrec",
        options | split_option(split),
        [part],
        sizes=sizes_of(plan),
        notes=lambda _: _notes(plan, "sasrec"),
    )


def _timed_lines(plan: Plan, split: str, start: int, stop: int) -> Piece:
    rows = _lines(plan, split, start, stop)
    times = rows.carried.get(TIMESTAMP)
    if times is None:  # the reader must have some, and a place in the line gives nothing away
        times = 1 + np.arange(len(rows.items)) - np.repeat(rows.indptr[:-1], rows.sizes)
    piece = list_csv.spelt(rows, first_id=1, times=times)  # the reader pads with 0
    if not start:
        piece.columns["bytes"] = np.append(
            np.frombuffer(_SASREC_HEADER, np.uint8), piece.columns["bytes"]
        )
    return piece


def _notes(plan: Plan, name: str) -> list[str]:
    notes = left_out(plan, name)
    if not plan.config.with_timestamps:
        notes.append(
            "Its lines are in a random order. For time order: --growth natural --with-timestamps"
        )
    if name == "hstu":
        notes.append(
            "Its reader takes item ids for times, and so is given the target. Set "
            "hstu_encoder.enable_relative_attention_bias = False, or use --format sasrec."
        )
    return notes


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
        early, target = plan.targets(split, seed).ending(early, held)
    return _appended(early, target, (early.sizes > 0) & (target.sizes > 0))


def _appended(early: Rows, late: Rows, wanted: np.ndarray) -> Rows:
    """Returns the events of `early` and then those of `late`, for the wanted users."""
    if not wanted.all():
        early, late = (x.select(np.repeat(wanted, x.sizes)) for x in (early, late))
    return early.followed_by(late)
