"""The `sasrec` export, for `DatasetV2`: one CSV file of `lines`, with their times."""

import functools

import numpy as np

from movielens_fractal.expansion.plan import Plan
from movielens_fractal.output import containers, lines
from movielens_fractal.output.job import Job, Part, Piece

_HEADER = b"user_id,sequence_item_ids,sequence_ratings,sequence_timestamps\n"


def job(plan: Plan) -> Job:
    plan = lines.rated(plan)
    train = plan.splits["train"]
    time_digits = 3 if train.timeline is None else len(str(train.timeline.times.max()))
    part = Part(
        "sasrec_format.csv",
        containers.Raw(),
        functools.partial(train.chunks, 0, train.num_users),
        functools.partial(_piece, plan),
        train.size + train.num_users,
        train.size * (len(str(train.num_items)) + time_digits + 5) + train.num_users * 40,
    )
    return Job(plan, "sasrec", {}, [part])


def _piece(plan: Plan, start: int, stop: int) -> Piece:
    rows = lines.events(plan, start, stop)
    times = rows.times
    if times is None:  # the reader must have some, and a place in the line gives nothing away
        times = 1 + np.arange(len(rows.items)) - np.repeat(rows.indptr[:-1], rows.sizes)
    piece = lines.spelt(rows, first_id=1, times=times)  # the reader pads with 0
    if not start:
        piece.columns["bytes"] = np.append(np.frombuffer(_HEADER, np.uint8), piece.columns["bytes"])
    return piece
