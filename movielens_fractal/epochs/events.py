"""The order of a split's events in an epoch: one global shuffle, or period by period."""

from fractions import Fraction

from movielens_fractal.errors import Error, check_real
from movielens_fractal.expansion.listing.split import Order, Split
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import randomness


def order(plan: Plan, split: Split, period: float | None) -> Order:
    if period is None:
        return lambda key, start, stop: randomness.permuted_range(key, split.size, start, stop)
    ticks = Fraction(str(check_real("period", period, 1e-9, 2**62))) * plan.ticks_per_second
    if ticks.denominator != 1 or ticks > 2**62:
        raise Error(
            "period must be a whole number of the timestamps' unit, which is "
            f"{float(1 / plan.ticks_per_second):g} seconds, and at most 2**62 of it; got {period}"
        )
    return split.by_period(int(ticks))


def key_of(seed: int) -> int:
    """Returns the key under which the hash of an epoch's number is that epoch's key."""
    return randomness.derive_key(seed, randomness.Purpose.EVENTS)
