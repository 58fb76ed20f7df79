"""The rows of `Expansion.as_pairs`, apart from the arithmetic that makes them."""

from typing import NamedTuple

from movielens_fractal.epochs.schedule import Schedule, Shard
from movielens_fractal.errors import check_seed
from movielens_fractal.expansion.listing.split import Split
from movielens_fractal.foundations.randomness import Purpose, derive_key


class Pairs(NamedTuple):
    """There is a row for each interaction."""

    split: Split
    schedule: Schedule
    key: int | None  # names the permutation that shuffles them

    @classmethod
    def of(cls, split: Split, batch_size: int, seed: int | None) -> "Pairs":
        schedule = Schedule(split.size, Shard().checked("batch_size", batch_size), Shard())
        key = None if seed is None else derive_key(check_seed("shuffle_seed", seed), Purpose.ORDER)
        return cls(split, schedule, key)
