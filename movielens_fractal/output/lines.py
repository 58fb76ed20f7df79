"""A line for each user, as the readers of meta-recsys/generative-recommenders take them.

They train on all but the last item of a line, and test on that one. So a line is a user's train
items and then exactly one held-out item. Its order is that of time, or else a keyed one: in the
order of ids or of blocks, each item would give the next one away.
"""

import dataclasses
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from movielens_fractal.config import override
from movielens_fractal.expansion import targets
from movielens_fractal.expansion.plan import Plan, check_ratings
from movielens_fractal.expansion.splits import Rows
from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.compiler import inline, kernel
from movielens_fractal.output.job import Piece, Tally

_ZERO, _MINUS, _COMMA, _QUOTE, _LINE_END = b'0-,"\n'
_POWERS = 10 ** np.arange(20, dtype=np.uint64)
_WIDEST = 21  # bytes of a number, with its sign and its comma


def rated(plan: Plan) -> Plan:
    """A line always has ratings, so those of the source are carried unasked."""
    if plan.source.ratings is None or plan.config.with_ratings:
        return plan
    check_ratings(plan.source)
    config = override(plan.config, {"with_ratings": True})
    return dataclasses.replace(plan, recipe=dataclasses.replace(plan.recipe, config=config))


def events(plan: Plan, start: int, stop: int) -> Rows:
    """Returns the lines of users. That of a user who lacks train or test events is empty."""
    train, seed = plan.splits["train"], plan.config.seed
    early, held = train.records(start, stop), plan.splits["test"].records(start, stop)
    if early.times is None:
        order = np.arange(len(early.items), dtype=np.int32)
        key = randomness.derive_key(seed, randomness.Purpose.LINES)
        randomness.shuffle_rows(key, early.users, early.indptr, order)
        early, target = early.take(early.indptr, order), targets.any_one(held, seed)
    else:
        early, target = targets.ending(early, held, train.width, seed)
    return joined(early, target, (early.sizes > 0) & (target.sizes > 0))


def joined(early: Rows, late: Rows, wanted: np.ndarray) -> Rows:
    """Returns the events of `early` and then those of `late`, for the wanted users."""
    if not wanted.all():
        early, late = (x.select(np.repeat(wanted, x.sizes)) for x in (early, late))
    at = np.repeat(early.indptr[1:], late.sizes)

    def both(first: Any, second: Any) -> Any:
        return None if first is None else np.insert(first, at, second)

    items, ratings, times = map(both, early[2:], late[2:])
    return Rows(early.users, early.indptr + late.indptr, items, ratings, times)


def spelt(rows: Rows, first_id: int = 0, times: np.ndarray | None = None) -> Piece:
    """Returns the text `user,"items","ratings"` of each line that is not empty, and any times."""
    ratings = np.ones(len(rows.items), np.float32) if rows.ratings is None else rows.ratings
    stars = pc.dictionary_encode(ratings)  # few distinct values, and floats are slow to spell
    words = np.array([f"{x}," for x in stars.dictionary.cast(pa.string()).to_pylist()], "S")
    times = np.empty(0, np.int64) if times is None else times
    numbers = len(rows.users) * 2 + len(rows.items) + len(times)
    out = np.empty(numbers * _WIDEST + len(ratings) * words.itemsize, np.uint8)
    letters = words.view(np.uint8).reshape(len(words), words.itemsize)
    lists = rows.items, first_id, stars.indices.to_numpy(), letters, times
    size = _write(rows.users, rows.indptr, *lists, out)
    return Piece({"bytes": out[:size]}, Tally(int(np.count_nonzero(rows.sizes)), len(rows.items)))


@inline
def _put_number(out: np.ndarray, at: int, number: int) -> int:
    """Writes a number and a comma."""
    out[at] = _MINUS
    rest, at = np.uint64(abs(number)), at + (number < 0)
    end = at + 1
    while rest >= _POWERS[end - at]:
        end += 1
    for place in range(end - 1, at - 1, -1):
        out[np.uint64(place)] = np.uint64(_ZERO) + rest % np.uint64(10)
        rest //= np.uint64(10)
    out[np.uint64(end)] = _COMMA
    return end + 1


@kernel
def _write(
    users: np.ndarray,
    indptr: np.ndarray,
    items: np.ndarray,
    first_id: int,
    stars: np.ndarray,
    words: np.ndarray,
    times: np.ndarray,
    out: np.ndarray,
) -> int:
    """A rating is a row of `words`, which are padded with zeros."""
    at = 0
    for k in range(len(users)):
        own = slice(indptr[k], indptr[k + 1])
        if own.start < own.stop:
            at = _put_number(out, at, users[k])
            out[at], at = _QUOTE, at + 1
            for item in items[own]:
                at = _put_number(out, at, item + first_id)
            out[at - 1], out[at], out[at + 1], at = _QUOTE, _COMMA, _QUOTE, at + 2
            for star in stars[own]:
                for column in range(words.shape[1]):
                    letter = words[np.uint32(star), column]
                    out[np.uint64(at)], at = letter, at + (letter != 0)
            if len(times):
                out[at - 1], out[at], out[at + 1], at = _QUOTE, _COMMA, _QUOTE, at + 2
                for time in times[own]:
                    at = _put_number(out, at, time)
            out[at - 1], out[at], at = _QUOTE, _LINE_END, at + 1
    return at
