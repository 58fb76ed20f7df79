"""The rows of NCF's training and evaluation, apart from the arithmetic that makes them."""

from typing import NamedTuple

import numpy as np

from movielens_fractal.epochs.schedule import Schedule, Shard
from movielens_fractal.errors import Error, check_choice, check_int, check_product, check_seed
from movielens_fractal.expansion.split import Split
from movielens_fractal.foundations import parallel, progress
from movielens_fractal.foundations.arrays import Int64s
from movielens_fractal.foundations.randomness import MAX_RANGE, Purpose, derive_key

NEGATIVES = ("uniform", "popular")
# A user may have every item that anybody has. After this many popular draws, they are uniform.
POPULAR_ATTEMPTS = 256


class Training(NamedTuple):
    """An epoch has `copies` rows for each interaction t.

    Row t * copies is the interaction, and the next ones are negatives of its user. The epoch's
    key is the hash of its number under `key`. It names the permutation that puts the rows in
    order, and with a row's position it gives that row's draws.
    """

    split: Split
    schedule: Schedule
    copies: int
    key: int
    popular: bool

    @classmethod
    def of(
        cls,
        train: Split,
        batch_size: int,
        num_negatives: int,
        seed: int,
        negatives: str,
        shard: Shard,
    ) -> "Training":
        check_choice("negatives", negatives, NEGATIVES)
        train.check_filled("train")
        copies = 1 + check_int("num_negatives", num_negatives, 0)
        check_product(MAX_RANGE, {"train interactions": train.size, "(1 + num_negatives)": copies})
        schedule = Schedule(train.size * copies, shard.checked("batch_size", batch_size), shard)
        key = derive_key(check_seed("seed", seed), Purpose.ORDER)
        return cls(train, schedule, copies, key, negatives == "popular")


class Evaluation(NamedTuple):
    """There is a row for each user with a test item: `width` - 1 negatives, and then a positive.

    Only the first user of each element is stored. A back end lists the test items from there to
    the next, so memory does not grow with 280 million users.
    """

    train: Split
    test: Split
    schedule: Schedule
    width: int
    seed: int  # picks the positives
    key: int  # with a user and a place in their row, gives its draws
    starts: Int64s  # ends with one past the last user

    @classmethod
    def of(
        cls,
        train: Split,
        test: Split,
        users_per_batch: int,
        num_negatives: int,
        seed: int,
        shard: Shard,
    ) -> "Evaluation":
        users_per_batch = shard.checked("users_per_batch", users_per_batch)
        size = users_per_batch // shard.parts
        width = 1 + check_int("num_negatives", num_negatives, 1)
        shard.check_width("users_per_batch", users_per_batch, "(1 + num_negatives)", width)
        seed = check_seed("seed", seed)
        test.check_filled("test")
        _check_negatives_exist(train, test)
        starts, count = _first_users(test, size)
        schedule = Schedule(count, users_per_batch, shard)
        return cls(train, test, schedule, width, seed, derive_key(seed, Purpose.EVALUATION), starts)


def _first_users(test: Split, size: int) -> tuple[np.ndarray, int]:
    """Returns every `size`-th user with a test item, then the end; and how many there are."""
    starts, count, end = [], 0, 0
    with progress.waiting("Finding the users who have a test item"):
        for i, occupied in enumerate(parallel.ordered_map(test.occupied, range(test.m))):
            if len(users := i * test.height + np.flatnonzero(occupied)):
                starts.append(users[-count % size :: size].copy())
                count, end = count + len(users), users[-1] + 1
    return np.concatenate([*starts, [end]]), count


def _check_negatives_exist(train: Split, test: Split) -> None:
    """Only a source with a user who has every item can give one, so this is seldom any work."""
    if (np.diff(train.layout.indptr) + np.diff(test.layout.indptr)).max() < train.width:
        return
    for span in train.chunks(0, train.num_users):
        held_out = test.rows(*span)
        full = train.rows(*span).sizes + held_out.sizes == train.num_items
        if full.any():
            user = held_out.users[full][0]
            raise Error(
                f"user {user} has every item, so no negative exists; use more block columns"
            )
