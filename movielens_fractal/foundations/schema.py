"""The schema: what an event has besides its user and its item."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from movielens_fractal.foundations.arrays import unpooled


@dataclasses.dataclass(frozen=True)
class Attribute:
    """Declares a column. It is the key of its values, and so goes wherever they go."""

    name: str
    dtype: str
    plural: str | None = None  # the name of a list of its values, if that is another
    of: str = "event"  # or "item" or "user", for a column of their table
    width: int | None = None  # of a column of lists: the longest, to which batches pad with 0
    stands_for: str | None = None  # "int64" or "bool", where floats hold those and their gaps
    # The text behind each code, if it is a column of text.
    words: Sequence[str | None] = dataclasses.field(default=(), compare=False, repr=False)

    def __hash__(self) -> int:
        return hash(self.name)  # far quicker than that of all the fields

    @functools.cached_property
    def arrow_words(self) -> Any:
        import pyarrow as pa  # slow, and batches never come here

        return pa.array(self.words, pa.string())

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one value."""
        return () if self.width is None else (self.width,)

    @functools.cached_property
    def lengths(self) -> "Attribute":
        """What batches give beside a column of lists, since a value may equal the padding."""
        return Attribute(f"{self.name}_lengths", "int32", of=self.of)

    @property
    def in_records(self) -> str:
        return self.plural or self.name

    @property
    def in_histories(self) -> str:
        return self.plural or f"history_{self.name}"


RATING = Attribute("rating", "float32", "ratings")
TIMESTAMP = Attribute("timestamp", "int64", "timestamps")

Schema = tuple[Attribute, ...]
Carried = dict[Attribute, np.ndarray]  # a value of each attribute for each of some events


def taken(carried: Carried, which: np.ndarray) -> Carried:
    return {attribute: values[which] for attribute, values in carried.items()}


def empty(schema: Schema, size: int) -> Carried:
    """Returns room for the attributes of some events.

    The heap is quicker, but holds on to twice what is in use, so a log's columns stay out of it.
    """
    room = np.empty if set(schema) <= {RATING, TIMESTAMP} else unpooled
    return {x: room((size,), x.dtype) for x in schema}


def of_events(attributes: Iterable[Attribute]) -> Schema:
    return tuple(x for x in attributes if x.of == "event")
