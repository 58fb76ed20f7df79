"""`Config`: everything that decides which data set is meant."""

import dataclasses
import datetime
import hashlib
import numbers
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from movielens_fractal.config.columns import checked_columns
from movielens_fractal.config.fields import (
    Declaration,
    Stage,
    boolean,
    declare,
    moment,
    paths,
    rate,
)
from movielens_fractal.errors import (
    Error,
    check_choice,
    check_int,
    check_real,
    check_seed,
    suggestion,
)

SHUFFLES = ("uniform", "similar", "none")
KEEPS = ("interactions", "histories", "balanced")
SPLITS = ("train", "validation", "test")
MIN_KEEP_RATE, MAX_KEEP_RATE = 0.01, 0.95
MAX_BLOCKS = 2**22  # the rates are a dense matrix, in memory and in the recipe
MAX_RANK = 1024  # singular triplets of the source, min(rows, cols)
IN_MEMORY = "<in memory>"  # stands for a table or a matrix in JSON


@dataclasses.dataclass(frozen=True, eq=False)
class Config:
    """The description of an expansion. It is frozen, and checked when it is made.

    Attributes:
        rows: Block rows, m: the expansion has this many times the source's users. The default
            is 16, or the height of `reduced`.
        cols: Block columns, n: likewise for items. The default is 32, or the width of `reduced`.
        source: A MovieLens release, a synthetic source, a path, or a table in memory. Or a
            published split, as {"train": a, "test": b}, with an optional "validation".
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
        validation_from: An earlier cut, from which on events are validation.
        gap: Seconds before each cut whose events are dropped.
        ordered: Whether the order of the rows, or of a line's items, is their time.
    """

    rows: int | None = declare(None, Stage.RATES, "times the source's users", "M", int)
    cols: int | None = declare(None, Stage.RATES, "times the source's items", "N", int)
    source: Any = declare(
        "ml-20m",
        Stage.SOURCE,
        "a MovieLens release, a synthetic source, your file, or train=FILE,test=FILE",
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
        None, Stage.SOURCE, "cut at a time, a date or a quantile", "WHEN", moment, since=3
    )
    validation_from: Any = declare(
        None, Stage.SOURCE, "an earlier cut, for validation", "WHEN", moment, since=3
    )
    gap: float = declare(0, Stage.SOURCE, "time to drop before each cut", "SECONDS", float, since=3)
    ordered: bool = declare(False, Stage.READING, "take the order of the rows as time", since=3)

    def __post_init__(self) -> None:
        for name, field in FIELDS.items():
            value = getattr(self, name)
            if field.choices:
                check_choice(name, value, field.choices)
            if isinstance(field.default, bool) and not isinstance(value, bool):
                raise Error(f"{name} must be True or False, got {value!r}")
        if not isinstance(self.quotes, bool | None):
            raise Error(f"quotes must be True, False or None, got {self.quotes!r}")
        if self.date_format is not None and "%" not in str(self.date_format):
            raise Error(f"date_format must be like '%d/%m/%Y %H:%M', got {self.date_format!r}")
        if self.encoding is not None:
            _check_encoding(self.encoding)
        reduced = _checked_reduced(self.reduced)
        checked = {
            **_checked_shape(self.rows, self.cols, reduced),
            "reduced": reduced,
            "source": _checked_source(self.source),
            "seed": check_seed("seed", self.seed),
            "block_rate": check_real("block_rate", self.block_rate, 1 / MAX_BLOCKS, 1),
            "columns": checked_columns(self.columns),
            "test_from": _checked_cut("test_from", self.test_from),
            "validation_from": _checked_cut("validation_from", self.validation_from),
            "gap": check_real("gap", self.gap, 0, 1e18) or 0,
        }
        self._check_split()
        if self.mean_keep_rate is not None:
            checked["mean_keep_rate"] = check_real(
                "mean_keep_rate", self.mean_keep_rate, MIN_KEEP_RATE, MAX_KEEP_RATE
            )
        if self.min_rating is not None:
            checked["min_rating"] = check_real("min_rating", self.min_rating, -1e30, 1e30)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _check_split(self) -> None:
        if self.test_from is None and (self.validation_from is not None or self.gap):
            raise Error("validation_from and gap belong to a cut in time; set test_from too")
        if isinstance(self.source, Mapping):
            if self.test_from is not None:
                raise Error("source has its splits already, so test_from cannot cut it")
            if self.with_validation and "validation" not in self.source:
                raise Error("source has its splits already; give it a 'validation' one too")

    def _identity(self) -> tuple[Any, ...]:
        values = dict(vars(self))
        parts = parts_of(self.source).items()
        values["source"] = tuple((k, x if isinstance(x, str) else id(x)) for k, x in parts)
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


def values_at(stage: Stage, config: Config) -> dict[str, Any]:
    """Returns the fields that take effect at a stage."""
    return {name: getattr(config, name) for name, field in FIELDS.items() if field.stage & stage}


def recipe_format(config: Config) -> int:
    """Returns the lowest recipe format that holds a config."""
    later_value = config.keep == "balanced" or isinstance(config.source, dict)
    return 3 if later_value else max(FIELDS[name].since for name in to_json(config))


def override(config: Config, changes: Mapping[str, Any]) -> Config:
    """Returns `config` with some fields changed. A new `reduced` brings its own shape."""
    for name in changes:
        if name not in FIELDS:
            raise Error(f"a config has no field {name!r}.{suggestion(name, FIELDS)}")
    shape: dict[str, Any] = {} if changes.get("reduced") is None else {"rows": None, "cols": None}
    return dataclasses.replace(config, **{**shape, **changes})


def to_json(config: Config) -> dict[str, Any]:
    """Returns the fields as JSON values, which `Config` takes back.

    Those of later formats are left out at their defaults, so that a config which does not use them
    keeps its recipe and its folder's name.
    """
    values = {
        name: getattr(config, name)
        for name, field in FIELDS.items()
        if field.since == 1 or getattr(config, name) != field.default
    }
    values["columns"] = config.columns and dict(config.columns)
    for name in ("source", "reduced"):
        values[name] = each_part(
            lambda x: x if isinstance(x, str | None) else IN_MEMORY, values[name]
        )
    return values


def parts_of(source: Any) -> dict[str, Any]:
    """Returns the splits of a source that has them, or else the source, under no name."""
    return source if isinstance(source, dict) else {"": source}


def each_part(function: Callable[[Any], Any], source: Any) -> Any:
    """Applies a function to a source, or to each of its splits."""
    if isinstance(source, dict):
        return {name: function(part) for name, part in source.items()}
    return function(source)


def is_named(source: Any) -> bool:
    """Tells whether a source is all names and paths, and so can be found again."""
    return all(isinstance(part, str) for part in parts_of(source).values())


def label_of(source: Any) -> str:
    """Returns what a source is called in messages."""
    return " and ".join(x if isinstance(x, str) else "the table" for x in parts_of(source).values())


def matrix_digest(matrix: np.ndarray) -> str:
    """Returns a digest of a dense matrix's shape and values."""
    return hashlib.sha256(repr(matrix.shape).encode() + matrix.astype("<f8").tobytes()).hexdigest()


def _checked_shape(rows: object, cols: object, reduced: Any) -> dict[str, Any]:
    if isinstance(reduced, str) and rows is None and cols is None:
        return {}  # known once that source is read
    default = reduced.shape if isinstance(reduced, np.ndarray) else (16, 32)
    m = check_int("rows", default[0] if rows is None else rows, 1)
    n = check_int("cols", default[1] if cols is None else cols, 1)
    if isinstance(reduced, np.ndarray) and (m, n) != reduced.shape:
        raise Error(f"reduced has shape {reduced.shape}, but rows and cols say {(m, n)}")
    check_blocks(m, n)
    if reduced is None and min(m, n) > MAX_RANK:
        raise Error(f"the smaller of rows and cols must be at most {MAX_RANK:,}, got {m}x{n}")
    return {"rows": m, "cols": n}


def check_blocks(rows: int, cols: int) -> None:
    """Raises if the grid has more blocks than the limit."""
    if rows * cols > MAX_BLOCKS:
        raise Error(f"an expansion has at most {MAX_BLOCKS:,} blocks, got {rows:,} by {cols:,}")


def _path_text(path: os.PathLike[str]) -> str:
    """Spells a path so that a folder called ml-20m is not taken for the release."""
    text = os.fspath(path)
    return text if os.path.dirname(text) else os.path.join(os.curdir, text)


def _checked_cut(name: str, cut: Any) -> int | float | str | None:
    """Returns a number, or a date in ISO form and UTC."""
    cut = moment(cut) if isinstance(cut, str) else cut
    if cut is None:
        return None
    if isinstance(cut, numbers.Integral):
        return check_int(name, cut, -(2**63), 2**63 - 1)
    if isinstance(cut, numbers.Real):
        return check_real(name, cut, -9e18, 9e18)
    try:
        date = datetime.datetime.fromisoformat(str(cut).replace("Z", "+00:00"))
    except ValueError:
        raise Error(
            f"{name} must be a time, a date like '2014-01-31' or a quantile like 0.9, got {cut!r}"
        ) from None
    return (date.replace(tzinfo=None) - (date.utcoffset() or datetime.timedelta())).isoformat()


def _checked_source(source: Any) -> Any:
    if not isinstance(source, Mapping):
        return _checked_part(source)
    if not {"train", "test"} <= source.keys() <= set(SPLITS):
        raise Error(
            "a source with its own splits has 'train', 'test' and perhaps 'validation', "
            f"got {', '.join(map(repr, list(source)[:5]))}. Pass a table as a DataFrame."
        )
    return {name: _checked_part(source[name]) for name in SPLITS if name in source}


def _checked_part(source: Any) -> Any:
    if isinstance(source, os.PathLike):
        return _path_text(source)
    if isinstance(source, str) and source:
        return source
    if any(hasattr(source, mark) for mark in ("iloc", "__arrow_c_stream__", "tocoo")):
        return source
    raise Error(
        "source must be a name, a path, a pandas or Arrow table or a SciPy sparse matrix, "
        f"got {source if isinstance(source, str) else type(source).__name__!r}"
    )


def _checked_reduced(reduced: Any) -> Any:
    if isinstance(reduced, os.PathLike):
        return _path_text(reduced)
    if reduced is None or isinstance(reduced, str):
        return reduced
    if hasattr(reduced, "toarray") and reduced.ndim == 2:
        check_blocks(*reduced.shape)
        reduced = reduced.toarray()
    try:
        matrix = np.array(reduced, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise Error(f"reduced must be a matrix of numbers: {error}") from None
    if matrix.ndim != 2 or not np.isfinite(matrix).all() or not matrix.any():
        raise Error("reduced must be a two-dimensional matrix of finite numbers, not all zero")
    matrix.flags.writeable = False
    return matrix


def _check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)
    except (LookupError, TypeError):
        raise Error(f"encoding must be a text encoding like 'cp1251', got {encoding!r}") from None
