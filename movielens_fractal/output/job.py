"""What a build or an export consists of. Each file is a pure function of the recipe."""

import dataclasses
import pathlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol

from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import cache
from movielens_fractal.foundations.arrays import Arrays
from movielens_fractal.foundations.schema import RATING, TIMESTAMP

MANIFEST, RECIPE = "manifest.json", "recipe.json"
MANIFEST_VERSION = 1


class Container(Protocol):
    """A file type. Joined end to end, the columns that it reads are those that it wrote."""

    def write(self, path: pathlib.Path, pieces: Iterable[Arrays]) -> None: ...

    def read(self, path: pathlib.Path) -> Iterator[Arrays]: ...


class Tally(NamedTuple):
    records: int = 0
    interactions: int = 0

    @classmethod
    def total(cls, tallies: Iterable["Tally"]) -> "Tally":
        return cls(*map(sum, zip(*tallies, strict=True)))


class Piece(NamedTuple):
    """The content of a few users, small enough to stay in the cache."""

    columns: Arrays
    tally: Tally


@dataclasses.dataclass(frozen=True)
class Part:
    """One file: `piece(start, stop)` for each of `spans()`, in a container."""

    name: str
    container: Container
    spans: Callable[[], Iterable[tuple[int, int]]]
    piece: Callable[[int, int], Piece]
    interactions: int  # about how many, or of a column, its values
    size: int  # about how many bytes

    def content(self, tallies: list[Tally], mapper: Callable[..., Any] = map) -> Iterator[Arrays]:
        """Yields the pieces' columns, and appends their tallies to `tallies`."""
        for columns, tally in mapper(lambda span: self.piece(*span), self.spans()):
            tallies.append(tally)
            yield columns


def sizes_of(plan: Plan) -> dict[str, int]:
    return {"num_users": plan.shape.num_users, "num_items": plan.shape.num_items}


@dataclasses.dataclass(frozen=True)
class Job:
    """All the files of one format. `formats.job(plan, format, options)` makes it again."""

    plan: Plan
    format: str
    options: dict[str, Any]
    parts: list[Part]
    # Small text files that are worked out from the tallies of the parts.
    indexes: Callable[[Mapping[str, Tally]], dict[str, str]] = lambda _: {}
    # The "num_users" and "num_items" that an export's consumer must be told.
    sizes: dict[str, int] = dataclasses.field(default_factory=dict)
    # What else to tell the user, from the tallies of the parts.
    notes: Callable[[Mapping[str, Tally]], list[str]] = lambda _: []
    by_column: bool = False  # whether each part has a column of all the interactions

    @property
    def identity(self) -> str:
        """A digest that two jobs share only if they write the same content."""
        return cache.json_digest([self.plan.recipe.identity(), self.format, self.options])


def left_out(plan: Plan, name: str, *kept: str) -> list[str]:
    """Returns a note on the carried columns, for a format that has no room for them."""
    names = ", ".join(
        x.name for x in plan.schema if x not in (RATING, TIMESTAMP) and x.name not in kept
    )
    return [f"{name} has no room for {names}, which are left out; parquet has."] if names else []


def split_option(split: str) -> dict[str, Any]:
    """A job's identity holds its options, so the usual split goes unsaid."""
    return {} if split == "test" else {"split": split}
