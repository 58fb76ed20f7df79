"""The `hstu` export, for `MultiFileDatasetV2`: a file of `lines` for each block row."""

import functools
from collections.abc import Mapping

from movielens_fractal.errors import check_int
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.output import containers, lines
from movielens_fractal.output.job import Job, Part, Piece, Tally

LAYOUT = 2


def job(plan: Plan, layout: int = 1) -> Job:
    """A manifest that names no layout has the first, which is kept so that it can be verified."""
    piece = {1: _all_events, 2: _one_target}[check_int("the layout of hstu", layout, 1, LAYOUT)]
    plan = lines.rated(plan)
    train, test = plan.splits["train"], plan.splits["test"]
    prefix = f"{train.m}x{train.n}"
    parts = [
        Part(
            f"{prefix}_{i}.csv",
            containers.Raw(),
            functools.partial(train.chunks, *train.block_row(i)),
            functools.partial(piece, plan),
            count,
            count * (len(str(train.num_items)) + 4) + train.height * 16,
        )
        for i, count in enumerate((train.row_sizes + test.row_sizes).tolist())
    ]

    def indexes(tallies: Mapping[str, Tally]) -> dict[str, str]:
        counts = (f"{i},{tallies[part.name].records}\n" for i, part in enumerate(parts))
        return {f"{prefix}_users.csv": "".join(counts)}

    return Job(plan, "hstu", {"layout": layout} if layout > 1 else {}, parts, indexes)


def _one_target(plan: Plan, start: int, stop: int) -> Piece:
    return lines.spelt(lines.events(plan, start, stop))


def _all_events(plan: Plan, start: int, stop: int) -> Piece:
    early, late = (split.rows(start, stop) for split in plan.splits.values())
    return lines.spelt(lines.joined(early, late, early.sizes + late.sizes >= 2))
