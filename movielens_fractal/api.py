"""`expand`, and the `Expansion` that it returns."""

import functools
import json
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

from movielens_fractal.config import Config
from movielens_fractal.errors import Error, check_choice, check_int
from movielens_fractal.expansion import plan, splits
from movielens_fractal.expansion.rates import STEPS
from movielens_fractal.expansion.recipe import Recipe
from movielens_fractal.foundations import parallel, presets, storage
from movielens_fractal.source.prepare import Workspace
from movielens_fractal.source.split import SPLITS, Source

if TYPE_CHECKING:
    import tensorflow as tf


def expand(
    config: Any = presets.DEFAULT,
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
    return Expansion(open_plan(config, data_dir, manual_dir, overrides))


def open_plan(
    config: Any,
    data_dir: storage.PathLike | None = None,
    manual_dir: storage.PathLike | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> plan.Plan:
    """Returns the plan of anything that `expand` takes, or of an `Expansion`."""
    changes = dict(overrides or {})
    if isinstance(config, Expansion):
        if not changes:
            return config._plan
        config, data_dir = config.config, data_dir or config._plan.workspace.root
    if hasattr(config, "download_and_prepare"):
        config = config.info
    if hasattr(config, "as_proto"):
        data_dir = data_dir or _root_of(config.data_dir)
        config = _recipe_of_info(config) or config.metadata.config
    elif isinstance(config, os.PathLike) or _is_recipe_path(config):
        data_dir = data_dir or _root_of(config)
        config = read_recipe(config)
    elif isinstance(config, Mapping):
        config = Recipe.from_json(config, "the mapping")
    workspace = Workspace.at(data_dir, manual_dir)
    if not isinstance(config, Recipe):
        return plan.from_config(presets.resolve(config, changes), workspace)
    return plan.from_recipe(config, workspace, changes)


def read_recipe(path: storage.PathLike) -> Recipe:
    """Reads a recipe file, or the one in a build or export."""
    file = storage.absolute(path)
    file = file / "recipe.json" if file.is_dir() else file
    if not file.exists():
        raise Error(f"there is no recipe at {file}")
    try:
        document = json.loads(file.read_bytes())
    except (OSError, ValueError):
        raise Error(f"{file} is not a recipe. To expand a file, pass it as source=.") from None
    return Recipe.from_json(document, str(file))


def _is_recipe_path(config: object) -> bool:
    if not isinstance(config, str) or presets.is_name(config):
        return False
    return config.endswith(".json") or storage.absolute(config).exists()


def _root_of(path: storage.PathLike) -> storage.PathLike | None:
    """Returns the data directory around `<data directory>/movielens_fractal/<config>/<version>`."""
    family = storage.absolute(path).parent.parent
    return family.parent if family.name == "movielens_fractal" else None


def _recipe_of_info(info: Any) -> Recipe | None:
    """Returns the recipe of a built data set, or None for one of ours that is not built yet."""
    if info.name != "movielens_fractal":
        raise Error(f"expected a builder or info of movielens_fractal, got one of {info.name}")
    recipe = dict(info.metadata.items()).get("recipe")
    return None if recipe is None else Recipe.from_json(recipe, info.full_name)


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
    def reduced(self) -> NDArray[np.float64]:
        """The reduced matrix, [rows, cols]."""
        return plan.reduced_matrix(self.config, self.source, self._plan.workspace)

    @property
    def keep_rates(self) -> NDArray[np.float64]:
        """The share of the source that each block keeps, [rows, cols]."""
        return self._plan.recipe.steps / STEPS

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
        values = np.ones(len(rows.items), np.float32) if rows.ratings is None else rows.ratings
        return _csr(rows.indptr, rows.items, values, part.width)

    def users(self, start: int, stop: int, split: str = "train") -> scipy.sparse.csr_array:
        """Returns the rows of users `start` to `stop` - 1, [stop - start, num_items].

        A user's items are distinct and in a fixed order, which need not be ascending.
        """
        part = self._split(split)
        start = check_int("start", start, 0, self.num_users)
        stop = check_int("stop", stop, start, self.num_users)
        indptr = np.zeros(stop - start + 1, np.int64)
        room = part.expected(start, stop) * 9 // 8
        items, values = np.empty(room, part.dtype), np.empty(room, np.float32)
        for rows in _map(lambda span: part.rows(*span), list(part.chunks(start, stop))):
            first = rows.start - start
            at, end = indptr[first], indptr[first] + len(rows.items)
            if end > len(items):
                items, values = np.resize(items, 2 * end), np.resize(values, 2 * end)
            indptr[first : first + len(rows.indptr)] = at + rows.indptr
            items[at:end] = rows.items
            values[at:end] = 1 if rows.ratings is None else rows.ratings
        return _csr(indptr, items[: indptr[-1]], values[: indptr[-1]], self.num_items)

    def interactions(
        self, indices: ArrayLike, split: str = "train"
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the users and the items of the interactions with these numbers."""
        part = self._split(split)
        numbers = _checked_array("indices", indices, part.size)
        users, items = np.empty((2, numbers.size), part.dtype)

        def fill(piece: slice) -> None:
            users[piece], items[piece] = part.interactions(numbers.flat[piece])

        _in_pieces(fill, numbers.size)
        return users.reshape(numbers.shape), items.reshape(numbers.shape)

    def contains(
        self, user_ids: ArrayLike, item_ids: ArrayLike, split: str = "train"
    ) -> NDArray[np.bool_]:
        """Tells which users have which items. The two arrays are broadcast together."""
        part = self._split(split)
        users = _checked_array("user_ids", user_ids, self.num_users)
        items = _checked_array("item_ids", item_ids, self.num_items)
        try:
            users, items = np.broadcast_arrays(users, items)
        except ValueError:
            raise Error(f"user_ids has shape {users.shape} and item_ids {items.shape}") from None
        found = np.empty(users.size, bool)

        def fill(piece: slice) -> None:
            found[piece] = part.contains(users.flat[piece], items.flat[piece])

        _in_pieces(fill, users.size)
        return found.reshape(users.shape)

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
    ) -> "tf.data.Dataset":
        """Returns every interaction once, in batches {"user_id", "item_id", "weight"}.

        The order is that of `interactions`, or a global shuffle if there is a seed. The last
        batch is padded with weight 0. With `with_ratings` there is also a "rating".
        `xla` is as in `ncf.train_dataset`.
        """
        from movielens_fractal.streams import pairs

        return pairs.dataset(self._split(split), batch_size, shuffle_seed, xla)

    def _split(self, name: str) -> splits.Split:
        check_choice("split", name, SPLITS)
        return self._splits[name]


def _csr(
    indptr: np.ndarray, items: np.ndarray, values: np.ndarray, width: int
) -> scipy.sparse.csr_array:
    if len(items) < 2**31:
        indptr = indptr.astype(items.dtype)  # or SciPy would widen the items to match
    return scipy.sparse.csr_array((values, items, indptr), (len(indptr) - 1, width))


def _map(function: Callable[[Any], Any], tasks: list[Any]) -> Any:
    """Starts no threads for a small request, such as a data loader's for one user."""
    return parallel.ordered_map(function, tasks) if len(tasks) > 1 else map(function, tasks)


def _in_pieces(fill: Callable[[slice], None], size: int) -> None:
    pieces = [slice(*span) for span in parallel.spans(0, size, 1 << 16)]
    for _ in _map(fill, pieces):
        pass


def _checked_array(name: str, values: ArrayLike, bound: int) -> NDArray[np.int64]:
    array = np.asarray(values)
    if array.size:
        if array.dtype.kind not in "iu":
            raise Error(f"{name} must be integers, got {array.dtype}")
        for extreme in (array.min(), array.max()):
            check_int(name, extreme, 0, bound - 1)
    return array.astype(np.int64, copy=False)
