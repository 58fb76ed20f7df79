"""`Config`: everything that decides which data set is meant."""

import dataclasses
import enum
import hashlib
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from movielens_fractal.errors import (
    Error,
    check_choice,
    check_int,
    check_real,
    check_seed,
    suggestion,
)

SHUFFLES = ("uniform", "similar", "none")
KEEPS = ("interactions", "histories")
ROLES = ("user", "item", "rating", "timestamp")
MIN_KEEP_RATE, MAX_KEEP_RATE = 0.01, 0.95
MAX_BLOCKS = 2**22  # the rates are a dense matrix, in memory and in the recipe
MAX_RANK = 1024  # singular triplets of the source, min(rows, cols)
IN_MEMORY = "<in memory>"  # stands for a table or a matrix in JSON

ColumnRoles = tuple[tuple[str, str | int | None], ...]
LISTS: ColumnRoles = (("user", 0), ("items", 1))  # a user and all their items on each line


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
    choices: tuple[str, ...] | None = None
    since: int = 1  # the first recipe format that has it


def _field(default: Any, *facts: Any, **named: Any) -> Any:
    declaration = Declaration(default, *facts, **named)
    return dataclasses.field(default=default, metadata={"declaration": declaration})


def boolean(text: str) -> bool:
    """Parses a flag. argparse names such a function in its message about a bad value."""
    return bool(("false", "true").index(text.lower()))


def rate(text: str) -> float | None:
    return None if text.lower() == "none" else float(text)


@dataclasses.dataclass(frozen=True, eq=False)
class Config:
    """The description of an expansion. It is frozen, and checked when it is made.

    Attributes:
        rows: Block rows, m: the expansion has this many times the source's users. The default
            is 16, or the height of `reduced`.
        cols: Block columns, n: likewise for items. The default is 32, or the width of `reduced`.
        source: A MovieLens release, a synthetic source, a path, or a table in memory.
        seed: Decides which entries each block keeps and how it is shuffled.
        shuffle: "uniform" permutes each block's users and items freely, as the paper does;
            "similar" only among similar ones; "none" not at all.
        mean_keep_rate: The mean share of the source that a block keeps. None divides the
            reduced matrix by its largest entry instead.
        block_rate: The share of the blocks that are not empty.
        with_ratings: Whether each copy of an interaction carries its rating.
        columns: Which column of the source is which: roles in the file's order, as in
            "item,user,rating", or roles with names, as in {"user": "uid", "rating": None}.
            "user,items" means a user and all their items on each line.
        min_rating: Rows with a lower rating are dropped.
        date_format: The `strptime` format of the source's dates, where it cannot be told.
        encoding: The source's text encoding, where it is not Unicode or Windows-1252.
        reduced: A matrix to use in place of the reduced one, or a source whose train matrix is.
        keep: "interactions" thins every history, as the paper does. With "histories" a block
            keeps a source user whole or not at all, and `shuffle` leaves the items as they are.
        with_timestamps: Whether each copy of an interaction carries its time.
        drop_missing: Whether rows with no user, item or time are dropped, or refused.
        quotes: Whether a " in a text file encloses a field, where that cannot be told.
    """

    rows: int | None = _field(None, Stage.RATES, "times the source's users", "M", int)
    cols: int | None = _field(None, Stage.RATES, "times the source's items", "N", int)
    source: Any = _field(
        "ml-20m", Stage.SOURCE, "a MovieLens release, a synthetic source, or your file", "NAME|PATH"
    )
    seed: int = _field(
        0, Stage.RATES | Stage.BLOCKS, "decides what each block keeps, and its shuffle", "N", int
    )
    shuffle: str = _field("uniform", Stage.BLOCKS, "how each block is permuted", choices=SHUFFLES)
    mean_keep_rate: float | None = _field(
        0.12, Stage.RATES, "share of the source in a block, or none", "RATE", rate
    )
    block_rate: float = _field(
        1.0, Stage.RATES, "share of the blocks that are not empty", "RATE", float
    )
    with_ratings: bool = _field(False, Stage.BLOCKS, "carry each rating to its copies")
    columns: Any = _field(
        None, Stage.READING, "as in item,user,rating or user=uid,item=sku", "ROLES"
    )
    min_rating: float | None = _field(
        None, Stage.SOURCE, "drop source rows with a lower rating", "X", float
    )
    date_format: str | None = _field(None, Stage.READING, "as in '%d/%m/%Y'", "FORMAT")
    encoding: str | None = _field(None, Stage.READING, "as in cp1251", "NAME")
    reduced: Any = _field(
        None, Stage.RATES, "a source to use in place of the reduced matrix", "NAME|PATH"
    )
    keep: str = _field(
        "interactions", Stage.BLOCKS, "what a block keeps or drops whole", choices=KEEPS, since=2
    )
    with_timestamps: bool = _field(False, Stage.SOURCE, "carry each time to its copies", since=2)
    drop_missing: bool = _field(
        False, Stage.READING, "drop rows with no user, item or time", since=2
    )
    quotes: bool | None = _field(
        None, Stage.READING, 'whether a " encloses a field', "true|false", boolean, since=2
    )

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
            "columns": _checked_columns(self.columns),
        }
        if self.mean_keep_rate is not None:
            checked["mean_keep_rate"] = check_real(
                "mean_keep_rate", self.mean_keep_rate, MIN_KEEP_RATE, MAX_KEEP_RATE
            )
        if self.min_rating is not None:
            checked["min_rating"] = check_real("min_rating", self.min_rating, -1e30, 1e30)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _identity(self) -> tuple[Any, ...]:
        values = dict(vars(self))
        if not isinstance(self.source, str):
            values["source"] = id(self.source)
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
    return max(FIELDS[name].since for name in to_json(config))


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
        if not isinstance(values[name], str | None):
            values[name] = IN_MEMORY
    return values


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


def _checked_source(source: Any) -> Any:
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


def _checked_columns(columns: Any) -> ColumnRoles | None:
    """Returns (role, column) pairs, where a column is a name, a position, or None for absent."""
    if columns is None:
        return None
    if isinstance(columns, str | Mapping | tuple) and columns in ("user,items", LISTS, dict(LISTS)):
        return LISTS
    if isinstance(columns, str):
        words = [word.strip() for word in columns.split(",")]
        named = [word.partition("=") for word in words]
        columns = [(r.strip(), c.strip() or None) for r, _, c in named] if "=" in columns else words
    pairs: list[Any]
    if isinstance(columns, Mapping):
        pairs = list(columns.items())
    elif isinstance(columns, Sequence) and all(isinstance(c, str | None) for c in columns):
        pairs = [(role, at) for at, role in enumerate(columns) if role not in (None, "", "-")]
        listed = {_role(role) for role, _ in pairs}
        pairs += [(role, None) for role in ROLES if role not in listed]
    elif isinstance(columns, Sequence) and all(np.shape(pair) == (2,) for pair in columns):
        pairs = list(columns)
    else:
        raise Error(f"columns must be like 'item,user,rating' or {{'user': 'uid'}}: {columns!r}")
    chosen = {_role(role): column for role, column in pairs}
    if len(chosen) < len(pairs):
        raise Error(f"columns gives a role twice: {columns!r}")
    for role, column in chosen.items():
        if column is None and role in ("user", "item"):
            raise Error(f"columns must say which column holds the {role}, got {columns!r}")
        if not isinstance(column, str | None):
            chosen[role] = check_int(f"the position of the {role} column", column, 0)
    return tuple((role, chosen[role]) for role in ROLES if role in chosen)


def _role(word: object) -> str:
    role = str(word).lower().removesuffix("id").rstrip("_")
    if role not in ROLES:
        raise Error(
            f"columns takes the roles {', '.join(ROLES)} and '-', got {word!r}."
            f"{suggestion(word, ROLES)} To pick columns by name, write 'user=NAME,item=NAME'."
        )
    return role
