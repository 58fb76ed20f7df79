"""`expand`, and the `Expansion` that it returns."""

import datetime
import functools
import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from movielens_fractal import profiling
from movielens_fractal.config import Config, growths
from movielens_fractal.errors import Error, check_int, in_seconds, no_column, printable
from movielens_fractal.expansion import opening, plan
from movielens_fractal.expansion.growth.grid import derived
from movielens_fractal.expansion.listing import arguments, ranges
from movielens_fractal.expansion.listing.rows import Rows
from movielens_fractal.expansion.listing.split import ALL
from movielens_fractal.foundations import caveats, storage
from movielens_fractal.foundations.arrays import Arrays, Bools, Float32s, Float64s, Int64s
from movielens_fractal.foundations.schema import RATING, TIMESTAMP
from movielens_fractal.source.matrix import Source

if TYPE_CHECKING:
    import pyarrow as pa
    import tensorflow as tf

_log = logging.getLogger(__name__)


class NotAGridError(Error, AttributeError):
    """Tools that list an object's attributes pass over an `AttributeError`."""


class _Histories(NamedTuple):
    indptr: Int64s
    item_ids: np.ndarray
    timestamps: Int64s
    ratings: Float32s | None  # with `with_ratings`


class Histories(_Histories):
    """User k's events are at `indptr[k]` to `indptr[k + 1]` - 1 of the others, oldest first.

    It unpacks to four arrays. `columns` has all that the events carry, by name.
    """

    columns: Arrays


def expand(
    config: "Data | None" = None,
    *,
    data_dir: storage.PathLike | None = None,
    manual_dir: storage.PathLike | None = None,
    **overrides: Any,
) -> "Expansion":
    """Opens an expansion. Only its source is prepared; no interaction is generated or stored.

    Args:
        config: A config name, a factor such as "100x", a shape such as "8x16", or a `Config`; by
            default "16x32". To reopen earlier data: its recipe, the path of that or of its folder,
            or its TFDS builder or info.
        data_dir: TFDS's data directory, which holds the cache. The default is `TFDS_DATA_DIR`,
            or else `~/tensorflow_datasets`.
        manual_dir: Where to look for a MovieLens archive before downloading it. The default is
            `downloads/manual` in the data directory.
        **overrides: Fields of `Config` to change. With a recipe, only where the source now is
            and how to read it.

    >>> mf.expand("demo", rows=8).num_users
    8000
    """
    if isinstance(config, Expansion):
        if not overrides:
            return config
        return Expansion(opening.changed(config._plan, data_dir, manual_dir, overrides))
    return Expansion(opening.open_plan(config, data_dir, manual_dir, overrides))


def plan_of(data: "Data") -> plan.Plan:
    """Returns the plan of whatever a batch maker was given as its data."""
    if data is None:  # to `expand` that means the default, which is a download
        raise Error("data must be an expansion, or what expand takes, such as 'demo'; got None")
    return expand(data)._plan


class Expansion:
    """A data set that is computed on demand, from its source and its recipe. See `expand`.

    Block (i, j) holds users i * P to (i + 1) * P - 1 and items j * Q to (j + 1) * Q - 1, where
    the source is P by Q. Matrices hold ones, or ratings if the config has `with_ratings`. In the
    examples, `mf` is this package and `data` is `mf.expand("demo_sequences")`.
    """

    def __init__(self, opened: plan.Plan) -> None:
        self._plan = opened
        self._shape = opened.shape

    def __repr__(self) -> str:
        return (
            f"<Expansion: {self.num_users:,} users, {self.num_items:,} items, "
            f"{self.num_interactions():,} train interactions>"
        )

    @property
    def config(self) -> Config:
        """The config, with every override applied."""
        return self._plan.config

    @functools.cached_property
    def source(self) -> Source:
        """The matrix that is expanded, with its original ids.

        With repeats, each access to one of its matrices makes a copy, which SciPy may change.
        """
        return self._plan.source.for_scipy()

    @property
    def recipe(self) -> dict[str, Any]:
        """A JSON value from which `expand` rebuilds this data, on any machine, with no SVD."""
        return self._plan.recipe.to_json()

    @functools.cached_property
    def reduced(self) -> Float64s:
        """The reduced matrix, [rows, cols]."""
        self._keep_rates_for("reduced")
        return derived.reduced_matrix(self.config, self._plan.source, self._plan.workspace)

    @property
    def keep_rates(self) -> Float64s:
        """The share of the source that each block keeps, [rows, cols]."""
        return self._keep_rates_for("keep_rates")

    @property
    def num_users(self) -> int:
        return self._shape.num_users

    @property
    def num_items(self) -> int:
        return self._shape.num_items

    def num_interactions(self, split: str = "train") -> int:
        """Returns the exact size of a split.

        >>> data.num_interactions("test") < data.num_interactions()
        True
        """
        return self._plan.split(split).size

    def block(self, i: int, j: int, split: str = "train") -> scipy.sparse.csr_array:
        """Returns block (i, j), [P, Q].

        >>> data.block(0, 1).shape
        (1000, 1500)
        """
        part, shape = self._plan.split(split), self._shape
        i, j = check_int("i", i, 0, shape.m - 1), check_int("j", j, 0, shape.n - 1)
        rows = part.block(i, j, (RATING,) if RATING in part.schema else ())
        rows = rows.distinct() if self.config.repeats else rows
        return rows.as_matrix(shape.width)

    def users(self, start: int, stop: int, split: str = "train") -> scipy.sparse.csr_array:
        """Returns the rows of users `start` to `stop` - 1, [stop - start, num_items].

        A user's items are distinct and in a fixed order, which need not be ascending. With
        repeats, a rating is that of the pair's latest event.

        >>> data.users(10, 20).shape
        (10, 12000)
        """
        part = self._plan.pairs(self._plan.split(split))
        return ranges.matrix(part, *arguments.user_range(self._shape, start, stop))

    def histories(self, start: int, stop: int, split: str = "train") -> Histories:
        """Returns the events of users `start` to `stop` - 1 in time order.

        >>> indptr, item_ids, timestamps, ratings = data.histories(10, 20)
        """
        part = self._plan.split(split)
        self._plan.check_timed("histories")
        return self._histories(
            ranges.records(part, *arguments.user_range(self._shape, start, stop))
        )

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

        >>> latest = data.histories_of([7, 3], before=1_001_000_000, length=5)
        """
        part, users = (
            self._plan.split(split),
            arguments.integers("user_ids", user_ids, self.num_users),
        )
        self._plan.check_timed("histories_of")
        times = arguments.time_of_each(users, before)
        limit = ALL if length is None else check_int("length", length, 1, ALL)
        return self._histories(ranges.histories(part, users, limit, times))

    def table(self, start: int, stop: int, split: str = "train") -> "pa.Table":
        """Returns a row for each event of users `start` to `stop` - 1, with all that it carries.

        >>> data.table(0, 100).column_names
        ['user_id', 'item_id', 'timestamp']
        """
        import pyarrow as pa

        from movielens_fractal.output import arrow

        return pa.table(
            arrow.events(
                ranges.records(
                    self._plan.split(split), *arguments.user_range(self._shape, start, stop)
                )
            )
        )

    def item_features(self, item_ids: ArrayLike) -> "pa.Table":
        """Returns the row of `item_table` for each item, with nulls where it has none.

        >>> mf.expand("demo_listens").item_features([5, 9]).column_names
        ['item_id', 'artist_id', 'album_id']
        """
        from movielens_fractal.output import arrow

        return arrow.table_of(
            self._plan, "item", arguments.integers("item_ids", item_ids, self.num_items)
        )

    def user_features(self, user_ids: ArrayLike) -> "pa.Table":
        """Returns the row of `user_table` for each user, with nulls where it has none.

        >>> shop = mf.expand("4x", source="events.csv", user_table="users.csv")
        >>> shop.user_features([5, 9]).column_names
        ['user_id', 'country', 'age']
        """
        from movielens_fractal.output import arrow

        return arrow.table_of(
            self._plan, "user", arguments.integers("user_ids", user_ids, self.num_users)
        )

    def vocabulary(self, name: str) -> list[str | None]:
        """Returns the text behind each code of a column. Code 0 is for a gap, and for padding.

        >>> mf.expand("demo_listens").vocabulary("event_type")[:4]
        [None, 'dislike', 'like', 'listen']
        """
        texts = {name: x for name, x in self._plan.attributes.items() if x.words}
        if name not in texts:
            raise no_column("the text of this expansion", name, texts)
        return list(texts[name].words)

    def movies(self) -> "pa.Table":
        """Returns the "item_id", "title" and "genres" of each column of a MovieLens source.

        `origins` gives the row of an item. With the paper's shuffle, that depends on the user.

        >>> mf.expand("2x2", source="ratings.csv").movies().column_names
        ['item_id', 'title', 'genres']
        """
        from movielens_fractal.source import movies

        return movies.table(self.config.source, self.source.item_ids, self._plan.workspace.folders)

    def user_counts(self, split: str = "train") -> Int64s:
        """Returns how many interactions each user has, [num_users].

        >>> heaviest = data.user_counts().argmax()
        """
        return ranges.user_counts(self._plan.split(split))

    def item_counts(self, split: str = "train") -> Int64s:
        """Returns how many interactions each item has, [num_items].

        >>> bestseller = data.item_counts().argmax()
        """
        return self._plan.split(split).item_counts()

    def interactions(
        self, indices: ArrayLike, split: str = "train"
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the users and the items of the interactions with these numbers.

        >>> users, items = data.interactions([0, 5, 99])
        """
        part = self._plan.split(split)
        numbers = arguments.integers("indices", indices, part.size)
        part.interactions(numbers.flat[:0])  # makes its index once, before the threads need it
        users, items = ranges.in_pieces(
            lambda x: part.interactions(x)[:2], [numbers], [part.shape.dtype] * 2
        )
        return users, items

    def contains(self, user_ids: ArrayLike, item_ids: ArrayLike, split: str = "train") -> Bools:
        """Tells which users have which items. The two arrays are broadcast together.

        >>> data.contains(*data.interactions([0, 5])).tolist()
        [True, True]
        """
        part = self._plan.split(split)
        arguments.check_unambiguous(user_ids, item_ids, only_if_as_many=True)
        pairs = arguments.pairs(self._shape, user_ids, item_ids)
        return ranges.in_pieces(lambda *piece: [part.contains(*piece)], pairs, [bool])[0]

    def origins(self, user_ids: ArrayLike, item_ids: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Returns the row and the column of the source that each pair is a copy of.

        The two arrays are broadcast together. A pair need not be an interaction: the column
        depends on the item and the user's block row alone, or without dropout, on the item.

        >>> rows, columns = data.origins(*data.interactions([0, 5]))
        """
        arguments.check_unambiguous(user_ids, item_ids, only_if_as_many=False)
        pairs = arguments.pairs(self._shape, user_ids, item_ids)
        rows, columns = ranges.in_pieces(self._plan.split("train").origins, pairs, [np.int32] * 2)
        return rows, columns

    def profile(
        self,
        batch_size: int = 65536,
        period: float | datetime.timedelta | np.timedelta64 | None = None,
        cache_rows: Sequence[int | str] | None = None,
        shards: int = 64,
        *,
        length: int | None = None,
        features: Sequence[str] | None = None,
    ) -> dict[str, dict[str, Any]]:
        """Measures the stream of train events from a sample, for the "expansion" and its "source".

        The "tables" of each describe every embedding table as event batches use it: its "rows",
        the "lookups" of a sample by feature, the "distinct" ids of a batch, the "hottest" id's
        share, the fullest shard over the mean by modulo ("shard_skew") and by range
        ("range_skew"), the "cache_hits" among a batch's distinct ids, and the "events" seen. A hit
        rate is None if the sample cannot fill the cache.

        The other keys count one lookup an event: "distinct_users" and "distinct_items", as shares
        of a batch; "hottest_item"; "shard_skew"; "lru", the hit rates; and "events".

        Args:
            batch_size: Events in a batch.
            period: As in `sequences.event_batches`; None for one global shuffle.
            cache_rows: The sizes of the caches. The default is 0.1%, 1% and 10% of a table's rows.
            shards: Into how many parts a table is cut.
            length: As in `sequences.event_batches`; None for no histories.
            features: As in `sequences.event_batches`.

        >>> data.profile(1024, length=20)["expansion"]["tables"]["item_id"]["lookups"]["item_id"]
        1.0
        """
        period = in_seconds("period", period)
        return profiling.describe(
            self._plan, batch_size, period, cache_rows, shards, length, features
        )

    def outline(self) -> dict[str, Any]:
        """Returns a few kilobytes of totals about all splits of the source, as a JSON value.

        As a `source`, that gives a log of invented people. It hides each person by aggregation,
        and is not differentially private: volumes and the sizes of bestsellers show.

        >>> mf.expand("3x", source=data.outline()).num_users > 2900
        True
        """
        outline, left_out = self._plan.outline()
        for note in left_out:
            _log.warning("the outline leaves out %s", printable(note))
        return outline.to_json()

    def as_dataset(self, split: str = "train") -> "tf.data.Dataset":
        """Returns the records of `tfds.load`, one for each user in id order, with no storage.

        >>> sorted(data.as_dataset("test").element_spec)
        ['item_ids', 'timestamps', 'user_id']
        """
        from movielens_fractal.streams import records

        return records.generated(self._plan.split(split))

    def as_pairs(
        self,
        split: str = "train",
        batch_size: int = 65536,
        shuffle_seed: int | None = None,
        epochs: int | None = 1,
        input_context: "tf.distribute.InputContext | None" = None,
        *,
        xla: bool | None = None,
        local: bool | None = None,
    ) -> "tf.data.Dataset":
        """Returns every interaction once an epoch, in batches {"user_id", "item_id", "weight"}.

        The order is that of `interactions`, or with a seed, a new global shuffle in each epoch. An
        epoch's last batch is padded with weight 0. With `with_ratings` there is also a "rating",
        and with `with_timestamps` a "timestamp". The other arguments are as in `ncf.train_dataset`.

        >>> pairs = data.as_pairs("train", 1024, shuffle_seed=0, local=True)
        """
        from movielens_fractal.streams import pairs

        return pairs.dataset(
            self._plan, split, batch_size, shuffle_seed, epochs, input_context, xla, local
        )

    def _keep_rates_for(self, name: str) -> Float64s:
        """Returns the keep rates, or raises that the attribute `name` needs a grid."""
        rates = self._plan.growth.keep_rates
        if rates is None:
            growth = growths.traits(self.config.growth).noun
            raise NotAGridError(f"{name} belongs to a grid of blocks, and {growth} has none")
        return rates

    def _histories(self, rows: Rows) -> Histories:
        caveats.of_jax(self._plan.past_int32, ("ids", "timestamps"))
        times, ratings = rows.carried[TIMESTAMP], rows.carried.get(RATING)
        histories = Histories(rows.indptr, rows.items, times, ratings)
        histories.columns = {x.name: values for x, values in rows.carried.items()}
        return histories

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the recipe and the source, and nothing that is made of them."""
        return _unpickled, (self._plan.recipe.dumps(), self._plan.workspace, self._plan.source)


def _unpickled(*portable: Any) -> Expansion:
    return Expansion(opening.reopened(*portable))


Data = Expansion | opening.Openable
