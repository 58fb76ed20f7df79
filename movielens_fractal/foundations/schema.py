"""The schema: what an event has besides its user and its item."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from movielens_fractal.foundations.arrays import unpooled


@dataclasses.dataclass(frozen=True)
class Attribute:
    """Declares a column. It is the key of its values, and so goes wherever they go."""

    name: str
    dtype: str
    plural: str | None = None  # the name of a list of its values, if that is another
    of: str = "event"  # or "item" or "user", for a column of their table
    width: int | None = None  # of a column of lists, which are padded with 0
    stands_for: str | None = None  # "int64" or "bool", where floats hold those and their gaps
    # The text behind each code, if it is a column of text.
    words: Sequence[str | None] = dataclasses.field(default=(), compare=False, repr=False)

    @functools.cached_property
    def arrow_words(self) -> Any:
        import pyarrow as pa  # slow, and batches never come here

        return pa.array(self.words, pa.string())

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one value."""
        return () if self.width is None else (self.width,)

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


class Cells(NamedTuple):
    """A column of a table of items or users, with a row for each of the source's."""

    values: np.ndarray
    sizes: np.ndarray  # of lists; -1 where there is none, or no value

    def of_rows(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Returns the values of some rows. Lists come end to end, with their lengths."""
        if self.values.ndim == 1:
            return self.values[rows], None
        sizes = np.maximum(self.sizes[rows], 0)
        places = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        return self.values[np.repeat(rows, sizes), places], sizes


def taken(carried: Carried, which: np.ndarray) -> Carried:
    return {attribute: values[which] for attribute, values in carried.items()}


def empty(schema: Schema, size: int) -> Carried:
    """Returns room for the attributes of some events.

    The heap is quicker, but holds on to twice what is in use, so a log's columns stay out of it.
    """
    room = np.empty if set(schema) <= {RATING, TIMESTAMP} else unpooled
    return {x: room((size, *x.shape), x.dtype) for x in schema}


def of_events(attributes: Iterable[Attribute]) -> Schema:
    return tuple(x for x in attributes if x.of == "event")
