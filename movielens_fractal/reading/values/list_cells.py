"""The columns of a table of items or users, whose cells may be lists."""

import ast
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from movielens_fractal.errors import Error
from movielens_fractal.reading.events import Faults
from movielens_fractal.reading.formats import arrow
from movielens_fractal.reading.roles import by_name
from movielens_fractal.reading.roles.cell_kinds import MISSING
from movielens_fractal.reading.table import Column
from movielens_fractal.reading.values import attributes
from movielens_fractal.reading.values.cells import as_text, matches

_LEAST_WITH_BARS = 0.1  # the share of a column's distinct cells, if it has lists
_NULL = r"^(|NULL|null|None|nan|NaN|<NA>|N/A|#N/A|\\N)$"  # no list, even among those of words
_QUOTED = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
_GAP = r"None|null|nan|NaN|<NA>"
_LITERAL = rf"{_QUOTED}|{_GAP}|[-+]?(?:[\d.]+(?:e[-+]?\d+)?|inf)|[Tt]rue|[Ff]alse"
_NESTED = r"^\[\s*([\[{(]|[\w.]+\(\d+, )"  # lists, records, or calls such as date(2020, 1, 1)
_ELEMENT = re.compile(rf"\s*(?:np\.\w+\(({_LITERAL})\)|({_LITERAL}))(?:\s*,|\s+|$)")


def typed(name: str, declared: str, column: Column, notes: list[str], misread: Faults) -> pa.Array:
    """As `attributes.typed`, or lists of that. `declared` is the column's name in the header.

    Text has lists in brackets, with bars as in A|B, or with spaces under RecBole's tags:token_seq.
    """
    if arrow.is_list(column.values.type):
        lists, is_typed = column.values.combine_chunks(), True
    elif declared.endswith((":token_seq", ":float_seq")) and not misread:
        texts = as_text(column.values.combine_chunks(), column, name)
        filled = pc.if_else(matches(texts, _NULL), None, texts)
        lists, is_typed = pc.utf8_split_whitespace(filled), False
        notes = notes if declared.endswith(":float_seq") else []  # tokens may well be words
    else:
        doubts: list[str] = []
        found = attributes.typed(name, column, doubts, misread)
        is_text = pa.types.is_dictionary(found.type)
        if not is_text or not (split := _split(name, found.dictionary, doubts, misread)):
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
    values = attributes.typed(name, flat, notes, misread)
    return pa.LargeListArray.from_arrays(np.append(0, ends), values, mask=lists.is_null())


def _split(
    name: str, texts: pa.Array, notes: list[str], misread: Faults
) -> tuple[pa.Array, bool] | None:
    """Returns each text as a list, and whether they quote their words; or None, if they are not."""
    bracketed, gaps = matches(texts, r"(?s)^\[.*\]$"), matches(texts, "^$" if misread else MISSING)
    if bracketed.any() and (bracketed | gaps).all():
        if matches(texts, _NESTED).any():
            return None
        cells = pc.if_else(gaps, None, texts).to_pylist()
        lists = [cell and _elements(cell[1:-1].strip()) for cell in cells]
        is_quoted = matches(texts, r"""[\[(\s,]['"]""").any()
        return pa.array(lists, pa.large_list(pa.string())), bool(is_quoted)
    is_title = not misread and by_name.suggests_title(name) and matches(texts, r" \| ").any()
    if matches(texts, r"\|").mean() >= _LEAST_WITH_BARS and not is_title:
        if matches(texts.filter(~gaps), r"[^\d.|e+-]").any():
            gaps &= matches(texts, _NULL)
        return pc.split_pattern(pc.if_else(gaps, None, texts), "|"), False
    if bracketed.sum() >= (others := ~(bracketed | gaps)).sum() > 0:
        cell = texts[int(others.argmax())].as_py()[:40]
        notes.append(f"{name} is read as text, since {cell!r} is no list")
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
