"""`Config`: everything that decides which data set is meant."""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from movielens_fractal.config import checks, growths, sizes, table_columns
from movielens_fractal.config.checks import NEVER as NEVER
from movielens_fractal.config.checks import SPLITS as SPLITS
from movielens_fractal.config.columns import checked_carry, checked_columns
from movielens_fractal.config.fields import (
    Declaration,
    Stage,
    boolean,
    declare,
    moment,
    paths,
    rate,
    table,
)
from movielens_fractal.config.outline import Outline, is_outline
from movielens_fractal.errors import (
    Error,
    check_choice,
    check_real,
    check_seed,
    in_seconds,
    suggestion,
)

SHUFFLES = ("uniform", "similar", "none")
KEEPS = ("interactions", "histories", "balanced")
TABLES = {"item_table": "item", "user_table": "user"}  # each field, and whose rows it has
TIME_UNITS = {"D": "days", "h": "hours", "m": "minutes", "s": "seconds"}
TIME_UNITS |= {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
MIN_KEEP_RATE, MAX_KEEP_RATE = 0.01, 0.95
INPUTS = ("source", "reduced", *TABLES)  # the fields that may be paths, or things in memory
IN_MEMORY = "<in memory>"  # stands for a table or a matrix in JSON
NO_TEST_SPLIT = (
    f"this expansion has no test split, as test_from={NEVER!r} keeps every event in train; "
    "expand without it"
)


@dataclasses.dataclass(frozen=True, eq=False)
class Config:
    """The description of an expansion. It is frozen, and checked when it is made.

    Attributes:
        rows: Block rows, m: the expansion has this many times the source's users. The default
            is 16, or the height of `reduced`.
        cols: Block columns, n: the expansion has this many times the source's items. The default
            is 32, or the width of `reduced`.
        source: A MovieLens release, a synthetic source, a path, a table in memory or an outline. Or
            a published split, as {"train": a, "test": b}, with an optional "validation".
        seed: Decides which entries each block keeps and how it is shuffled.
        shuffle: "uniform" permutes each block's users and items freely, as the paper does;
            "similar" only among similar ones; "none" not at all.
        mean_keep_rate: The mean share of the source that a block keeps. None divides the
            reduced matrix by its largest entry instead.
        block_rate: The share of the blocks that are not empty.
        with_ratings: Whether each copy of an interaction carries its rating.
        columns: Which column of the source is which: roles in the file's order, as in
            "item,user,rating", or roles with names, as in {"user": "uid", "rating": None}.
            "user,items" means a user and all their items on each line, and "items" in place of
            "item" elsewhere a column with several in a cell.
        min_rating: Rows with a lower rating are dropped.
        date_format: The `strptime` format of the source's dates, where it cannot be told.
        encoding: The source's text encoding, where it is not Unicode or Windows-1252.
        reduced: A matrix to use in place of the reduced one, or a source whose train matrix is.
        keep: "interactions" thins every history, as the paper does. With "histories" a block
            keeps a source user whole or not at all, and `shuffle` leaves the items as they are.
            "balanced" does so too, and copies all source users about equally often.
        with_timestamps: Whether each copy of an interaction carries its time.
        drop_missing: Whether rows with no user, item or time are dropped, or refused.
        quotes: Whether a " in a text file encloses a field, where that cannot be told.
        with_validation: Whether there is a validation split: each user's last time but one, or
            with `test_from`, as many events before the cut as follow it.
        test_from: Cuts at one time for everyone, from which on events are test. It is a number in
            the source's unit, a date in UTC, or a float under 1 for that quantile of the events.
            With "never", every user and event is in train, and there is no other split.
        validation_from: An earlier cut, from which on events are validation.
        gap: Seconds, or a `timedelta`, before each cut whose events are dropped.
        ordered: Whether the order of the rows, or of a line's items, is their time.
        growth: "fractal" is the paper's grid of blocks. With "natural" each user is a copy of one
            source user, and the source's rare items tell how many new ones there are. "long_tail"
            copies users too, and by default multiplies the items by the square root of `rows`.
        time_spread: With the long tail, the share of the source's range of times over which the
            copies of an event are spread.
        num_users: About how many users there are to be, in place of `rows`.
        num_items: How many items, in place of `cols`. Only a grid may miss it.
        num_events: About how many train interactions, in place of a grid's keep rate, or else of
            `rows`.
        repeats: Whether every row is an event, where a user and an item would count once.
        carry: The names of further columns that each copy of an event carries.
        item_table: A file or a table in memory with a row for each item, or True for the one that
            comes with a MovieLens or synthetic source, or with an outline.
        user_table: A file or a table in memory with a row for each user, or True for an outline's.
        time_unit: What timestamps count, if they are plain numbers. `gap` and periods need it.
        item_columns: The columns to read of `item_table`, and what to call them: by name, as in
            {"id": "sku", "stars": "rating"}, or by position, as in "id,title,-,genres".
        user_columns: The same of `user_table`.
    """

    rows: int | None = declare(None, Stage.RATES, "times the source's users", "M", int)
    cols: int | None = declare(None, Stage.RATES, "times the source's items", "N", int)
    source: Any = declare(
        "ml-20m",
        Stage.SOURCE,
        "a MovieLens release, a synthetic source, your file or outline, or train=FILE,test=FILE",
        "NAME|PATH",
        paths,
    )
    seed: int = declare(
        0, Stage.RATES | Stage.BLOCKS, "decides what each block keeps, and its shuffle", "N", int
    )
    shuffle: str = declare("uniform", Stage.BLOCKS, "how each block is permuted", choices=SHUFFLES)
    mean_keep_rate: float | None = declare(
        0.12, Stage.RATES, "share of the source in a block, or none", "RATE", rate
    )
    block_rate: float = declare(
        1.0, Stage.RATES, "share of the blocks that are not empty", "RATE", float
    )
    with_ratings: bool = declare(False, Stage.BLOCKS, "carry each rating to its copies")
    columns: Any = declare(
        None, Stage.READING, "as in item,user,rating or user=uid,item=sku", "ROLES"
    )
    min_rating: float | None = declare(
        None, Stage.SOURCE, "drop source rows with a lower rating", "X", float
    )
    date_format: str | None = declare(None, Stage.READING, "as in '%d/%m/%Y'", "FORMAT")
    encoding: str | None = declare(None, Stage.READING, "as in cp1251", "NAME")
    reduced: Any = declare(
        None, Stage.RATES, "a source to use in place of the reduced matrix", "NAME|PATH"
    )
    keep: str = declare(
        "interactions",
        Stage.RATES | Stage.BLOCKS,
        "what a block keeps or drops whole",
        choices=KEEPS,
        since=2,
    )
    with_timestamps: bool = declare(False, Stage.SOURCE, "carry each time to its copies", since=2)
    drop_missing: bool = declare(
        False, Stage.READING, "drop rows with no user, item or time", since=2
    )
    quotes: bool | None = declare(
        None, Stage.READING, 'whether a " encloses a field', "true|false", boolean, since=2
    )
    with_validation: bool = declare(False, Stage.SOURCE, "add a validation split", since=3)
    test_from: Any = declare(
        None, Stage.SOURCE, "cut at a time, a date or a quantile; or never", "WHEN", moment, since=3
    )
    validation_from: Any = declare(
        None, Stage.SOURCE, "an earlier cut, for validation", "WHEN", moment, since=3
    )
    gap: float = declare(0, Stage.SOURCE, "time to drop before each cut", "SECONDS", float, since=3)
    ordered: bool = declare(False, Stage.READING, "take the order of the rows as time", since=3)
    growth: str = declare(
        growths.DEFAULT, Stage.BLOCKS, "how the source grows", choices=growths.GROWTHS, since=4
    )
    time_spread: float = declare(
        0.25, Stage.BLOCKS, "how far the long tail spreads copies in time", "SHARE", float, since=4
    )
    num_users: Any = declare(None, Stage.BLOCKS, "in place of --rows, as in 50M", "N", since=4)
    num_items: Any = declare(None, Stage.BLOCKS, "in place of --cols, as in 5M", "N", since=4)
    num_events: Any = declare(None, Stage.BLOCKS, "train interactions, as in 10B", "N", since=4)
    repeats: bool = declare(False, Stage.SOURCE, "keep every row as an event", since=4)
    carry: Any = declare(None, Stage.READING, "more columns, as in kind,price", "NAMES", since=4)
    item_table: Any = declare(
        None,
        Stage.SOURCE,
        "a row for each item, or true for the source's own",
        "PATH",
        table,
        since=4,
    )
    user_table: Any = declare(
        None, Stage.SOURCE, "a row for each user, or true for an outline's", "PATH", table, since=4
    )
    time_unit: str | None = declare(
        None,
        Stage.SOURCE | Stage.BLOCKS,
        "what plain timestamps count",
        choices=(*TIME_UNITS,),
        since=4,
    )
    item_columns: Any = declare(
        None, Stage.READING, "as in id,title,-,genres or id=sku,stars=rating", "NAMES", since=5
    )
    user_columns: Any = declare(None, Stage.READING, "the same of the user table", "NAMES", since=5)

    def __post_init__(self) -> None:
        for name, field in FIELDS.items():
            value = getattr(self, name)
            if field.choices and value is not field.default:
                check_choice(name, value, field.choices)
            if isinstance(field.default, bool) and not isinstance(value, bool):
                raise Error(f"{name} must be True or False, got {value!r}")
        if not isinstance(self.quotes, bool | None):
            raise Error(f"quotes must be True, False or None, got {self.quotes!r}")
        if self.date_format is not None and "%" not in str(self.date_format):
            raise Error(f"date_format must be like '%d/%m/%Y %H:%M', got {self.date_format!r}")
        if self.encoding is not None:
            checks.check_encoding(self.encoding)
        _check_meanings(vars(self), self.growth)
        reduced = checks.reduced(self.reduced)
        checked = {
            **sizes.checked(vars(self) | {"reduced": reduced}),
            "reduced": reduced,
            "source": checks.source(self.source),
            "seed": check_seed("seed", self.seed),
            "block_rate": check_real("block_rate", self.block_rate, 1 / growths.MAX_BLOCKS, 1),
            "time_spread": check_real("time_spread", self.time_spread, 0, 1),
            "columns": checked_columns(self.columns),
            "test_from": checks.cut("test_from", self.test_from),
            "validation_from": checks.cut("validation_from", self.validation_from),
            "gap": check_real("gap", in_seconds("gap", self.gap), 0, 1e18) or 0,
            "carry": checked_carry(self.carry),
            **{name: checks.table(name, getattr(self, name)) for name in TABLES},
        }
        for table_field, role in TABLES.items():
            name = f"{role}_columns"
            checked[name] = table_columns.checked(role, getattr(self, name))
            if checked[name] and checked[table_field] is None:
                raise Error(f"{name} names the columns of a table; pass that as {table_field}=")
        if self.mean_keep_rate is not None:
            checked["mean_keep_rate"] = check_real(
                "mean_keep_rate", self.mean_keep_rate, MIN_KEEP_RATE, MAX_KEEP_RATE
            )
        if self.min_rating is not None:
            checked["min_rating"] = check_real("min_rating", self.min_rating, -1e30, 1e30)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        growths.traits(self.growth).check(vars(self))
        self._check_split()

    def _check_split(self) -> None:
        if self.test_from is None and (self.validation_from is not None or self.gap):
            raise Error("validation_from and gap belong to a cut in time; set test_from too")
        if self.test_from == NEVER:
            for name in ("with_validation", "validation_from", "gap"):
                if not _is_default(FIELDS[name], getattr(self, name)):
                    raise Error(f"test_from={NEVER!r} holds nothing out, so leave {name} out")
        elif isinstance(self.source, Mapping):
            if self.test_from is not None:
                raise Error("source has its splits already, so test_from cannot cut it")
            if self.with_validation and "validation" not in self.source:
                raise Error("source has its splits already; give it a 'validation' one too")

    def _identity(self) -> tuple[Any, ...]:
        values = dict(vars(self))
        for name in ("source", *TABLES):
            parts = parts_of(values[name]).items()
            values[name] = tuple((k, x if is_named(x) else id(x)) for k, x in parts)
        if isinstance(self.reduced, np.ndarray):
            values["reduced"] = matrix_digest(self.reduced)
        return tuple(values[name] for name in FIELDS)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Config) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())


FIELDS: dict[str, Declaration] = {
    field.name: field.metadata["declaration"] for field in dataclasses.fields(Config)
}


def _check_meanings(values: Mapping[str, Any], growth: str) -> None:
    """Raises if a field of another way to grow is set. A recipe has some at their defaults."""
    for name in growths.foreign_fields(growth):
        if name in values and not _is_default(FIELDS[name], values[name]):
            raise Error(f"{name} has no meaning with growth={growth!r}; leave it out")


def values_at(stage: Stage, config: Config) -> dict[str, Any]:
    """Returns the fields that take effect at a stage."""
    return {name: getattr(config, name) for name, field in FIELDS.items() if field.stage & stage}


def recipe_format(config: Config) -> int:
    """Returns the lowest recipe format that holds a config."""
    formats = [FIELDS[name].since for name in to_json(config)]
    formats.append(growths.traits(config.growth).since)
    if config.keep == "balanced" or isinstance(config.source, dict):
        formats.append(3)
    if config.test_from == NEVER or is_outline(config.source):
        formats.append(5)
    return max(formats)


def override(config: Config, changes: Mapping[str, Any]) -> Config:
    """Returns `config` with some fields changed. A new size or growth undoes what it replaces."""
    for name in changes:
        if name not in FIELDS:
            raise Error(f"a config has no field {name!r}.{suggestion(name, FIELDS)}")
    growth = changes.get("growth", config.growth)
    undone: dict[str, Any] = {name: FIELDS[name].default for name in growths.foreign_fields(growth)}
    undone |= sizes.superseded(changes, growth)
    undone |= {f"{role}_columns": None for x, role in TABLES.items() if changes.get(x, "") is None}
    return dataclasses.replace(config, **undone | dict(changes))


def to_json(config: Config) -> dict[str, Any]:
    """Returns the fields as JSON values, which `Config` takes back.

    Those of later formats are left out at their defaults, so that a config which does not use them
    keeps its recipe and its folder's name.
    """
    values = {
        name: getattr(config, name)
        for name, field in FIELDS.items()
        if field.since == 1 or not _is_default(field, getattr(config, name))
    }
    values["columns"] = config.columns and dict(config.columns)
    values |= {"carry": list(config.carry)} if config.carry else {}
    values |= {x: dict(values[x]) for x in ("item_columns", "user_columns") if x in values}
    for name in values.keys() & INPUTS:
        values[name] = each_part(_source_to_json, values[name])
    return values


def _source_to_json(source: Any) -> Any:
    if isinstance(source, Outline):
        return source.to_json()
    return source if is_named(source) else IN_MEMORY


def _is_default(field: Declaration, value: Any) -> bool:
    return value is None if field.default is None else bool(value == field.default)


def _has_splits(source: Any) -> bool:
    return isinstance(source, dict) and not is_outline(source)


def parts_of(source: Any) -> dict[str, Any]:
    """Returns the splits of a source that has them, or else the source, under no name."""
    return source if _has_splits(source) else {"": source}


def each_part(function: Callable[[Any], Any], source: Any) -> Any:
    """Applies a function to a source, or to each of its splits."""
    if _has_splits(source):
        return {name: function(part) for name, part in source.items()}
    return function(source)


def is_named(source: Any) -> bool:
    """Tells whether a source is an outline or all names and paths, and so can be found again."""
    return all(isinstance(part, str | bool | Outline | None) for part in parts_of(source).values())


def label_of(source: Any) -> str:
    """Returns what a source is called in messages."""
    if is_outline(source):
        return "the outline"
    return " and ".join(x if isinstance(x, str) else "the table" for x in parts_of(source).values())


def matrix_digest(matrix: np.ndarray) -> str:
    """Returns a digest of a dense matrix's shape and values."""
    return hashlib.sha256(repr(matrix.shape).encode() + matrix.astype("<f8").tobytes()).hexdigest()
