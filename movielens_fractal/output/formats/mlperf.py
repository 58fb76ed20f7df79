"""The `mlperf` export, for `retired_benchmarks/ncf/convert.py` in mlcommons/training.

That script wants users numbered without gaps, each with train items and exactly one test item,
and it sizes the item table by the highest train item. Users who do not fit are dropped.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from movielens_fractal.errors import Error
from movielens_fractal.expansion.listing import chunking
from movielens_fractal.expansion.listing.split import Listing
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import cache, parallel, progress
from movielens_fractal.foundations.arrays import Arrays, Float32s, Int64s
from movielens_fractal.foundations.schema import RATING
from movielens_fractal.output import containers
from movielens_fractal.output.job import Job, Part, Piece, Tally, left_out, split_option

_BYTES_PER_ROW = 5  # deflated


class _Roster(NamedTuple):
    """The users of one block row."""

    positives: Int64s  # each one's test item, or -1 if they lack train or test items
    ratings: Float32s


def job(plan: Plan, split: str = "test") -> Job:
    """The files called test hold `split`, and those called train all the splits before it."""
    known = plan.pairs(plan.held_out(split)[0])
    name = f"mlperf-{split}-{cache.json_digest([plan.recipe.identity(), plan.source.digests])}"
    survey = plan.workspace.cache.get(name, lambda: _survey(plan, split))
    if not survey["users"].all():
        raise Error(
            f"no user of block row {np.argmin(survey['users'])} has both train and test items, and "
            "MLPerf cannot read an empty file; raise cols, mean_keep_rate or block_rate"
        )
    firsts = np.append(0, np.cumsum(survey["users"]))

    @functools.lru_cache(2 * parallel.at_once() + 2)
    def numbered(i: int) -> tuple[_Roster, Int64s]:
        roster = _roster(plan, split, i)
        kept = (roster.positives >= 0) & (roster.positives <= survey["top"][0])
        return roster, np.where(kept, firsts[i] + np.cumsum(kept) - 1, -1)

    def train_piece(rated: bool, start: int, stop: int) -> Piece:
        i, first = divmod(start, known.shape.height)
        rows = known.rows(start, stop, (RATING,) if rated else ())
        users = np.repeat(numbered(i)[1][first : first + stop - start], rows.sizes)
        kept = users >= 0
        if rated:
            return _piece(rows.carried[RATING][kept])
        return _piece(np.column_stack([users[kept], rows.items[kept]]))

    def user_piece(kind: str, start: int, stop: int) -> Piece:
        roster, numbers = numbered(start // known.shape.height)
        pairs = np.column_stack([numbers, roster.positives])
        values: Arrays = {
            "test": pairs,
            "ratings_test": roster.ratings,
            "users": np.arange(start, stop),
        }
        return _piece(values[kind][numbers >= 0])

    parts = []
    for i, (users, rows) in enumerate(
        zip(*(survey[x].tolist() for x in ("users", "rows")), strict=True)
    ):
        span = known.shape.block_row(i)
        chunks, whole = functools.partial(chunking.chunks, known, *span), [span].copy
        files: list[tuple[str, Callable[..., Piece], containers.Npz]] = [
            ("train", functools.partial(train_piece, False), containers.Npz((rows, 2), "<i8")),
            ("test", functools.partial(user_piece, "test"), containers.Npz((users, 2), "<i8")),
            ("users", functools.partial(user_piece, "users"), containers.Npz((users,), "<i8")),
        ]
        if plan.config.with_ratings:
            of_train = functools.partial(train_piece, True)
            of_test = functools.partial(user_piece, "ratings_test")
            files += [
                ("ratings_train", of_train, containers.Npz((rows,), "<f4")),
                ("ratings_test", of_test, containers.Npz((users,), "<f4")),
            ]
        for kind, piece, npz in files:
            spans, count = chunks if kind.endswith("train") else whole, npz.shape[0]
            file = f"{kind}x{known.shape.m}x{known.shape.n}_{i}.npz"
            pairs = count if len(npz.shape) == 2 else 0
            parts.append(Part(file, npz, spans, piece, pairs, count + pairs * (_BYTES_PER_ROW - 1)))
    sizes = {"num_users": int(firsts[-1]), "num_items": int(survey["top"][0]) + 1}
    return Job(
        plan, "mlperf", split_option(split), parts, sizes=sizes, notes=lambda _: _notes(plan, split)
    )


def _notes(plan: Plan, split: str) -> list[str]:
    notes = left_out(plan, "mlperf")
    if plan.config.repeats:
        *known, _ = plan.names_up_to(split)
        held = plan.source.splits[split]
        share = held.multiply(plan.source.pairs(known)).sum(dtype=np.float64) / held.nnz
        notes.append(
            f"Its train files have each pair once. In the source, {share:.0%} of the {split} "
            "events repeat such a pair, which NCF can memorise. Without repeats, none does."
        )
    return notes


def _piece(array: np.ndarray) -> Piece:
    tally = Tally(len(array), len(array) if array.ndim == 2 else 0)
    return Piece({"bytes": array.reshape(-1).view(np.uint8)}, tally)


def _roster(plan: Plan, split: str, i: int) -> _Roster:
    known, test = plan.held_out(split)
    roster = _Roster(np.full(test.shape.height, -1), np.zeros(test.shape.height, np.float32))
    for span in chunking.chunks(test, *test.shape.block_row(i)):
        rows = test.rows(*span, (RATING,) if plan.config.with_ratings else ())
        at, picks = rows.users[rows.sizes > 0] % test.shape.height, rows.pick(plan.config.seed)
        roster.positives[at] = rows.items[picks[rows.sizes > 0]]
        if RATING in rows.carried:
            roster.ratings[at] = rows.carried[RATING][picks[rows.sizes > 0]]
    roster.positives[~known.occupied(i)] = -1
    return roster


def _survey(plan: Plan, split: str) -> Arrays:
    """Counts the users and train rows that stay in each block row, and finds the top test item.

    The top is the highest train item of a user whose test item is no higher. That user stays,
    so no test item up to the top is past the end of the script's item table.
    """
    known = plan.pairs(plan.held_out(split)[0])

    def row(i: int) -> tuple[int, Int64s, Int64s, Int64s]:
        positives = _roster(plan, split, i).positives
        sizes, highest = (x[positives >= 0] for x in _sizes_and_highest(known, i))
        positives = positives[positives >= 0]
        top = int(highest[positives <= highest].max(initial=-1))
        doubtful = positives > top
        return top, np.array([len(sizes), sizes.sum()]), positives[doubtful], sizes[doubtful]

    with progress.bar("Counting the users who stay", known.shape.m, "block rows") as bar:
        results = []
        for result in parallel.ordered_map(row, range(known.shape.m)):
            results.append(result)
            bar.update()
    top = max(result[0] for result in results)
    counts = np.array(
        [
            totals - [(items > top).sum(), sizes[items > top].sum()]
            for _, totals, items, sizes in results
        ]
    )
    return {"top": np.array([top]), "users": counts[:, 0], "rows": counts[:, 1]}


def _sizes_and_highest(known: Listing, i: int) -> tuple[Int64s, Int64s]:
    """Returns how many items each user of a block row has, and the highest of them."""
    sizes, highest = np.zeros((2, known.shape.height), np.int64)
    for span in chunking.chunks(known, *known.shape.block_row(i)):
        rows = known.rows(*span)
        at, filled = rows.users % known.shape.height, rows.sizes > 0
        sizes[at] = rows.sizes
        highest[at[filled]] = np.maximum.reduceat(rows.items, rows.indptr[:-1][filled])
    return sizes, highest
