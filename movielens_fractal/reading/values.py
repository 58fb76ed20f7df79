"""From a column's cells to ids and ratings, refusing what is missing or has lost digits."""

import decimal
import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from movielens_fractal.errors import Error
from movielens_fractal.reading.events import Ids
from movielens_fractal.reading.looks import MISSING
from movielens_fractal.reading.table import Column

DECIMAL = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?$"


def matches(texts: pa.Array | pa.ChunkedArray, pattern: str) -> NDArray[np.bool_]:
    return np.asarray(pc.match_substring_regex(texts, pattern))


def as_text(cells: pa.Array | pa.ChunkedArray, column: Column, role: str) -> pa.Array:
    """Returns cells as trimmed text, with the empty text for a null."""
    try:
        return pc.utf8_trim_whitespace(cells.cast(pa.large_string()).fill_null(""))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise Error(f"{column.where(0)}: {cells.type} values cannot be a {role}") from None


class Coded(NamedTuple):
    """Row t holds `distinct[codes[t]]`, and each distinct value is in some row."""

    codes: NDArray[np.int32]
    distinct: pa.Array

    def select(self, kept: NDArray[np.bool_]) -> "Coded":
        return self if kept.all() else _all_used(self.codes[kept], self.distinct)

    def _texts(self) -> pa.Array:
        return pc.utf8_trim_whitespace(self.distinct.cast(pa.large_string()).fill_null(""))

    def _rows(self, which: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return which[self.codes] if which.any() else np.zeros(len(self.codes), bool)

    def rows_among(self, plain_names: set[str]) -> NDArray[np.bool_]:
        plain = pc.replace_substring_regex(pc.utf8_lower(self._texts()), r":.*|[^\pL\pN]", "")
        return self._rows(np.asarray(pc.is_in(plain, pa.array(plain_names - {""}, plain.type))))

    def missing(self) -> NDArray[np.bool_]:
        """ "NA" is a missing id among numbers, and may be somebody's name among names."""
        texts = self._texts()
        absent = matches(texts, MISSING)
        if not (absent | matches(texts, r"\d|^[A-Z_-]{10,}$")).all():
            absent = matches(texts, r"^(|\\N)$")
        return self._rows(absent)


def missing(column: Column) -> NDArray[np.bool_]:
    """Tells which cells of a column of times are empty."""
    values = column.values
    if pa.types.is_integer(values.type) or pa.types.is_temporal(values.type):
        return np.asarray(pc.is_null(values))
    return matches(as_text(values, column, "timestamp"), MISSING)


def coded(column: Column, role: str) -> Coded:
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
    if not len(values):
        return Coded(np.empty(0, np.int32), pa.array([], pa.string()))
    codes = np.concatenate([chunk.indices.to_numpy() for chunk in values.chunks])
    return _all_used(codes, values.chunks[-1].dictionary)


def _all_used(codes: NDArray[np.int32], distinct: pa.Array) -> Coded:
    used = np.zeros(len(distinct), bool)
    used[codes] = True
    if used.all():
        return Coded(codes, distinct)
    return Coded((np.cumsum(used, dtype=np.int32) - 1)[codes], distinct.filter(used))


def ids(cells: Coded, column: Column, role: str, notes: list[str]) -> Ids:
    """Returns ids in ascending order: as numbers where all are numbers, otherwise as text.

    Ids are compared as they are spelt, so "007" and "7" stay two ids.
    """
    codes, distinct = cells

    def check(bad: NDArray[np.bool_], problem: str) -> None:
        if bad.any():
            column.refuse(bad[codes], problem)

    lost = f"the {role} id {{}} has lost digits as a float; save the column as text or integers"
    if pa.types.is_floating(distinct.type):
        numbers = distinct.to_numpy(zero_copy_only=False)
        check(np.abs(numbers) >= 2.0 ** (np.finfo(numbers.dtype).nmant + 1), lost)
        if (numbers == np.trunc(numbers)).all():
            distinct = pa.array(numbers.astype(np.int64))
    texts = as_text(distinct, column, role)
    if (odd := matches(texts, MISSING)).any():
        notes.append(
            f"{texts[int(odd.argmax())].as_py()!r} is read as a {role} id, not as a missing one"
        )
    if matches(texts, r"^\d\.\d{15,}e\+(0\d|1[0-4])$").all():  # as `numpy.savetxt` writes
        texts = pc.replace_substring_regex(
            texts.cast(pa.float64()).cast(pa.decimal128(24, 6)).cast(pa.string()), r"\.0+$", ""
        )
    if 0 < (words := ~matches(texts, DECIMAL)).sum() <= len(words) / 10:
        notes.append(
            f"{texts[int(words.argmax())].as_py()[:40]!r} is read as a {role} id, among numbers"
        )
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
    codes, distinct = coded(column, "rating")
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
    if (bad := ~(np.isfinite(numbers) | matches(texts, MISSING))).any():
        problem = "the rating {} is not a number. To leave ratings out, pass columns='rating='."
        column.refuse(bad[codes], problem)
    return numbers[codes]
