"""CSV with a line for each user and a quoted list in each field, written by compiled loops."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from movielens_fractal.expansion.listing.rows import Rows
from movielens_fractal.foundations.compiler import inline, kernel
from movielens_fractal.foundations.schema import RATING
from movielens_fractal.output.job import Piece, Tally

_ZERO, _MINUS, _COMMA, _QUOTE, _LINE_END = b'0-,"\n'
_POWERS = 10 ** np.arange(20, dtype=np.uint64)
_WIDEST = 21  # bytes of a number, with its sign and its comma


def spelt(rows: Rows, first_id: int = 0, times: np.ndarray | None = None) -> Piece:
    """Returns the text `user,"items","ratings"` of each line that is not empty, and any times."""
    ratings = rows.carried.get(RATING, np.ones(len(rows.items), np.float32))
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
        line = slice(indptr[k], indptr[k + 1])
        if line.start < line.stop:
            at = _put_number(out, at, users[k])
            out[at], at = _QUOTE, at + 1
            for item in items[line]:
                at = _put_number(out, at, item + first_id)
            out[at - 1], out[at], out[at + 1], at = _QUOTE, _COMMA, _QUOTE, at + 2
            for star in stars[line]:
                for column in range(words.shape[1]):
                    letter = words[np.uint32(star), column]
                    out[np.uint64(at)], at = letter, at + (letter != 0)
            if len(times):
                out[at - 1], out[at], out[at + 1], at = _QUOTE, _COMMA, _QUOTE, at + 2
                for time in times[line]:
                    at = _put_number(out, at, time)
            out[at - 1], out[at], at = _QUOTE, _LINE_END, at + 1
    return at
