"""How a field of `Config` is declared, and how its flag is parsed."""

import contextlib
import dataclasses
import enum
import os
from collections.abc import Callable, Collection
from typing import Any, NamedTuple


class Stage(enum.Flag):
    """Where a field takes effect, which decides the key that it is part of."""

    READING = enum.auto()  # from a file to rows: `ReadOptions`, and the source's key in the cache
    SOURCE = enum.auto()  # from rows to the splits: the source's key in the cache
    RATES = enum.auto()  # from the source to the keep rates: their key in the cache
    BLOCKS = enum.auto()  # from both to the blocks: the recipe's identity


class Declaration(NamedTuple):
    """All that the rest of the package knows of a field."""

    default: Any
    stage: Stage
    help: str  # this and the next three make its flag
    metavar: str | None = None
    parse: Callable[[str], Any] = str
    choices: Collection[str] | None = None
    since: int = 1  # the first recipe format that has it


def declare(default: Any, *facts: Any, **named: Any) -> Any:
    declaration = Declaration(default, *facts, **named)
    return dataclasses.field(default=default, metadata={"declaration": declaration})


def boolean(text: str) -> bool:
    """Parses a flag. argparse names such a function in its message about a bad value."""
    return bool(("false", "true").index(text.lower()))


def rate(text: str) -> float | None:
    return None if text.lower() == "none" else float(text)


def moment(text: str) -> int | float | str:
    """A number, or else a date."""
    for number in (int, float):
        with contextlib.suppress(ValueError):
            return number(text)
    return text


def paths(text: str) -> str | dict[str, str]:
    """A source, or its splits, as in train=a.csv,test=b.csv."""
    if not text.startswith(("train=", "validation=", "test=")) or os.path.exists(text):
        return text
    return {split: path for split, _, path in (x.partition("=") for x in text.split(","))}


def table(text: str) -> str | bool:
    """A path, or true for the source's own table."""
    return text.lower() == "true" or text
