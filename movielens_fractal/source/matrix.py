"""`Source`, the matrix that is expanded, and the arrays in which it is stored.

The stored form is one CSR matrix, with a flag on each entry for each held-out split, and the name
of the rule if it is a later one than the paper's. Recipes hold the digest of those arrays, so their
names and types never change.
"""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from movielens_fractal.config import SPLITS, TABLES
from movielens_fractal.foundations import cache, parallel
from movielens_fractal.foundations.arrays import Arrays, Int32s, Int64s, read_only
from movielens_fractal.foundations.cells import Cells
from movielens_fractal.foundations.compiler import kernel
from movielens_fractal.foundations.schema import RATING, TIMESTAMP, Attribute
from movielens_fractal.reading.events import Reading
from movielens_fractal.source import holdout

CUT, GIVEN, TWO_BY_SEED, ALL_TRAIN = "cut", "given", "two by seed", "all train"
_STORED_AS = {RATING: ("source", "ratings"), TIMESTAMP: ("timestamps", "times")}

Stored = dict[str, Arrays]  # the arrays behind each digest


class Digests(NamedTuple):
    """The SHA-256 of a source's content, whatever form it came in."""

    source: str  # the interactions, their ratings and their splits
    timestamps: str | None = None
    columns: str | None = None  # all other attributes, and the tables


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Source:
    """The matrix that is expanded: P users by Q items. Its arrays are read-only.

    Attributes:
        splits: For each split, a matrix with ones at its interactions. With repeats, a pair has
            an entry for each of its events, which SciPy adds up.
        user_ids: The original id of each row.
        item_ids: The original id of each column.
        carried: For each attribute and each split, the value of each stored entry.
        tables: For "item" and "user", the columns of any table, with a row for each id.
        reading: How the rows were read, and what was dropped.
        digests: What identifies the content.
        per_user: Whether each user's own last events are held out, and not a cut or a given split.
    """

    splits: Mapping[str, scipy.sparse.csr_array]
    user_ids: np.ndarray
    item_ids: np.ndarray
    carried: dict[Attribute, Arrays]
    tables: dict[str, dict[Attribute, Cells]]
    reading: Reading
    digests: Digests
    per_user: bool

    @property
    def digest(self) -> str:
        return self.digests.source

    @property
    def ratings(self) -> Arrays | None:
        return self.carried.get(RATING)

    @property
    def timestamps(self) -> Arrays | None:
        return self.carried.get(TIMESTAMP)

    @property
    def train(self) -> scipy.sparse.csr_array:
        return self.splits["train"]

    @property
    def validation(self) -> scipy.sparse.csr_array | None:
        return self.splits.get("validation")

    @property
    def test(self) -> scipy.sparse.csr_array | None:
        return self.splits.get("test")

    def pairs(self, names: Sequence[str] = ("train",)) -> scipy.sparse.csr_array:
        """Returns a matrix with a single 1 for each user and item that some splits have."""
        first, *others = (self.splits[name] for name in names)
        if not others and first.has_canonical_format:
            return first
        pairs = sum(others, first.copy())
        pairs.sum_duplicates()
        pairs.data[:] = 1
        return pairs

    def for_scipy(self) -> "Source":
        """Returns this source with matrices on which any call of SciPy's works."""
        if all(matrix.has_canonical_format for matrix in self.splits.values()):
            return self
        return dataclasses.replace(self, splits=_NewCopies(self.splits))

    @parallel.lazy
    def degrees(self) -> Int64s:
        """How many users have each item in train."""
        train = self.train
        users = np.zeros(train.shape[1], np.int64)
        _count_users(train.indptr, train.indices, users)
        return read_only(users)

    @parallel.lazy
    def time_range(self) -> tuple[int, int]:
        """The first and the last of the timestamps, if it has any."""
        times = (self.timestamps or {}).values()
        first = min((int(x.min()) for x in times), default=0)
        return first, max((int(x.max()) for x in times), default=0)

    def __repr__(self) -> str:
        train = self.train
        users, items = train.shape
        return f"<Source: {users:,} users, {items:,} items, {train.nnz:,} train interactions>"


@kernel
def _count_users(indptr: Int32s, indices: Int32s, counts: Int64s) -> None:
    for row in range(len(indptr) - 1):
        last = -1
        for column in indices[indptr[row] : indptr[row + 1]]:
            counts[np.uint32(column)] += column != last
            last = column


class _NewCopies(Mapping[str, scipy.sparse.csr_array]):
    """Gives a new, writable copy of a matrix each time that it is asked for.

    Calls as plain as `sum` first merge a matrix's repeats, in place. That would fail on read-only
    arrays, and in a copy that was kept, the entries would no longer line up with what they carry.
    """

    def __init__(self, matrices: Mapping[str, scipy.sparse.csr_array]) -> None:
        self._matrices = matrices

    def __getitem__(self, name: str) -> scipy.sparse.csr_array:
        return self._matrices[name].copy()

    def __iter__(self) -> Iterator[str]:
        return iter(self._matrices)

    def __len__(self) -> int:
        return len(self._matrices)


def stored(
    rows: dict[Any, np.ndarray], rule: str | None, user_names: np.ndarray, item_names: np.ndarray
) -> Stored:
    """Returns the stored form of rows that are sorted by user and then by item."""
    users, items = rows["users"], rows["items"]
    (starts, _), is_used = holdout.runs(users), used(items, len(item_names))
    arrays = {
        "indptr": np.append(starts, len(items)).astype(np.int32),
        "indices": (np.cumsum(is_used, dtype=np.int32) - 1)[items],
        "user_ids": cache.pack(user_names[users[starts]].tolist()),
        "item_ids": cache.pack(item_names[is_used].tolist()),
        **(_flags(rows["splits"]) if "splits" in rows else {}),
        **({"rule": cache.pack(rule)} if rule else {}),
    }
    by_digest, schema = {"source": arrays}, [x for x in rows if isinstance(x, Attribute)]
    if others := [x for x in schema if x not in _STORED_AS]:
        by_digest["columns"] = {"schema": cache.pack([_declared(x) for x in others])}
    for attribute, (kind, name) in _places(others).items():
        if attribute in rows:
            by_digest.setdefault(kind, {})[name] = _canonical(rows[attribute])
    return by_digest


def used(items: np.ndarray, num_items: int) -> np.ndarray:
    """Tells which items occur. `np.bincount` would copy them all to 64 bits."""
    is_used = np.zeros(num_items, bool)
    is_used[items] = True
    return is_used


def add_table(by_digest: Stored, role: str, columns: dict[Attribute, Cells]) -> None:
    arrays = by_digest.setdefault("columns", {})
    arrays[f"{role} table"] = cache.pack([_declared(x) for x in columns])
    for k, cells in enumerate(columns.values()):
        name = f"{role} {k}" if cells.starts is None else f"{role} {k} lists"
        arrays |= {name: _canonical(cells.values), f"{role} {k} sizes": cells.sizes}


def digests_of(by_digest: Stored) -> Digests:
    """The digest of lists is that of their padded form, which one long list makes huge."""

    def digest(arrays: Arrays) -> str:
        hashed: dict[str, np.ndarray | cache.InPieces] = dict(arrays)
        for role, columns in _tables(arrays).items():
            for k, (column, cells) in enumerate(columns.items()):
                if column.width is not None:
                    shape, pieces = (len(cells.sizes), column.width), cells.padded(column.width)
                    hashed[f"{role} {k}"] = cache.InPieces(cells.values.dtype, shape, pieces)
                    del hashed[f"{role} {k} lists"]
        return cache.digest(hashed)

    return Digests(**{kind: digest(arrays) for kind, arrays in by_digest.items()})


def _tables(arrays: Arrays) -> dict[str, dict[Attribute, Cells]]:
    def cells(name: str) -> Cells:
        sizes = read_only(arrays[f"{name} sizes"])
        if name not in arrays:
            return Cells.of_lists(read_only(arrays[f"{name} lists"]), sizes)
        values = arrays[name]
        if values.ndim == 1:
            return Cells(read_only(values), sizes)
        # An earlier release has cached these lists, padded.
        return Cells.of_lists(read_only(values[np.arange(values.shape[1]) < sizes[:, None]]), sizes)

    return {
        role: {
            Attribute(*declared): cells(f"{role} {k}")
            for k, declared in enumerate(cache.unpack(arrays[f"{role} table"]))
        }
        for role in TABLES.values()
        if f"{role} table" in arrays
    }


def _declared(attribute: Attribute) -> list[Any]:
    return [getattr(attribute, field.name) for field in dataclasses.fields(attribute)]


def _places(others: list[Attribute]) -> dict[Attribute, tuple[str, str]]:
    """Returns under which digest, and by which name, each attribute is stored."""
    return _STORED_AS | {x: ("columns", f"column {k}") for k, x in enumerate(others)}


def _canonical(values: np.ndarray) -> np.ndarray:
    """One bit pattern for every NaN, and for both zeros, so that equal values hash equally."""
    return np.where(np.isnan(values), np.nan, values + 0) if values.dtype.kind == "f" else values


def _flags(splits: np.ndarray) -> Arrays:
    masks = {f"is_{name}": splits == k for k, name in enumerate(SPLITS) if k != holdout.TRAIN}
    return {name: mask for name, mask in masks.items() if mask.any()}


def by_split(arrays: Arrays, seed: int) -> Arrays:
    """Takes the stored form apart. One with no times has no flags, and they are drawn by seed."""
    indptr = arrays["indptr"]
    if "is_test" not in arrays and _rule(arrays) != ALL_TRAIN:
        arrays = arrays | _flags(holdout.by_seed(indptr, seed, _rule(arrays) == TWO_BY_SEED))
    held = {x: arrays[f"is_{x}"] for x in SPLITS if f"is_{x}" in arrays}
    is_held = functools.reduce(np.logical_or, held.values(), np.zeros(indptr[-1], bool))
    masks = {"train": ~is_held, **held}
    indptrs = {x: np.searchsorted(np.flatnonzero(held[x]), indptr).astype(np.int32) for x in held}
    indptrs["train"] = functools.reduce(np.subtract, indptrs.values(), indptr)
    of_entries = {"indices", *_names(arrays).values()}
    apart = {x: arrays[x] for x in arrays.keys() - of_entries if not x.startswith("is_")}
    for split, mask in masks.items():
        apart |= {f"{split} {name}": arrays[name][mask] for name in of_entries & arrays.keys()}
        apart[f"{split} indptr"] = indptrs[split]
        apart[f"{split} ones"] = np.ones(indptrs[split][-1], np.float32)
    return apart


def assemble(arrays: Arrays, digests: Digests, reading: Reading) -> Source:
    """Makes a source of what `by_split` gives, and copies none of it."""
    user_ids, item_ids = unpack_ids(arrays["user_ids"]), unpack_ids(arrays["item_ids"])
    splits, shape = {}, (len(user_ids), len(item_ids))
    for split in (x for x in SPLITS if f"{x} indptr" in arrays):
        parts = tuple(read_only(arrays[f"{split} {x}"]) for x in ("ones", "indices", "indptr"))
        splits[split] = scipy.sparse.csr_array(parts, shape)
    carried = {
        attribute: {split: read_only(arrays[f"{split} {name}"]) for split in splits}
        for attribute, name in _names(arrays).items()
        if f"train {name}" in arrays
    }
    tables = _tables(arrays)
    per_user = _rule(arrays) not in (CUT, GIVEN, ALL_TRAIN)
    return Source(splits, user_ids, item_ids, carried, tables, reading, digests, per_user)


def _rule(arrays: Arrays) -> str | None:
    return cache.unpack(arrays["rule"]) if "rule" in arrays else None


def _names(arrays: Arrays) -> dict[Attribute, str]:
    others = [Attribute(*x) for x in cache.unpack(arrays["schema"])] if "schema" in arrays else []
    return {attribute: name for attribute, (_, name) in _places(others).items()}


def unpack_ids(packed: np.ndarray) -> np.ndarray:
    names = cache.unpack(packed)
    return read_only(np.array(names, np.int64 if isinstance(names[0], int) else object))
