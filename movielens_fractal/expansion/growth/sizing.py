"""From the sizes that a user wants to the nearest that can be had."""

import dataclasses
import logging
from collections.abc import Mapping
from typing import Any

from movielens_fractal.config import Config, growths
from movielens_fractal.config.sizes import TARGETS
from movielens_fractal.errors import Error
from movielens_fractal.expansion.listing.shape import Shape

_log = logging.getLogger(__name__)

MAX_INTERACTIONS = 2**43  # leaves room for seven negatives each in `randomness.MAX_RANGE`
TOLERANCE = 0.1  # by how much a size may miss its target without a word


def without_targets(config: Config, chosen: Mapping[str, Any]) -> Config:
    """Returns a config with the fields that were chosen in place of its targets."""
    return dataclasses.replace(config, **{**dict.fromkeys(TARGETS), **chosen})


def multiple(name: str, wanted: int, unit: int, most: int, limit: str = "that is the limit") -> int:
    """Returns how many times `unit` comes nearest to a target, if that is from 1 to `most`."""
    times = round(wanted / unit)
    if not 1 <= times <= most:
        bound = "the source alone has that many" if times < 1 else limit
        raise out_of_reach(name, wanted, unit * min(max(times, 1), most), bound)
    return times


def out_of_reach(name: str, wanted: int, nearest: int, cause: str) -> Error:
    """Returns the error for a target that cannot be met."""
    return Error(f"{name}={wanted:,} cannot be had. The nearest is {nearest:,}: {cause}.")


def warn_of_misses(asked: Config, shape: Shape, events: int, causes: Mapping[str, str]) -> None:
    """Warns of each size that is far from the target in a config."""
    sizes = {"num_users": shape.num_users, "num_items": shape.num_items, "num_events": events}
    for name, size in sizes.items():
        target = getattr(asked, name)
        if target and (miss := abs(size / target - 1)) > TOLERANCE:
            _log.warning(
                "%s=%s is missed by %.0f%%: the nearest is %s, as %s",
                name,
                f"{target:,}",
                100 * miss,
                f"{size:,}",
                causes[name],
            )


def to_change(earlier: Config, has_named_items: bool | None, changes: Mapping[str, Any]) -> Config:
    """Returns the config of an expansion, without a catalogue that the changes would outdate.

    Where nobody named the items, they were chosen to fit the rows, the source and the growth. If
    it is not known who chose them, they stay, with a warning.
    """
    is_resized = "source" in changes or changes.get("rows", earlier.rows) != earlier.rows
    if changes.get("growth", earlier.growth) != earlier.growth:
        is_resized |= growths.traits(changes["growth"]).default_cols is None
    if not earlier.num_items or changes.keys() & {"cols", *TARGETS}:
        return earlier
    if has_named_items is False and growths.traits(earlier.growth).estimates:
        return dataclasses.replace(earlier, num_items=None)  # it will say what it estimates
    if not is_resized:
        return earlier
    catalogue = f"the {earlier.num_items:,} items of the earlier {earlier.rows:,} rows"
    if has_named_items is None:
        _log.warning("kept %s; to have the catalogue chosen anew, pass num_items=None", catalogue)
    elif not has_named_items:
        _log.warning("the catalogue is chosen anew; to keep %s, pass them as num_items", catalogue)
        return dataclasses.replace(earlier, num_items=None)
    return earlier
