"""The `hstu` export, for `MultiFileDatasetV2` in meta-recsys/generative-recommenders.

A line is `user,"items","ratings"`. The reader takes a user's last item as the target and, in
training, the one before it. So test items come last, and a user needs two items.
"""

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from movielens_fractal.config import override
from movielens_fractal.expansion.plan import Plan, check_ratings
from movielens_fractal.expansion.splits import Split
from movielens_fractal.foundations.compiler import inline, kernel
from movielens_fractal.output import containers
from movielens_fractal.output.job import Job, Part, Piece, Tally

_MIN_ITEMS = 2
_ZERO, _COMMA, _QUOTE, _LINE_END = b'0,"\n'
_POWERS = 10 ** np.arange(19)


def job(plan: Plan) -> Job:
    if plan.source.ratings is not None and not plan.config.with_ratings:
        check_ratings(plan.source)
        config = override(plan.config, {"with_ratings": True})
        plan = dataclasses.replace(plan, recipe=dataclasses.replace(plan.recipe, config=config))
    train, test = plan.splits["train"], plan.splits["test"]
    prefix = f"{train.m}x{train.n}"
    parts = [
        Part(
            f"{prefix}_{i}.csv",
            containers.Raw(),
            functools.partial(train.chunks, *train.block_row(i)),
            functools.partial(_piece, train, test),
            count,
            count * (len(str(train.num_items)) + 4) + train.height * 16,
        )
        for i, count in enumerate((train.row_sizes + test.row_sizes).tolist())
    ]

    def indexes(tallies: Mapping[str, Tally]) -> dict[str, str]:
        lines = (f"{i},{tallies[part.name].records}\n" for i, part in enumerate(parts))
        return {f"{prefix}_users.csv": "".join(lines)}

    return Job(plan, "hstu", {}, parts, indexes)


def _piece(train: Split, test: Split, start: int, stop: int) -> Piece:
    early, late = train.rows(start, stop), test.rows(start, stop)
    at, indptr = np.repeat(early.indptr[1:], late.sizes), early.indptr + late.indptr
    items = np.insert(early.items, at, late.items)
    if early.ratings is None or late.ratings is None:
        ratings = np.ones(len(items), np.float32)
    else:
        ratings = np.insert(early.ratings, at, late.ratings)
    stars = pc.dictionary_encode(ratings)  # few distinct values, and floats are slow to spell
    spelt = np.array([f"{x}," for x in stars.dictionary.cast(pa.string()).to_pylist()], "S")
    words = spelt.view(np.uint8).reshape(len(spelt), spelt.itemsize)
    content = _lines(start, indptr, items, stars.indices.to_numpy(), words)
    sizes = np.diff(indptr)[np.diff(indptr) >= _MIN_ITEMS]
    return Piece({"bytes": content}, Tally(len(sizes), int(sizes.sum())))


@inline
def _put_number(out: np.ndarray, at: int, number: int) -> int:
    """Writes a number and a comma."""
    rest, end = np.uint64(number), at + 1
    while end - at < 19 and number >= _POWERS[end - at]:
        end += 1
    for place in range(end - 1, at - 1, -1):
        out[np.uint64(place)] = np.uint64(_ZERO) + rest % np.uint64(10)
        rest //= np.uint64(10)
    out[np.uint64(end)] = _COMMA
    return end + 1


@kernel
def _lines(
    first_user: int, indptr: np.ndarray, items: np.ndarray, stars: np.ndarray, words: np.ndarray
) -> np.ndarray:
    """Returns the lines of users. A rating is a row of `words`, which are padded with zeros."""
    out, at = np.empty(len(indptr) * 26 + len(items) * (20 + words.shape[1]), np.uint8), 0
    for k in range(len(indptr) - 1):
        if indptr[k + 1] - indptr[k] >= _MIN_ITEMS:
            at = _put_number(out, at, first_user + k)
            out[at], at = _QUOTE, at + 1
            for item in items[indptr[k] : indptr[k + 1]]:
                at = _put_number(out, at, item)
            out[at - 1], out[at], out[at + 1], at = _QUOTE, _COMMA, _QUOTE, at + 2
            for star in stars[indptr[k] : indptr[k + 1]]:
                for column in range(words.shape[1]):
                    letter = words[np.uint32(star), column]
                    out[np.uint64(at)], at = letter, at + (letter != 0)
            out[at - 1], out[at], at = _QUOTE, _LINE_END, at + 1
    return out[:at]
