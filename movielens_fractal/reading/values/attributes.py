"""Any column as an attribute, whose values are numbers, and those as Arrow again."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from movielens_fractal.errors import Error
from movielens_fractal.foundations.cells import Cells
from movielens_fractal.foundations.schema import Attribute
from movielens_fractal.reading.events import DECIMAL, Faults
from movielens_fractal.reading.roles import by_name
from movielens_fractal.reading.roles.cell_kinds import MISSING
from movielens_fractal.reading.table import Column
from movielens_fractal.reading.values import numbers
from movielens_fractal.reading.values.cells import as_text, dictionary_encoded, matches

_INTEGER, _BOOLEAN = r"^(0|-?[1-9]\d{0,18})$", "(?i)^(true|false)$"
_NUMBER = DECIMAL.replace(r"\.", "[.,]") + "|(?i)^[-+]?inf(inity)?$"
_CODE = r"^(-?0\d|\+?\d{16,}$)"  # a number's digits that stand for a name, as in 007
_DIGITS = r"\d[\d.,' \x{a0}\x{202f}]*"
_AMOUNT = (  # a number after its currency, before its unit, or with its thousands marked
    rf"^[-(]?([A-Z]{{0,3}}\p{{Sc}} ?-?|[A-Z]{{3}} ){_DIGITS}\)?$"
    rf"|^-?{_DIGITS}(\p{{Sc}}|%|\pL{{1,3}})$"
    r"|^-?\d{1,3}([.,' \x{a0}\x{202f}]\d{3})+([.,]\d+)?$"
)
_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def of(
    cells: dict[str, Column], notes: list[str], misread: Faults
) -> Iterator[tuple[Attribute, np.ndarray]]:
    """Yields the columns of events as attributes. It uses `cells` up, to free their memory."""
    for name in list(cells):
        yield encoded(name, typed(name, cells.pop(name), notes, misread))
    pa.default_memory_pool().release_unused()


def without_unit(name: str, column: Column, notes: list[str]) -> Column:
    """Returns durations as seconds, and any other column as it is."""
    if not pa.types.is_duration(kind := _of_values(column.values.type)):
        return column
    notes.append(f"{name} is read as seconds")
    ticks = column.values.cast(kind).cast(pa.int64()).cast(pa.float64(), safe=False)
    return column._replace(values=pc.divide(ticks, _PER_SECOND[kind.unit]))


def _of_values(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def typed(name: str, column: Column, notes: list[str], misread: Faults) -> pa.Array:
    """Returns Booleans, numbers or a dictionary of text, with nulls for gaps."""
    found = _as_declared(name, without_unit(name, column, notes))
    if found is None:
        found = _parsed(name, column, notes, misread)
    if pa.types.is_integer(found.type) and found.null_count:
        ends = filter(None, pc.min_max(found).as_py().values())
        if max(map(abs, ends), default=0) > 2**53:
            notes.append(f"{name} is read as text, since it has gaps and a float cannot hold it")
            return found.cast(pa.string()).dictionary_encode()
    return found


def _as_declared(name: str, column: Column) -> pa.Array | None:
    """Returns None for text, and for what is best read as text, such as dates and decimals."""
    values, kind = column.values, column.values.type
    if pa.types.is_nested(kind):
        raise Error(f"{column.where(0)}: {name} holds {kind}, and not one value in each row")
    if getattr(_of_values(kind), "extension_name", "").startswith("pandas."):  # periods, intervals
        whole = values.combine_chunks()
        whole = whole.dictionary_decode() if pa.types.is_dictionary(kind) else whole
        texts = pa.array([*map(str, whole.drop_null().to_pandas())], pa.string())
        gaps = pa.nulls(len(whole), pa.string())
        return pc.replace_with_mask(gaps, whole.is_valid(), texts).dictionary_encode()
    if pa.types.is_float16(kind):
        return values.cast(pa.float64()).combine_chunks()
    is_plain = pa.types.is_integer(kind) or pa.types.is_floating(kind) or kind == pa.bool_()
    return values.combine_chunks() if is_plain and kind != pa.uint64() else None


def _parsed(name: str, column: Column, notes: list[str], misread: Faults) -> pa.Array:
    codes, distinct = dictionary_encoded(column, name)
    texts = as_text(distinct, column, name)
    gaps, has_codes = matches(texts, MISSING), matches(texts, _CODE)
    filled = pc.if_else(gaps, None, texts)
    is_text = column.is_typed and "string" in str(distinct.type)
    if not (is_text or misread or has_codes.any()):
        filled = numbers.without_thousands(name, filled, column.commas, notes)

    def all_are(pattern: str) -> bool:
        return not is_text and not gaps.all() and bool(matches(filled.drop_null(), pattern).all())

    if all_are(_BOOLEAN):
        return pc.equal(pc.utf8_lower(filled), "true").take(codes)
    if all_are(_INTEGER):
        with contextlib.suppress(pa.ArrowInvalid):  # past 64 bits
            return filled.cast(pa.int64()).take(codes)
    if all_are(_NUMBER) and not has_codes.any():
        if misread or not (cause := _why_no_fractions(name, filled.drop_null(), column, notes)):
            numbers.check_marks(name, filled.fill_null(""), column, codes, notes, misread)
            return numbers.as_floats(filled).take(codes)
        notes.append(f"{name} is read as text, since {cause}")
    else:
        _note_text(name, texts.filter(~gaps), notes)
    empty = matches(texts, r"^(|\\N)$")  # among words, NA may be Namibia
    return pa.DictionaryArray.from_arrays(pa.array(codes, mask=empty[codes]), texts)


def _why_no_fractions(name: str, cells: pa.Array, column: Column, notes: list[str]) -> str | None:
    """Returns why some distinct cells that all look like numbers must stay text, if they must."""
    if cell := numbers.may_be_pair(name, cells, column.commas):
        return f"{cell!r} may be a list; save numbers with a decimal point, and lists in brackets"
    pair, differ = numbers.merged(cells)
    if differ or (pair and by_name.suggests_code(name)):
        return f"{pair[0]!r} and {pair[1]!r} would be one number"
    if pair:
        notes.append(f"in {name}, {pair[0]!r} and {pair[1]!r} are read as one number")
    return None


def _note_text(name: str, cells: pa.Array, notes: list[str]) -> None:
    """Notes a column of text that may be meant as numbers. `cells` are its distinct ones."""
    odd = ~matches(cells, _NUMBER) | matches(cells, _CODE)
    if (odd & ~matches(cells, _AMOUNT)).sum() < len(cells) / 2:
        cell = cells[int(odd.argmax())].as_py()[:40]
        cause = f"{cell!r} is no number" if odd.any() else "that is its type in the table"
        notes.append(f"{name} is read as text, since {cause}")


def encoded(name: str, values: pa.Array, of: str = "event") -> tuple[Attribute, np.ndarray]:
    """Returns what `typed` gives as numbers, in the narrowest usual type that holds them exactly.

    Text is numbered from 1 in the order of its words. A gap in it is 0, and among numbers NaN.
    """
    if pa.types.is_dictionary(values.type):
        codes = np.asarray(values.indices.fill_null(len(values.dictionary)))
        texts: list[Any] = [*values.dictionary.to_pylist(), None]
        words = [None, *sorted({texts[x] for x in np.flatnonzero(np.bincount(codes)) if texts[x]})]
        code_of = {word: code for code, word in enumerate(words)}
        recoded = np.array([code_of.get(text, 0) for text in texts], np.int32)
        return Attribute(name, "int32", of=of, words=words), recoded[codes]
    is_float, stands_for = pa.types.is_floating(values.type), None
    if values.null_count and not is_float:
        stands_for = "bool" if values.type == pa.bool_() else "int64"
        values, is_float = values.cast(pa.float64()), True
    array = values.to_numpy(zero_copy_only=False)
    if array.dtype != bool:
        with np.errstate(over="ignore"):
            narrow = array.astype(np.float32 if is_float else np.int32)
        exact = np.array_equal(narrow, array, equal_nan=is_float)
        array = narrow if exact else array.astype(np.float64 if is_float else np.int64)
    return Attribute(name, array.dtype.name, of=of, stands_for=stands_for), array


def as_arrow(attribute: Attribute, values: np.ndarray) -> pa.Array:
    """The inverse of `encoded`."""
    if attribute.words:
        return attribute.arrow_words.take(values)
    found = pa.array(values, from_pandas=True)
    return found.cast(attribute.stands_for) if attribute.stands_for else found


def cells_as_arrow(attribute: Attribute, cells: Cells, rows: np.ndarray) -> pa.Array:
    """Returns some rows of a table's column."""
    (values, lengths), is_absent = cells.of_rows(rows), cells.sizes[rows] < 0
    if lengths is None:
        return pc.if_else(is_absent, None, as_arrow(attribute, values))
    offsets = np.append(0, np.cumsum(lengths)).astype(np.int32)
    return pa.ListArray.from_arrays(offsets, as_arrow(attribute, values), mask=pa.array(is_absent))
