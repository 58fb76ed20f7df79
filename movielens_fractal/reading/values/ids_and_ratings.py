"""From a column's cells to ids and ratings, refusing what is missing or has lost digits."""

import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from movielens_fractal.foundations.arrays import Bools, Float32s
from movielens_fractal.reading.events import DECIMAL, Ids, ascending
from movielens_fractal.reading.roles.cell_kinds import MISSING
from movielens_fractal.reading.table import Column
from movielens_fractal.reading.values.cells import (
    DictionaryEncoded,
    as_text,
    dictionary_encoded,
    matches,
)

_INTEGER = r"^(0|-?[1-9]\d{0,17})$"


def ids(
    cells: DictionaryEncoded, column: Column, role: str, notes: list[str], misread: bool = False
) -> Ids:
    """Returns ids in ascending order: as numbers where all are numbers, otherwise as text.

    Ids are compared as they are spelt, so "007" and "7" stay two ids.
    """
    codes, distinct = cells

    def check(bad: Bools, problem: str) -> None:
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
            f"{texts[int(words.argmax())].as_py()[:40]!r} is read as one {role}, among numbers"
        )
    check(matches(texts, r"^\d([.,]\d+)?[eE]\+\d\d$"), lost)
    floats = matches(texts, r"^-?\d+[.,]0$")  # whole numbers that pandas held as floats
    if floats.all() or (not misread and (floats | matches(texts, _INTEGER)).all()):
        texts = pc.replace_substring_regex(texts, "[.,]0$", "") if floats.any() else texts

    if matches(texts, _INTEGER).all():
        names, ranks = np.unique(texts.cast(pa.int64()).to_numpy(), return_inverse=True)
    else:
        spelt = texts.to_pylist()
        ordered = ascending(set(spelt))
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


def ratings(column: Column) -> Float32s:
    """Returns the ratings, with NaN where a row has none."""
    if column.values.type in (pa.bool_(), pa.float16()):
        column = column._replace(values=column.values.cast(pa.float32()))
    codes, distinct = dictionary_encoded(column, "rating")
    texts = as_text(distinct, column, "rating")
    grouped = matches(texts, r"^[1-9]\d{0,2},\d{3}$")
    if grouped.any() and (grouped == matches(texts, ",")).all():
        column.refuse(
            grouped[codes],
            "the comma in the rating {} may mark decimals or thousands. "
            "Save ratings with a decimal point, or leave them out with columns='rating='.",
        )
    texts = pc.replace_substring(texts, ",", ".")
    for number, word in enumerate(("false", "true")):
        texts = pc.replace_substring_regex(texts, f"(?i)^{word}$", str(number))
    is_number = matches(texts, DECIMAL)
    with np.errstate(over="ignore"):
        numbers = pc.if_else(is_number, texts, "nan").cast(pa.float64()).to_numpy().astype("f4")
    if (bad := ~(np.isfinite(numbers) | matches(texts, MISSING))).any():
        problem = "the rating {} is not a number. To leave ratings out, pass columns='rating='."
        column.refuse(bad[codes], problem)
    return numbers[codes]
