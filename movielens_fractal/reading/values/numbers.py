"""Text as fractions, whichever of the point and the comma marks their decimals."""

import decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from movielens_fractal.foundations.arrays import Int32s
from movielens_fractal.reading.events import Faults
from movielens_fractal.reading.roles import by_name
from movielens_fractal.reading.table import Column, Commas
from movielens_fractal.reading.values.cells import matches

_SPACES = r" '\x{a0}\x{202f}"
_MARKS = [(",", "."), (".", ","), (",", _SPACES), (".", _SPACES)]  # of decimals, and of thousands


def without_thousands(name: str, texts: pa.Array, commas: Commas, notes: list[str]) -> pa.Array:
    """Takes the marks of thousands out of a column, if it or its file shows the decimal mark."""
    cells = texts.drop_null()
    if Commas.DECIMAL not in commas and not matches(cells, f"[,{_SPACES}]").any():
        return texts  # the usual case, in one pass
    for point, group in _MARKS:
        grouped = matches(cells, rf"^[-+]?[1-9]\d{{0,2}}([{group}]\d{{3}})+([{point}]\d+)?$")
        if not grouped.any():
            continue
        is_shown = (matches(cells, f"[{point}]") & ~matches(cells, _one_group(point))).any()
        is_shown |= point == "," and Commas.DECIMAL in commas and not grouped.all()
        if is_shown and (grouped | matches(cells, rf"^[-+]?\d+([{point}]\d+)?$")).all():
            notes.append(f"in {name}, {cells[int(grouped.argmax())].as_py()} has thousands")
            return pc.replace_substring_regex(texts, f"[{group}]", "")
    return texts


def _one_group(mark: str) -> str:
    return rf"^-?[1-9]\d{{0,2}}[{mark}]\d{{3}}$"


def check_marks(
    name: str, texts: pa.Array, column: Column, codes: Int32s, notes: list[str], misread: Faults
) -> None:
    """Doubts a comma or a point that always has three digits after it. Row t has `codes[t]`."""
    mark, word = (",", "comma") if matches(texts, ",").any() else (".", "point")
    if mark == "." and not column.commas & (Commas.DECIMAL | Commas.SPARED):
        return
    grouped = matches(texts, _one_group(mark))
    if not grouped.any() or (grouped != matches(texts, f"[{mark}]")).any():
        return
    if mark == "," or (Commas.DECIMAL in column.commas and not misread):
        problem = f"the {word} in {name} {{}} may mark decimals or thousands; save it plain"
        column.refuse(grouped[codes], problem)
    if Commas.SPARED in column.commas:
        cell = texts[int(grouped.argmax())].as_py()
        notes.append(f"in {name}, {cell} is read as a fraction; for thousands, save it plain")


def as_floats(texts: pa.Array) -> pa.Array:
    return pc.replace_substring(texts, ",", ".").cast(pa.float64())


def may_be_pair(name: str, cells: pa.Array, commas: Commas) -> str | None:
    """Returns a cell such as "2,20", if it is as likely to be a list of two as a fraction."""
    has_comma = matches(cells, ",")
    if not has_comma.any() or not matches(cells, r"^\d+(,\d+)?$").all():
        return None
    places = np.asarray(pc.utf8_length(pc.replace_substring_regex(cells, r"^\d+,?", "")))
    varies = places.min() < places.max()
    # A program writes fractions with so many decimals each, or else with no 0 at their end.
    is_odd = varies and (Commas.DIVIDE in commas or matches(cells, r",\d*0$").any())
    is_odd = is_odd and Commas.SPARED not in commas and not by_name.suggests_measure(name)
    return cells[int(has_comma.argmax())].as_py() if is_odd or by_name.suggests_list(name) else None


def merged(cells: pa.Array) -> tuple[list[str], bool]:
    """Returns two cells that become one float, if any do, and whether they are other numbers."""
    floats = as_floats(cells).to_numpy()
    ordered = np.sort(floats)
    if (ordered[1:] != ordered[:-1]).all():  # far quicker than to find which ones tie
        return [], False
    order = np.argsort(floats)
    ties = np.flatnonzero(ordered[1:] == ordered[:-1])
    pairs = zip(*(cells.take(order[x]).to_pylist() for x in (ties, ties + 1)), strict=True)
    alike: list[str] = []
    for pair in pairs:
        first, second = (decimal.Decimal(cell.replace(",", ".")) for cell in pair)
        if first != second:
            return sorted(pair), True
        is_whole = first == first.to_integral_value() and "e" not in "".join(pair).lower()
        if not alike and pair[0] != pair[1] and not is_whole:
            alike = sorted(pair)
    return alike, False
