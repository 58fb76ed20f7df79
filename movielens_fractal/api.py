"""`expand`, and the `Expansion` that it returns."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from movielens_fractal.config import Config
from movielens_fractal.epochs.pairs import Pairs
from movielens_fractal.errors import Error, check_int
from movielens_fractal.expansion import caveats, derived, opening, plan, ranges
from movielens_fractal.expansion.split import ALL, Rows, Split
from movielens_fractal.foundations import parallel, presets, storage
from movielens_fractal.foundations.arrays import Bools, Float32s, Float64s, Int64s
from movielens_fractal.source.matrix import Source

if TYPE_CHECKING:
    import pyarrow as pa
    import tensorflow as tf

_PAIRS_AT_ONCE = 1 << 16


class Histories(NamedTuple):
    """User k's events are at `indptr[k]` to `indptr[k + 1]` - 1 of the others, oldest first."""

    indptr: Int64s
    item_ids: np.ndarray
    timestamps: Int64s
    ratings: Float32s | None  # with `with_ratings`


def expand(
    config: "Data" = presets.DEFAULT,
    *,
    data_dir: storage.PathLike | None = None,
    manual_dir: storage.PathLike | None = None,
    **overrides: Any,
) -> "Expansion":
    """Opens an expansion. Only its source is prepared; no interaction is generated or stored.

    Args:
        config: A config name, any "MxN", or a `Config`. To reopen earlier data: its recipe, the
            path of that recipe or of the folder that holds it, or its TFDS builder or info.
        data_dir: TFDS's data directory, which holds the cache. The default is `TFDS_DATA_DIR`,
            or else `~/tensorflow_datasets`.
        manual_dir: Where to look for a MovieLens archive before downloading it. The default is
            `downloads/manual` in the data directory.
        **overrides: Fields of `Config` to change. With a recipe, only where the source now is
            and how to read it.
    """
    if isinstance(config, Expansion):
        if not overrides:
            return config
        data_dir = data_dir or config._plan.workspace.root
        config = config.config
    return Expansion(opening.open_plan(config, data_dir, manual_dir, overrides))


def plan_of(data: "Data") -> plan.Plan:
    return expand(data)._plan


class Expansion:
    """A data set that is computed on demand, from its source and its recipe. See `expand`.

    Block (i, j) holds users i * P to (i + 1) * P - 1 and items j * Q to (j + 1) * Q - 1, where
    the source is P by Q. Matrices hold ones, or ratings if the config has `with_ratings`.
    """

    def __init__(self, opened: plan.Plan) -> None:
        self._plan = opened
        self._splits = opened.splits

    def __repr__(self) -> str:
        return (
            f"<Expansion: {self.num_users:,} users, {self.num_items:,} items, "
            f"{self.num_interactions():,} train interactions>"
        )

    @property
    def config(self) -> Config:
        """The config, with every override applied."""
        return self._plan.config

    @property
    def source(self) -> Source:
        """The matrix that is expanded, with its original ids."""
        return self._plan.source

    @property
    def recipe(self) -> dict[str, Any]:
        """A JSON value from which `expand` rebuilds this data, on any machine, with no SVD."""
        return self._plan.recipe.to_json()

    @functools.cached_property
    def reduced(self) -> Float64s:
        """The reduced matrix, [rows, cols]."""
        return derived.reduced_matrix(self.config, self.source, self._plan.workspace)

    @property
    def keep_rates(self) -> Float64s:
        """The share of the source that each block keeps, [rows, cols]."""
        return self._plan.recipe.keep_rates

    @property
    def num_users(self) -> int:
        return self._splits["train"].num_users

    @property
    def num_items(self) -> int:
        return self._splits["train"].num_items

    def num_interactions(self, split: str = "train") -> int:
        """Returns the exact size of a split."""
        return self._split(split).size

    def block(self, i: int, j: int, split: str = "train") -> scipy.sparse.csr_array:
        """Returns block (i, j), [P, Q]."""
        part = self._split(split)
        rows = part.block(check_int("i", i, 0, part.m - 1), check_int("j", j, 0, part.n - 1))
        values = rows.carried.get("rating", np.ones(len(rows.items), np.float32))
        return _csr(rows.indptr, rows.items, values, part.width)

    def users(self, start: int, stop: int, split: str = "train") -> scipy.sparse.csr_array:
        """Returns the rows of users `start` to `stop` - 1, [stop - start, num_items].

        A user's items are distinct and in a fixed order, which need not be ascending.
        """
        part = self._split(split)
        return _csr(*ranges.matrix(part, *self._span(start, stop)), self.num_items)

    def histories(self, start: int, stop: int, split: str = "train") -> Histories:
        """Returns the events of users `start` to `stop` - 1 in time order."""
        part = self._split(split)
        part.check_timed("histories")
        return self._histories(ranges.histories(part, *self._span(start, stop)))

    def histories_of(
        self,
        user_ids: ArrayLike,
        before: ArrayLike | None = None,
        length: int | None = None,
        split: str = "train",
    ) -> Histories:
        """Returns the latest events of any users, in time order.

        Args:
            user_ids: A vector of users, in any order and with any repeats.
            before: A time for each, or one for all. Only strictly earlier events count.
            length: At most this many for each user. The default is all.
            split: Whose events these are.
        """
        part, users = self._split(split), _checked_array("user_ids", user_ids, self.num_users)
        part.check_timed("histories_of")
        shape = () if before is None else np.shape(before)
        if users.ndim != 1 or shape not in ((), users.shape):
            raise Error(
                "user_ids must be a vector, and before one time or as many; "
                f"got shapes {users.shape} and {shape}"
            )
        if before is not None:
            before = np.full(users.shape, _checked_array("before", before, 2**63, -(2**63)))
        limit = ALL if length is None else check_int("length", length, 1, ALL)
        return self._histories(ranges.histories_of(part, users, limit, before))

    def movies(self) -> "pa.Table":
        """Returns the "item_id", "title" and "genres" of each column of a MovieLens source.

        With whole histories, item v is row `v % len(movies)`. With the paper's shuffle an item is
        another movie in each block row, and `origins` gives the row.
        """
        from movielens_fractal.source import movies

        return movies.table(self.config.source, self.source.item_ids, self._plan.workspace)

    def user_counts(self, split: str = "train") -> Int64s:
        """Returns how many interactions each user has, [num_users]."""
        return ranges.user_counts(self._split(split))

    def item_counts(self, split: str = "train") -> Int64s:
        """Returns how many interactions each item has, [num_items]."""
        return ranges.item_counts(self._split(split))

    def interactions(
        self, indices: ArrayLike, split: str = "train"
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the users and the items of the interactions with these numbers."""
        part = self._split(split)
        numbers = _checked_array("indices", indices, part.size)
        part.index  # noqa: B018  # made once, before the threads need it
        users, items = _in_pieces(lambda x: part.interactions(x)[:2], [numbers], [part.dtype] * 2)
        return users, items

    def contains(self, user_ids: ArrayLike, item_ids: ArrayLike, split: str = "train") -> Bools:
        """Tells which users have which items. The two arrays are broadcast together."""
        part = self._split(split)
        if _is_user_for_each_row(user_ids, item_ids) and np.size(user_ids) == np.shape(item_ids)[0]:
            raise _ambiguous(user_ids, item_ids)
        pairs = self._pairs(user_ids, item_ids)
        return _in_pieces(lambda *piece: [part.contains(*piece)], pairs, [bool])[0]

    def origins(self, user_ids: ArrayLike, item_ids: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Returns the row and the column of the source that each pair is a copy of.

        The two arrays are broadcast together. A pair need not be an interaction: the column
        depends on the item and the user's block row alone, and with whole histories on the item.
        """
        part = self._splits["train"]
        if _is_user_for_each_row(user_ids, item_ids):
            raise _ambiguous(user_ids, item_ids)

        def find(users: np.ndarray, items: np.ndarray) -> list[np.ndarray]:
            rows, columns, _ = part.cells(users, items)
            return [part.source_rows[rows], columns]

        rows, columns = _in_pieces(find, self._pairs(user_ids, item_ids), [np.int32] * 2)
        return rows, columns

    def as_dataset(self, split: str = "train") -> "tf.data.Dataset":
        """Returns the records of `tfds.load`, one for each user in id order, with no storage."""
        from movielens_fractal.streams import records

        return records.generated(self._split(split))

    def as_pairs(
        self,
        split: str = "train",
        batch_size: int = 65536,
        shuffle_seed: int | None = None,
        *,
        xla: bool | None = None,
        local: bool = False,
    ) -> "tf.data.Dataset":
        """Returns every interaction once, in batches {"user_id", "item_id", "weight"}.

        The order is that of `interactions`, or a global shuffle if there is a seed. The last
        batch is padded with weight 0. With `with_ratings` there is also a "rating", and
        with `with_timestamps` a "timestamp". `xla` and `local` are as in `ncf.train_dataset`.
        """
        from movielens_fractal.batches import pairs
        from movielens_fractal.streams import callbacks
        from movielens_fractal.streams.graph import compile_mode
        from movielens_fractal.streams.graph import pairs as graph

        epoch = Pairs.of(self._split(split), batch_size, shuffle_seed)
        if callbacks.is_wanted(local, xla):
            maker = pairs.maker(epoch)
            return callbacks.dataset(maker, maker.steps())
        return graph.dataset(epoch, compile_mode.CompileMode.of(xla))

    def _split(self, name: str) -> Split:
        return self._plan.split(name)

    def _histories(self, rows: Rows) -> Histories:
        caveats.of_jax(self._plan.past_int32, ("ids", "timestamps"))
        carried = rows.carried
        return Histories(rows.indptr, rows.items, carried["timestamp"], carried.get("rating"))

    def _span(self, start: int, stop: int) -> tuple[int, int]:
        start = check_int("start", start, 0, self.num_users)
        return start, check_int("stop", stop, start, self.num_users)

    def _pairs(self, user_ids: ArrayLike, item_ids: ArrayLike) -> Sequence[np.ndarray]:
        users = _checked_array("user_ids", user_ids, self.num_users)
        items = _checked_array("item_ids", item_ids, self.num_items)
        try:
            return np.broadcast_arrays(users, items)
        except ValueError:
            raise Error(f"user_ids has shape {users.shape} and item_ids {items.shape}") from None


Data = Expansion | opening.Openable


def _is_user_for_each_row(user_ids: ArrayLike, item_ids: ArrayLike) -> bool:
    """Tells a batch's users beside its rows of items, which NumPy would pair with the columns."""
    return np.ndim(user_ids) == 1 < np.ndim(item_ids) and np.size(user_ids) > 1


def _ambiguous(user_ids: ArrayLike, item_ids: ArrayLike) -> Error:
    return Error(
        f"user_ids has shape {np.shape(user_ids)} and item_ids {np.shape(item_ids)}. Pass "
        "user_ids[:, None] for a user in each row, or user_ids[None] for one in each column."
    )


def _csr(
    indptr: np.ndarray, items: np.ndarray, values: np.ndarray, width: int
) -> scipy.sparse.csr_array:
    if len(items) < 2**31:
        indptr = indptr.astype(items.dtype)  # or SciPy would widen the items to match
    return scipy.sparse.csr_array((values, items, indptr), (len(indptr) - 1, width))


def _in_pieces(
    function: Callable[..., Sequence[np.ndarray]], arrays: Sequence[np.ndarray], types: list[Any]
) -> list[np.ndarray]:
    """Applies a function of vectors to arrays of one shape, on all cores."""
    results = [np.empty(arrays[0].size, dtype) for dtype in types]

    def fill(span: tuple[int, int]) -> None:
        piece = slice(*span)
        for result, part in zip(results, function(*(x.flat[piece] for x in arrays)), strict=True):
            result[piece] = part

    parallel.each(fill, parallel.spans(0, arrays[0].size, _PAIRS_AT_ONCE))
    return [result.reshape(arrays[0].shape) for result in results]


def _checked_array(name: str, values: ArrayLike, bound: int, least: int = 0) -> Int64s:
    array = np.asarray(values)
    if array.size:
        if array.dtype.kind not in "iu":
            raise Error(f"{name} must be integers, got {array.dtype}")
        for extreme in (array.min(), array.max()):
            check_int(name, extreme, least, bound - 1)
    return array.astype(np.int64, copy=False)
