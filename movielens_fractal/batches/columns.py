"""Which columns of a log an event batch gives, and its label."""

import numbers
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from movielens_fractal.errors import Error, no_column, suggestion
from movielens_fractal.expansion import caveats
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations.arrays import Float32s
from movielens_fractal.foundations.schema import RATING, TIMESTAMP, Attribute, Carried, Schema

Label = str | Mapping[str, Any]


class Choice(NamedTuple):
    """The columns of a batch."""

    history: Schema
    event: Schema  # of the event itself
    items: Carried  # of its item and its negatives, with a value for each of the source's
    users: Carried

    @classmethod
    def of(
        cls,
        plan: Plan,
        label: Label | None = None,
        known: Sequence[str] | None = None,
        features: Sequence[str] | None = None,
    ) -> "Choice":
        """An event's own column may be its outcome, and so is given only if it is `known`."""
        every = plan.attributes
        wanted = {TIMESTAMP, *(every.values() if features is None else _named(features, every))}
        outcomes = [label] if isinstance(label, str) else list(label or ())
        if leaks := [name for name in known or () if name in outcomes]:
            raise Error(f"{leaks[0]} is the label, so it cannot be in known= too")
        given = {TIMESTAMP, *_named(known or (), every)}
        given |= wanted & {RATING} if label is None else set()
        tables = (plan.source.tables.get(role, {}) for role in ("item", "user"))
        items, users = ({x: own[x].values for x in own if x in wanted} for own in tables)
        history = (*(x for x in plan.schema if x in wanted), *items)
        return cls(history, tuple(x for x in plan.schema if x in given), items, users)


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
    """Likewise."""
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


def labeller(plan: Plan, label: Label | None) -> tuple[Schema, Callable[[Carried], Float32s]]:
    """Returns the columns that a label needs, and what makes it of them. NaN stands for none."""
    of_events = {x.name: x for x in plan.schema}
    if label is None:
        return (), lambda carried: np.ones(len(carried[TIMESTAMP]), np.float32)
    if isinstance(label, str):
        (column,) = _named([label], of_events)
        if column.words:
            raise Error(
                f"{label} is text; name its positive values, as in "
                f"label={ {label: list(column.words[1:2])} }"
            )
        return (column,), lambda carried: carried[column].astype(np.float32)
    codes = {x: _codes(plan, x, label[x.name]) for x in _named(label, of_events)}

    def matches(carried: Carried) -> Float32s:
        return np.all([np.isin(carried[x], codes[x]) for x in codes], axis=0).astype(np.float32)

    return tuple(codes), matches


def _codes(plan: Plan, column: Attribute, values: Sequence[Any]) -> np.ndarray:
    """Each value must occur, or of a range, some."""

    def code(value: Any) -> Any:
        if column.words:
            return column.words.index(value) if value in column.words else -1
        if not isinstance(value, numbers.Real):
            return np.nan
        return np.dtype(column.dtype).type(value) if "float" in column.dtype else value

    def occurs(codes: list[Any]) -> bool:
        return any(np.isin(piece, codes).any() for piece in _pieces(plan, column))

    for group in [values] if isinstance(values, range) or not values else [[x] for x in values]:
        if not occurs([code(x) for x in group]):
            words, value = column.words[1:13], group[0] if len(group) == 1 else group
            has = f", only {', '.join(map(repr, words))}." if words else ""
            near = suggestion(value, filter(None, column.words))
            raise Error(f"the label's {column.name} is never {value!r}{has}{near}")
    gaps = (x == 0 if column.words else x != x for x in _pieces(plan, column))
    if not (column.words and None in values) and any(x.any() for x in gaps):
        caveats.once(f"{column.name} has gaps, and those events get the label 0")
    return np.array([code(x) for x in values])


def _pieces(plan: Plan, column: Attribute) -> Iterator[np.ndarray]:
    splits = plan.source.carried[column].values()
    return (x[at : at + (1 << 18)] for x in splits for at in range(0, len(x), 1 << 18))
