"""Which columns of a log an event batch gives, and its label."""

import functools
import numbers
import re
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from movielens_fractal.errors import Error, no_column, suggestion
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import caveats
from movielens_fractal.foundations.arrays import Bools, Float32s, Int64s
from movielens_fractal.foundations.cells import Cells
from movielens_fractal.foundations.schema import RATING, TIMESTAMP, Attribute, Carried, Schema

Label = str | Mapping[str, Any]

_YES, _NO = {"true", "t", "yes", "y", "on"}, {"false", "f", "no", "n", "off"}


class Choice(NamedTuple):
    """The columns of a batch."""

    history: Schema
    event: Schema  # of the event itself
    items: dict[Attribute, Cells]  # of its item and its negatives
    users: dict[Attribute, Cells]

    @classmethod
    def of(
        cls,
        plan: Plan,
        label: Label | None = None,
        known: Sequence[str] | None = None,
        features: Sequence[str] | None = None,
    ) -> "Choice":
        """A column of the event itself may be its outcome, so it is given only if `known`."""
        every = plan.attributes
        wanted = {TIMESTAMP, *(every.values() if features is None else _named(features, every))}
        outcomes = [label] if isinstance(label, str) else list(label or ())
        if leaks := [name for name in known or () if name in outcomes]:
            raise Error(f"{leaks[0]} is the label, so it cannot be in known= too")
        given = {TIMESTAMP, *_named(known or (), every)}
        given |= wanted & {RATING} if label is None else set()
        tables = (plan.source.tables.get(role, {}) for role in ("item", "user"))
        items, users = (_with_lengths({x: y[x] for x in y if x in wanted}, every) for y in tables)
        history = (*(x for x in plan.schema if x in wanted), *items)
        return cls(history, tuple(x for x in plan.schema if x in given), items, users)


def _with_lengths(table: dict[Attribute, Cells], taken: Collection[str]) -> dict[Attribute, Cells]:
    """Adds the lengths of each column of lists, unless the user has a column of that name."""
    lists = (x for x in table if x.width is not None and x.lengths.name not in taken)
    return table | {x.lengths: table[x].lengths() for x in lists}


def _named(names: Collection[str], among: dict[str, Attribute]) -> list[Attribute]:
    for name in (x for x in names if x not in among):
        option = "with_ratings=True" if name == "rating" else "carry="
        raise Error(f"{no_column('the expansion', name, among)} To carry it, expand with {option}.")
    return [among[name] for name in names]


def as_names(argument: str, names: Any) -> list[str] | None:
    """Returns one spelling of a list of columns, since the `repr` of batches holds it."""
    names = [names] if isinstance(names, str) else names
    if names is not None and not (
        isinstance(names, Collection) and all(isinstance(x, str) for x in names)
    ):
        raise Error(f"{argument} must be a list of the names of columns, got {names!r}")
    return None if names is None else sorted(set(map(str, names)))


def as_label(label: Any) -> Label | None:
    """Returns one spelling of a label, since the `repr` of batches holds it."""
    if label is None or isinstance(label, str):
        return label
    if not isinstance(label, Mapping) or not label:
        raise Error(f"label must be a column's name, or like {{'kind': ['buy']}}, got {label!r}")

    def listed(values: Any) -> Any:
        if isinstance(values, range):
            return values
        if isinstance(values, str) or not isinstance(values, Collection):
            values = [values]
        if not all(isinstance(x, Hashable) for x in values):
            raise Error(f"label must list single values, as in {{'kind': ['buy']}}, got {label!r}")
        return sorted({x.item() if isinstance(x, np.generic) else x for x in values}, key=repr)

    return {name: listed(label[name]) for name in sorted(label, key=str)}


def labeller(
    plan: Plan, label: Label | None
) -> tuple[Schema, Callable[[Carried], Float32s] | None]:
    """Returns the columns that a label needs, and what makes it of them, with NaN for a gap."""
    of_events = {x.name: x for x in plan.schema}
    if label is None:
        return (), None
    if isinstance(label, str):
        (column,) = _named([label], of_events)
        if column.words:
            raise _is_text(column)
        return (column,), lambda carried: carried[column].astype(np.float32)
    tests = {column: _test(plan, column, label[column.name]) for column in _named(label, of_events)}

    def matches(carried: Carried) -> Float32s:
        passes = [test(carried[column]) for column, test in tests.items()]
        return np.all(passes, axis=0).astype(np.float32)

    return tuple(tests), matches


def _is_text(column: Attribute) -> Error:
    """Offers as the positives only words that say yes."""
    positives = [word for word in column.words if word and _sense(word) == "1"]
    example = {column.name: positives} if positives else f"{{{column.name!r}: [...]}}"
    return Error(
        f"{column.name} is text, with the values {', '.join(map(repr, column.words[1:13]))}; "
        f"name its positive values, as in label={example}"
    )


def _sense(word: str) -> str:
    """Returns one spelling for all those of a word: 1 for True and for yes, and buy for BUY."""
    plain = re.sub(r"[\s_-]+", " ", re.sub(r"(?<=\d)\.0+$", "", word.casefold()))
    return "1" if plain in _YES else "0" if plain in _NO else plain


def _warn_of_spellings(column: Attribute, positives: Sequence[Any]) -> None:
    senses = {_sense(word) for word in positives if word}
    others = [x for x in column.words if x and _sense(x) in senses]
    if others := sorted({*others} - {*positives}):
        caveats.once(
            f"{column.name} also has {', '.join(map(repr, others[:12]))}, and those events get the "
            "label 0. If they are positives, list them in the label too."
        )


def _test(plan: Plan, column: Attribute, values: Sequence[Any]) -> Callable[[np.ndarray], Bools]:
    """Returns what tells a column's positive values. Each must occur, or of a range, some."""
    test: Callable[[np.ndarray], Bools]
    if isinstance(values, range) and not column.words:
        test = functools.partial(_is_within, values)
        absent = [] if any(test(piece).any() for piece in _pieces(plan, column)) else [values]
    else:
        listed = [values] if isinstance(values, range) else values
        codes = _codes(column, listed)
        test = functools.partial(np.isin, test_elements=codes)
        absent = [listed[k] for k in _absent(plan, column, codes)]
    if absent or not values:
        value, words = absent[0] if absent else values, column.words[1:13]
        only = f", only {', '.join(map(repr, words))}." if words else ""
        near = suggestion(value, filter(None, column.words))
        raise Error(f"the label's {column.name} is never {value!r}{only}{near}")
    if column.words:
        _warn_of_spellings(column, values)
    gaps = (x == 0 if column.words else x != x for x in _pieces(plan, column))
    if not (column.words and None in values) and any(x.any() for x in gaps):
        caveats.once(f"{column.name} has gaps, and those events get the label 0")
    return test


def _is_within(wanted: range, values: np.ndarray) -> Bools:
    """A range with steps of 1 is an interval, so `range(4, 6)` has 4.5 and 5.9, and not 6."""
    if not wanted:
        return np.zeros(values.shape, bool)
    least, most = sorted((wanted[0], wanted[-1]))
    values = values.astype(np.float64 if values.dtype.kind == "f" else np.int64)
    is_inside = (least <= values) & (values < most + 1)
    if (step := abs(wanted.step)) > 1:
        is_inside[is_inside] = values[is_inside] % step == least % step
    return is_inside


def _codes(column: Attribute, values: Sequence[Any]) -> np.ndarray:
    """Returns values as the column stores them, or else as something that equals nothing there."""
    if column.words:
        code_of = {word: code for code, word in enumerate(column.words)}
        return np.array([code_of.get(value, -1) for value in values])
    stored = np.dtype(column.dtype).type if "float" in column.dtype else lambda value: value
    return np.array([stored(x) if isinstance(x, numbers.Real) else np.nan for x in values])


def _absent(plan: Plan, column: Attribute, codes: np.ndarray) -> Int64s:
    """Returns the indices of the codes that no event has. It reads the column once at the most."""
    left = np.arange(len(codes))
    for piece in _pieces(plan, column):
        left = left[~np.isin(codes[left], piece[np.isin(piece, codes[left])])]
        if not len(left):
            break
    return left


def _pieces(plan: Plan, column: Attribute) -> Iterator[np.ndarray]:
    splits = plan.source.carried[column].values()
    return (x[at : at + (1 << 18)] for x in splits for at in range(0, len(x), 1 << 18))
