"""The columns of a table of items or users, whose cells may be lists."""

import ast
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from movielens_fractal.errors import Error
from movielens_fractal.reading.formats import arrow
from movielens_fractal.reading.table import Column
from movielens_fractal.reading.values import attributes
from movielens_fractal.reading.values.cells import matches

_LEAST_WITH_BARS = 0.1  # the share of a column's distinct cells, if it has lists
_QUOTED = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
_GAP = r"None|null|nan|NaN|<NA>"
_LITERAL = rf"{_QUOTED}|{_GAP}|[-+]?(?:[\d.]+(?:e[-+]?\d+)?|inf)|[Tt]rue|[Ff]alse"
_NESTED = r"^\[\s*([\[{(]|[\w.]+\(\d+, )"  # lists, records, or calls such as date(2020, 1, 1)
_ELEMENT = re.compile(rf"\s*(?:np\.\w+\(({_LITERAL})\)|({_LITERAL}))(?:\s*,|\s+|$)")


def typed(name: str, column: Column, notes: list[str]) -> pa.Array:
    """As `attributes.typed`, or lists of that. Text has lists in brackets, or with bars: A|B."""
    if arrow.is_list(column.values.type):
        lists, is_typed = column.values.combine_chunks(), True
    else:
        doubts: list[str] = []
        found = attributes.typed(name, column, doubts)
        if not pa.types.is_dictionary(found.type) or not (split := _split(found.dictionary)):
            notes += doubts
            return found
        if matches(found.dictionary, r"^\[[^,]*\s\.\.\.\s").any():
            raise Error(
                f"NumPy has cut the lists of {name} short, with '...'; save them as Parquet"
            )
        notes.append(f"{name} is read as lists")
        lists, is_typed = split[0].take(found.indices), split[1]
    ends = np.cumsum(pc.list_value_length(lists).fill_null(0))
    flat = Column(
        pa.chunked_array([lists.flatten()]),
        lambda k: column.where(int(np.searchsorted(ends, k, "right"))),
        is_typed,
    )
    values = attributes.typed(name, flat, notes)
    return pa.LargeListArray.from_arrays(np.append(0, ends), values, mask=lists.is_null())


def _split(texts: pa.Array) -> tuple[pa.Array, bool] | None:
    """Returns each text as a list, and whether they quote their words; or None, if they are not."""
    if matches(texts, r"(?s)^(\[.*\])?$").all() and matches(texts, r"^\[").any():
        if matches(texts, _NESTED).any():
            return None
        lists = [_elements(x[1:-1].strip()) if x else None for x in texts.to_pylist()]
        is_quoted = matches(texts, r"""[\[(\s,]['"]""").any()
        return pa.array(lists, pa.large_list(pa.string())), bool(is_quoted)
    if matches(texts, r"\|").mean() >= _LEAST_WITH_BARS:
        return pc.split_pattern(texts, "|"), False
    return None


def _elements(inside: str) -> list[str | None]:
    """Reads a list as Python, NumPy or JSON spells it, or else with no quotes, as Spark does."""
    found, at = [], 0
    while at < len(inside):
        if not (element := _ELEMENT.match(inside, at)):
            return [_value(x.strip()) for x in inside.split(",")]
        found.append(_value(element[1] or element[2]))
        at = element.end()
    return found


def _value(spelt: str) -> str | None:
    if re.fullmatch(_GAP, spelt):
        return None
    if not re.fullmatch(_QUOTED, spelt):
        return spelt
    try:
        text = ast.literal_eval(spelt.replace(r"\/", "/")) if "\\" in spelt else spelt[1:-1]
        return text.encode("utf-16", "surrogatepass").decode("utf-16")  # JSON's pairs, joined
    except (SyntaxError, UnicodeError):
        return spelt[1:-1]
