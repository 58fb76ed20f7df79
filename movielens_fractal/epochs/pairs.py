"""The rows of `Expansion.as_pairs`, apart from the arithmetic that makes them."""

from typing import NamedTuple

from movielens_fractal.epochs.schedule import Schedule, Shard
from movielens_fractal.errors import check_seed
from movielens_fractal.expansion.listing.split import Split
from movielens_fractal.foundations.randomness import Purpose, derive_key


class Pairs(NamedTuple):
    """An epoch has a row for each interaction.

    `key` names the permutation that shuffles the first epoch. That of a later one is the hash of
    its number under `key`.
    """

    split: Split
    schedule: Schedule
    key: int | None

    @classmethod
    def of(cls, split: Split, batch_size: int, seed: int | None, shard: Shard) -> "Pairs":
        schedule = Schedule(split.size, shard.checked("batch_size", batch_size), shard)
        key = None if seed is None else derive_key(check_seed("shuffle_seed", seed), Purpose.ORDER)
        return cls(split, schedule, key)
