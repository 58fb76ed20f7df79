"""How many people to invent for a config, and how often natural growth then copies them."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from movielens_fractal.config import Config, growths
from movielens_fractal.config.outline import Outline, total
from movielens_fractal.errors import Error
from movielens_fractal.source.unseen_items import RareItems

MOST_EVENTS = 50_000_000


class Size(NamedTuple):
    users: int
    new_items: int  # besides the outline's
    copies: int


def is_chosen(config: Config) -> bool:
    """Tells whether a config's size decides how much is invented, and not only how that grows."""
    return isinstance(config.source, Outline) and growths.traits(config.growth).invents


def of(config: Config) -> Size:
    """Returns the size for a config whose source is an outline."""
    outline: Outline = config.source
    if not is_chosen(config):
        if outline.num_events > MOST_EVENTS:
            raise Error(
                f"the outline has {outline.num_events:,} events, and at most {MOST_EVENTS:,} are "
                "invented. Natural growth, as in '1x', makes up the rest with copies."
            )
        return Size(outline.num_users, 0, 1)
    wanted = _wanted_users(outline, config)
    most = max(MOST_EVENTS * outline.num_users // outline.num_events, 1)
    copies = -(-wanted // most)
    if copies > growths.MAX_BLOCKS:
        raise Error(f"this outline grows to at most {most * growths.MAX_BLOCKS:,} users")
    users = round(Fraction(wanted, copies))
    return Size(users, _new_items(outline, config, users, copies), copies)


def named_items(config: Config) -> int | None:
    """Returns the size of the catalogue that a config asks for, if it asks."""
    return config.num_items or (config.cols and config.cols * config.source.num_items)


def rare_items(outline: Outline) -> RareItems:
    return RareItems(*(min(count, outline.num_items) for count in outline.rare_items))


def _wanted_users(outline: Outline, config: Config) -> int:
    """Targets are for what the split leaves, so they allow for what it is likely to take."""
    counts, items, repeats = outline.users.T[:3]
    events = items + repeats if config.repeats else items
    held_out = 1 + config.with_validation if config.test_from is None else 0
    train = np.maximum(events - held_out, 0)
    if isinstance(config.test_from, float) and 0 < config.test_from < 1:
        train = train * config.test_from
    kept_users, train_events = (max(total(counts * x), 1) for x in (np.minimum(train, 1), train))
    if config.num_users:
        return max(round(Fraction(config.num_users * outline.num_users, kept_users)), 1)
    if config.rows:
        return config.rows * outline.num_users
    return max(round(Fraction(config.num_events * outline.num_users, train_events)), 1)


def _new_items(outline: Outline, config: Config, users: int, copies: int) -> int:
    times, named = Fraction(users, outline.num_users), named_items(config)
    estimate = rare_items(outline).unseen(max(times, Fraction(1)))
    if not named:
        return estimate
    count, most = named - outline.num_items, int(max(times - 1, Fraction(0)) * outline.num_pairs)
    if copies > 1:  # which bring the rest
        return max(min(count, estimate), 0)
    if times < 1:
        raise Error("with fewer users than the outline's, the items follow; leave num_items out")
    if not 0 <= count <= most:
        nearest = outline.num_items + min(max(count, 0), most)
        cause = "the outline alone has that many" if count < 0 else "more items need more users"
        raise Error(f"num_items={named:,} cannot be had. The nearest is {nearest:,}: {cause}.")
    return count
