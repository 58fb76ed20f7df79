"""From a column's cells to ids and ratings, refusing what is missing or has lost digits."""

import decimal
import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from movielens_fractal.errors import Error
from movielens_fractal.source.events import MAX_ROWS, Ids

DECIMAL = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?$"
_MISSING = r"(?i)^(|na|n/a|nan|null|none|<na>|\\N|#N/A|-|\?)$"


class Column(NamedTuple):
    """A column of cells, with a way to name the place of a row in a message."""

    values: pa.ChunkedArray
    where: Callable[[int], str]

    def refuse(self, bad: NDArray[np.bool_], problem: str) -> NoReturn:
        """Raises for the first bad row. `problem` may hold {} for its value."""
        row = int(np.argmax(bad))
        shown = repr(self.values[row].as_py())[:60]
        raise Error(f"{self.where(row)}: {problem.replace('{}', shown)}")

    def check(self, bad: NDArray[np.bool_], problem: str) -> None:
        if bad.any():
            self.refuse(bad, problem)

    def refuse_text(self, text: str, problem: str) -> None:
        """Raises if a cell of this dictionary-encoded column is `text`."""
        if text and any(chunk.dictionary.index(text).as_py() >= 0 for chunk in self.values.chunks):
            self.refuse(pc.equal(self.values.cast(pa.string()), text).to_numpy(), problem)


def check_rows(count: int, label: str) -> None:
    if count > MAX_ROWS:
        raise Error(f"{label} has {count:,} rows, over the limit of {MAX_ROWS:,}")
    if count < 1:
        raise Error(f"{label} has no rows")


def matches(texts: pa.Array | pa.ChunkedArray, pattern: str) -> NDArray[np.bool_]:
    return np.asarray(pc.match_substring_regex(texts, pattern))


def as_text(cells: pa.Array | pa.ChunkedArray, column: Column, role: str) -> pa.Array:
    """Returns cells as trimmed text, with the empty text for a null."""
    try:
        return pc.utf8_trim_whitespace(cells.cast(pa.large_string()).fill_null(""))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise Error(f"{column.where(0)}: {cells.type} values cannot be a {role}") from None


def _distinct(column: Column, role: str) -> tuple[NDArray[np.int32], pa.Array]:
    """Returns a code for each row, and the value of each code."""
    values = column.values
    if isinstance(values.type, pa.BaseExtensionType):  # such as a UUID
        spelt = [None if cell is None else str(cell) for cell in values.to_pylist()]
        values = pa.chunked_array([spelt], pa.string())
    if pa.types.is_dictionary(values.type) and values.null_count:
        values = values.cast(values.type.value_type)
    if not pa.types.is_dictionary(values.type):
        as_text(values[:1], column, role)
        values = pc.dictionary_encode(values, null_encoding="encode")
    else:
        values = values.cast(pa.dictionary(pa.int32(), values.type.value_type))
        values = values.unify_dictionaries()
    codes = np.concatenate([chunk.indices.to_numpy() for chunk in values.chunks])
    distinct = values.chunks[-1].dictionary
    used = np.bincount(codes, minlength=len(distinct)) > 0  # a pandas category may be unused
    if not used.all():
        codes, distinct = (np.cumsum(used, dtype=np.int32) - 1)[codes], distinct.filter(used)
    return codes, distinct


def ids(column: Column, role: str, notes: list[str]) -> Ids:
    """Returns ids in ascending order: as numbers where all are numbers, otherwise as text.

    Ids are compared as they are spelt, so "007" and "7" stay two ids.
    """
    codes, distinct = _distinct(column, role)

    def check(bad: NDArray[np.bool_], problem: str) -> None:
        if bad.any():
            column.refuse(bad[codes], problem)

    lost = f"the {role} id {{}} has lost digits as a float; save the column as text or integers"
    if pa.types.is_floating(distinct.type):
        numbers = distinct.to_numpy(zero_copy_only=False)
        check(np.isnan(numbers), f"the {role} id is missing")
        check(np.abs(numbers) >= 2.0 ** (np.finfo(numbers.dtype).nmant + 1), lost)
        if (numbers == np.trunc(numbers)).all():
            distinct = pa.array(numbers.astype(np.int64))
    texts = as_text(distinct, column, role)
    is_number, is_missing = matches(texts, DECIMAL), matches(texts, _MISSING)
    # "NA" is a missing id among numbers, and may be somebody's name among names.
    among_numbers = (is_number | is_missing).all()
    check(is_missing if among_numbers else matches(texts, "^$"), f"the {role} id is missing")
    check(matches(texts, r"^\d([.,]\d+)?[eE]\+\d\d$"), lost)
    if matches(texts, r"^-?\d+[.,]0$").all():  # whole numbers that pandas held as floats
        texts = pc.utf8_slice_codeunits(texts, 0, -2)

    if matches(texts, r"^(0|-?[1-9]\d{0,17})$").all():
        names, ranks = np.unique(texts.cast(pa.int64()).to_numpy(), return_inverse=True)
    else:
        spelt = texts.to_pylist()
        ordered = sorted(set(spelt))
        if all(re.match(DECIMAL, name, re.ASCII) for name in ordered):
            ordered.sort(key=decimal.Decimal)
        _note_look_alikes(ordered, role, notes)
        rank_of = {name: rank for rank, name in enumerate(ordered)}
        names, ranks = np.array(ordered, object), np.array([rank_of[name] for name in spelt])
    return Ids(ranks.astype(np.int32)[codes], names)


def _note_look_alikes(names: list[str], role: str, notes: list[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        twin = seen.setdefault(" ".join(unicodedata.normalize("NFKC", name).split()), name)
        if twin != name:
            notes.append(f"{role} ids that only look alike stay apart: {twin!a} and {name!a}")
            return


def ratings(column: Column) -> NDArray[np.float32]:
    """Returns the ratings, with NaN where a row has none."""
    if column.values.type in (pa.bool_(), pa.float16()):
        column = column._replace(values=column.values.cast(pa.float32()))
    codes, distinct = _distinct(column, "rating")
    texts = as_text(distinct, column, "rating")
    grouped = matches(texts, r"^[1-9]\d{0,2},\d{3}$")
    if grouped.any() and (grouped == matches(texts, ",")).all():
        column.refuse(
            grouped[codes],
            "the comma in the rating {} may mark decimals or thousands. "
            "Save ratings with a decimal point, or leave them out with columns='rating='.",
        )
    texts = pc.replace_substring(texts, ",", ".")
    is_number = matches(texts, DECIMAL)
    with np.errstate(over="ignore"):
        numbers = pc.if_else(is_number, texts, "nan").cast(pa.float64()).to_numpy().astype("f4")
    if (bad := ~(np.isfinite(numbers) | matches(texts, _MISSING))).any():
        problem = "the rating {} is not a number. To leave ratings out, pass columns='rating='."
        column.refuse(bad[codes], problem)
    return numbers[codes]
