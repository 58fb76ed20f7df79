"""A column's cells as text, or dictionary-encoded, and which of them are missing."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from movielens_fractal.errors import Error
from movielens_fractal.foundations.arrays import Bools, Int32s
from movielens_fractal.reading.roles.cell_kinds import MISSING
from movielens_fractal.reading.table import Column

_ZERO_DATE = r"^(0+([-/.]0+){2}([T ][0:.+Z]*)?|0{8}|0{14})$"  # MySQL's and SAP's gap


def matches(texts: pa.Array | pa.ChunkedArray, pattern: str) -> Bools:
    return np.asarray(pc.match_substring_regex(texts, pattern))


def as_text(cells: pa.Array | pa.ChunkedArray, column: Column, role: str) -> pa.Array:
    """Returns cells as trimmed text, with the empty text for a null."""
    try:
        return pc.utf8_trim_whitespace(cells.cast(pa.large_string()).fill_null(""))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise Error(f"{column.where(0)}: {cells.type} values cannot be a {role}") from None


class DictionaryEncoded(NamedTuple):
    """Row t holds `distinct[codes[t]]`, and each distinct value is in some row."""

    codes: Int32s
    distinct: pa.Array

    def select(self, kept: Bools) -> "DictionaryEncoded":
        return self if kept.all() else _all_used(self.codes[kept], self.distinct)

    def _texts(self) -> pa.Array:
        return pc.utf8_trim_whitespace(self.distinct.cast(pa.large_string()).fill_null(""))

    def _rows(self, which: Bools) -> Bools:
        return which[self.codes] if which.any() else np.zeros(len(self.codes), bool)

    def rows_among(self, plain_names: set[str]) -> Bools:
        plain = pc.replace_substring_regex(pc.utf8_lower(self._texts()), r":.*|[^\pL\pN]", "")
        return self._rows(np.asarray(pc.is_in(plain, pa.array(plain_names - {""}, plain.type))))

    def missing(self) -> Bools:
        """ "NA" is a missing id among numbers, and may be somebody's name among names."""
        texts = self._texts()
        absent = matches(texts, MISSING)
        if not (absent | matches(texts, r"\d|^[A-Z_-]{10,}$")).all():
            absent = matches(texts, r"^(|\\N)$")
        return self._rows(absent)


def missing(column: Column) -> Bools:
    """Tells which cells of a column of times are empty."""
    values = column.values
    if pa.types.is_integer(values.type) or pa.types.is_temporal(values.type):
        return np.asarray(pc.is_null(values))
    return matches(as_text(values, column, "timestamp"), f"{MISSING}|{_ZERO_DATE}")


def dictionary_encoded(column: Column, role: str) -> DictionaryEncoded:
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
        return DictionaryEncoded(np.empty(0, np.int32), pa.array([], pa.string()))
    codes = np.concatenate([chunk.indices.to_numpy() for chunk in values.chunks])
    return _all_used(codes, values.chunks[-1].dictionary)


def _all_used(codes: Int32s, distinct: pa.Array) -> DictionaryEncoded:
    used = np.zeros(len(distinct), bool)
    used[codes] = True
    if used.all():
        return DictionaryEncoded(codes, distinct)
    return DictionaryEncoded((np.cumsum(used, dtype=np.int32) - 1)[codes], distinct.filter(used))
