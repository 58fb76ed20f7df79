"""From a column's cells to ids and ratings, refusing what is missing or has lost digits."""

import re
import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from movielens_fractal.foundations.arrays import Bools, Float32s
from movielens_fractal.reading.events import DECIMAL, Faults, Ids, ascending
from movielens_fractal.reading.roles.cell_kinds import MISSING
from movielens_fractal.reading.table import Column
from movielens_fractal.reading.values.cells import (
    DictionaryEncoded,
    as_text,
    dictionary_encoded,
    matches,
)

_INTEGER = r"^(0|-?[1-9]\d{0,17})$"
_ZERO_DECIMALS = re.compile(r"^(-?\d+)[.,]0*$")
_STAND_IN = re.compile(r"(?i)-\d+|[0-]+|9{4,}|guest|anon(ymous)?|unknown|undefined|null|none|n/?a")
_SPELT_SO = r"^-?(\d*[.,]\d|0\d+$)"  # ids whose spelling counts, such as 7.1 and 007
_MOST_STAND_INS = 2


def ids(
    cells: DictionaryEncoded, column: Column, role: str, notes: list[str], misread: Faults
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
    if (whole := _without_zero_decimals(texts, misread)) is not texts:
        if (
            twins := np.asarray(pc.is_in(whole, texts)) & np.asarray(pc.not_equal(whole, texts))
        ).any():
            spellings = (x[int(twins.argmax())].as_py() for x in (texts, whole))
            notes.append(f"ids such as {' and '.join(spellings)} are read as one {role}")
        texts = whole

    if matches(texts, _INTEGER).all():
        names, ranks = np.unique(texts.cast(pa.int64()).to_numpy(), return_inverse=True)
    else:
        spelt = texts.to_pylist()
        ordered = ascending(set(spelt))
        _note_look_alikes(ordered, role, notes)
        rank_of = {name: rank for rank, name in enumerate(ordered)}
        names, ranks = np.array(ordered, object), np.array([rank_of[name] for name in spelt])
    return Ids(ranks.astype(np.int32)[codes], names)


def _without_zero_decimals(texts: pa.Array, misread: Faults) -> pa.Array:
    """Makes 7 of 7.0 and of 7.00, unless other ids show that their spelling counts, as 7.1 does."""
    zeros = "[.,]0$" if misread else r"[.,]0*$"
    floats = matches(texts, rf"^-?\d+{zeros}")
    if not floats.any():
        return texts
    others = texts.filter(~floats)
    if misread >= Faults.OF_FORMAT_3:
        are_whole = not len(others)
    elif misread:
        are_whole = bool(matches(others, _INTEGER).all())
    else:
        is_thousand = floats.sum() == 1 and matches(texts, r"^(999|1[.,]000)$").sum() == 2
        are_words = (~matches(others, DECIMAL)).sum() > len(texts) / 2
        are_whole = not (is_thousand or are_words or matches(others, _SPELT_SO).any())
    if not are_whole:
        return texts
    return pc.if_else(floats, pc.replace_substring_regex(texts, zeros, ""), texts)


def _note_look_alikes(names: list[str], role: str, notes: list[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        look = " ".join(unicodedata.normalize("NFKC", name).split())
        twin = seen.setdefault(_ZERO_DECIMALS.sub(r"\1", look), name)
        if twin != name:
            notes.append(f"{role} ids that only look alike stay apart: {twin!a} and {name!a}")
            return


def note_stand_ins(ids: Ids, role: str, notes: list[str]) -> None:
    """Notes an id with so many rows that it may stand for all who have none, as -1 does for guests.

    A bestseller may have as many, so an item must also be spelt like a stand-in.
    """
    counts = np.bincount(ids.codes)
    largest = np.argsort(-counts)[: _MOST_STAND_INS + 1]
    for code in largest[:-1]:
        name, count = str(ids.names[code]), counts[code]
        is_usual, share = bool(_STAND_IN.fullmatch(name)), count / len(ids.codes)
        least_share, least_lead = (0.01, 3) if is_usual and role == "user" else (0.05, 5)
        stands_out = share >= least_share and count >= max(least_lead * counts[largest[-1]], 20)
        if stands_out and (is_usual or role == "user"):
            notes.append(
                f"the {role} id {name[:40]} has {share:.0%} of the rows. If it stands for all "
                f"unknown {role}s, empty its cells and pass drop_missing=True"
            )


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
