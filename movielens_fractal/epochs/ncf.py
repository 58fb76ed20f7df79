"""The rows of NCF's training and evaluation, apart from the arithmetic that makes them."""

from typing import NamedTuple

import numpy as np

from movielens_fractal.epochs.schedule import Schedule, Shard
from movielens_fractal.errors import Error, check_choice, check_int, check_product, check_seed
from movielens_fractal.expansion.kernels.negatives import KINDS
from movielens_fractal.expansion.listing import chunking
from movielens_fractal.expansion.listing.roster import Roster
from movielens_fractal.expansion.listing.split import Split
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations.arrays import Int64s
from movielens_fractal.foundations.randomness import MAX_RANGE, Purpose, derive_key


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
        plan: Plan,
        batch_size: int,
        num_negatives: int,
        seed: int,
        negatives: str,
        shard: Shard,
    ) -> "Training":
        check_choice("negatives", negatives, KINDS)
        train = plan.nonempty_split("train")
        copies = 1 + check_int("num_negatives", num_negatives, 0)
        if num_negatives:
            check_negatives_exist(plan, "train")
        check_product(MAX_RANGE, {"train interactions": train.size, "(1 + num_negatives)": copies})
        schedule = Schedule(train.size * copies, shard.checked("batch_size", batch_size), shard)
        key = derive_key(check_seed("seed", seed), Purpose.ORDER)
        return cls(train, schedule, copies, key, negatives == "popular")


class Evaluation(NamedTuple):
    """There is a row for each user with a held-out item: `width` - 1 negatives, and a positive."""

    train: Split
    held: Split
    barred: list[Split]  # a user has a negative in none of these, the last of which is `held`
    schedule: Schedule
    width: int
    seed: int  # picks the positives
    key: int  # with a user and a place in their row, gives its draws
    roster: Roster  # of `held`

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
        width = 1 + check_int("num_negatives", num_negatives, 1)
        shard.check_width("users_per_batch", users_per_batch, "(1 + num_negatives)", width)
        seed = check_seed("seed", seed)
        plan.held_out(split)
        plan = plan.without_overlap(split)
        held = plan.nonempty_split(split)
        roster = held.roster()
        check_negatives_exist(plan, split)
        schedule = Schedule(roster.size, users_per_batch, shard)
        barred = [plan.splits[name] for name in plan.barred(split)]
        key = derive_key(seed, Purpose.EVALUATION)
        return cls(plan.splits["train"], held, barred, schedule, width, seed, key, roster)

    def user_ranges(self) -> Int64s:
        """Returns a start and a stop for each of this host's elements, which hold its users."""
        schedule, last = self.schedule, self.roster.size - 1
        firsts = schedule.locate(np.arange(schedule.steps * schedule.parts_per_host))[1]
        starts = self.roster.users(np.minimum(firsts, last))
        stops = self.roster.users(np.minimum(firsts + schedule.size - 1, last)) + 1
        return np.column_stack([np.where(firsts > last, stops, starts), stops])


def checked_kind(negatives: str) -> str:
    """For rows that set one positive beside its negatives."""
    check_choice("negatives", negatives, ("uniform", "same_column"))
    return negatives


def check_negatives_exist(plan: Plan, split: str) -> None:
    """Raises if a user has every item. It takes such a source user, so this is seldom any work."""
    barred = plan.barred(split)
    taken = plan.pairs(plan.merged(barred))
    matrices = [plan.source.splits[name] for name in barred]
    shape, events = taken.shape, np.sum([np.diff(x.indptr) for x in matrices], axis=0)
    if events.max() < shape.width:
        return
    if not plan.growth.mixes_histories and shape.num_items > shape.width:
        return
    if np.diff(plan.source.pairs(barred).indptr).max() < shape.width:
        return
    for span in chunking.chunks(taken, 0, taken.shape.num_users):
        rows = taken.rows(*span)
        full = rows.users[rows.sizes == taken.shape.num_items]
        if len(full):
            raise Error(f"user {full[0]} has every item, so no negative exists; raise cols")
