"""The rows of NCF's training and evaluation, apart from the arithmetic that makes them."""

from typing import NamedTuple

import numpy as np

from movielens_fractal.epochs.schedule import Schedule, Shard
from movielens_fractal.errors import Error, check_choice, check_int, check_product, check_seed
from movielens_fractal.expansion.context import Context
from movielens_fractal.expansion.plan import Plan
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
    """There is a row for each user with a held-out item: `width` - 1 negatives, and a positive.

    Only the first user of each element is stored. A back end lists the held-out items from there
    to the next, so memory does not grow with 280 million users.
    """

    known: Context  # no negative is in these splits, or in `held`
    held: Split
    schedule: Schedule
    width: int
    seed: int  # picks the positives
    key: int  # with a user and a place in their row, gives its draws
    starts: Int64s  # ends with one past the last user

    @classmethod
    def of(
        cls,
        plan: Plan,
        split: str,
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
        known, held = plan.held_out(split)
        held.check_filled(split)
        check_negatives_exist(plan.through(split))
        starts, count = _first_users(held, size)
        schedule = Schedule(count, users_per_batch, shard)
        return cls(known, held, schedule, width, seed, derive_key(seed, Purpose.EVALUATION), starts)


def _first_users(held: Split, size: int) -> tuple[np.ndarray, int]:
    """Returns every `size`-th user with an item, then the end; and how many there are."""
    starts, count, end = [], 0, 0
    with progress.waiting("Finding the users who have a held-out item"):
        for i, occupied in enumerate(parallel.ordered_map(held.occupied, range(held.m))):
            if len(users := i * held.height + np.flatnonzero(occupied)):
                starts.append(users[-count % size :: size].copy())
                count, end = count + len(users), users[-1] + 1
    return np.concatenate([*starts, [end]]), count


def check_negatives_exist(taken: Context) -> None:
    """Only a source with a user who has every item can give one, so this is seldom any work."""
    train = taken.train
    if np.sum([np.diff(split.layout.indptr) for split in taken.splits], axis=0).max() < train.width:
        return
    for span in train.chunks(0, train.num_users):
        rows = taken.rows(*span)
        if len(full := rows.users[rows.sizes == train.num_items]):
            raise Error(
                f"user {full[0]} has every item, so no negative exists; use more block columns"
            )
