"""From the sizes that a user wants to the nearest that can be had."""

import dataclasses
import logging
import math
from collections.abc import Mapping
from typing import Any

from movielens_fractal.config import MAX_KEEP_RATE, MIN_KEEP_RATE, Config
from movielens_fractal.config.sizes import MAX_BLOCKS, MAX_RANK, TARGETS
from movielens_fractal.errors import Error
from movielens_fractal.expansion.method import variants
from movielens_fractal.expansion.shape import Shape
from movielens_fractal.source.matrix import Source

_log = logging.getLogger(__name__)

MAX_INTERACTIONS = 2**43  # leaves room for seven negatives each in `randomness.MAX_RANGE`
_TOLERANCE = 0.1  # by how much a size may miss its target without a word


def resolved(config: Config, source: Source) -> Config:
    """Returns a config with a shape in place of its targets."""
    fields = (_long_tail if config.growth == "long_tail" else _grid)(config, source)
    met: dict[str, Any] = dict.fromkeys(TARGETS)
    return dataclasses.replace(config, **met | fields)


def _times(name: str, wanted: int, unit: int, most: int, limit: str = "that is the limit") -> int:
    """Returns how many times the source's size comes nearest."""
    times = round(wanted / unit)
    if not 1 <= times <= most:
        bound = "the source alone has that many" if times < 1 else limit
        raise _out_of_reach(name, wanted, unit * min(max(times, 1), most), bound)
    return times


def _out_of_reach(name: str, wanted: int, nearest: int, cause: str) -> Error:
    return Error(f"{name}={wanted:,} cannot be had. The nearest is {nearest:,}: {cause}.")


def _long_tail(config: Config, source: Source) -> dict[str, Any]:
    (height, width), entries, rows = source.train.shape, source.train.nnz, config.rows
    most = min(MAX_BLOCKS, MAX_INTERACTIONS // sum(x.nnz for x in source.splits.values()))
    if config.num_users:
        rows = _times("num_users", config.num_users, height, most)
    if rows is None:
        rows = _times("num_events", config.num_events, entries, most)
    elif config.num_events and abs(rows * entries / config.num_events - 1) > _TOLERANCE:
        cause = f"each of {rows * height:,} users has a real history. Name the users or the events"
        raise _out_of_reach("num_events", config.num_events, rows * entries, cause)
    limit = variants.most_items(variants.degrees(source.train), rows)
    by_default = min(round(math.sqrt(rows) * width), limit)
    items = config.num_items or (config.cols or 0) * width or by_default
    if items < width:
        raise _out_of_reach("num_items", items, width, "the source alone has that many")
    if items > limit:
        cause = "that is the limit" if limit == variants.MAX_ITEMS else "more items need more users"
        if config.cols:
            raise _out_of_reach("cols", config.cols, limit // width, cause)
        raise _out_of_reach("num_items", items, limit, cause)
    return {"rows": rows, "num_items": None if config.cols else items}


def _grid(config: Config, source: Source) -> dict[str, Any]:
    (height, width), rows, cols = source.train.shape, config.rows, config.cols
    rank = min(MAX_RANK, height, width)

    def side(name: str, unit: int, other: int, what: str) -> int:
        most = min(MAX_BLOCKS // other, rank if other > rank else MAX_BLOCKS)
        limit = (
            f"with {what}, as a grid has at most {MAX_BLOCKS:,} blocks, and {rank:,} on its "
            "shorter side. growth='long_tail' has no such limit"
        )
        return _times(name, getattr(config, name), unit, most, limit)

    if config.num_users:
        rows = side("num_users", height, cols or 1, f"{(cols or 1) * width:,} items")
    if rows and config.num_items:
        cols = side("num_items", width, rows, f"{rows * height:,} users")
    if rows is None or cols is None or not any(getattr(config, x) for x in TARGETS):
        return {}
    rates = _rates(config, rows * cols, source.train.nnz) if config.num_events else {}
    return {"rows": rows, "cols": cols, **rates}


def _rates(config: Config, blocks: int, entries: int) -> dict[str, float]:
    """The keep rate falls to its floor, and past that, blocks are left empty."""
    wanted, whole = config.num_events, blocks * config.block_rate * entries
    least, most = MIN_KEEP_RATE * entries, min(MAX_KEEP_RATE * whole, MAX_INTERACTIONS / 2)
    if not least <= wanted <= most:
        cause = "one block has that many" if wanted < least else "more need more users or items"
        nearest = math.ceil(least) if wanted < least else math.floor(most)
        raise _out_of_reach("num_events", wanted, nearest, cause)
    if wanted >= MIN_KEEP_RATE * whole:
        return {"mean_keep_rate": min(round(wanted / whole, 6), MAX_KEEP_RATE)}
    return {"mean_keep_rate": MIN_KEEP_RATE, "block_rate": round(wanted / least) / blocks}


def choice(config: Config, source: Source, events: int) -> str:
    """Says what a resolved config comes to."""
    (height, width), chosen = source.train.shape, f"rows={config.rows}"
    if config.growth != "long_tail":
        chosen += f", cols={config.cols}, mean_keep_rate={config.mean_keep_rate}"
        chosen += f", block_rate={config.block_rate:.4g}" * (config.block_rate < 1)
    users, items = config.rows * height, config.num_items or config.cols * width
    return f"chose {chosen}: {users:,} users, {items:,} items and {events:,} train interactions"


def warn_of_misses(asked: Config, shape: Shape, events: int) -> None:
    """Warns of each size that is far from the target in a config."""
    sizes = {
        "num_users": (shape.num_users, f"users come in multiples of the source's {shape.height:,}"),
        "num_items": (shape.num_items, f"items come in multiples of the source's {shape.width:,}"),
        "num_events": (events, "events come in whole histories or blocks"),
    }
    for name, (size, cause) in sizes.items():
        target = getattr(asked, name)
        if target and (miss := abs(size / target - 1)) > _TOLERANCE:
            _log.warning(
                "%s=%s is missed by %.0f%%: the nearest is %s, as %s",
                name,
                f"{target:,}",
                100 * miss,
                f"{size:,}",
                cause,
            )


def to_change(earlier: Config, has_named_items: bool | None, changes: Mapping[str, Any]) -> Config:
    """Returns the config of an expansion, without a catalogue that the changes would outdate.

    Where nobody named the items, they were chosen to fit the rows and the source. If it is not
    known who chose them, they stay, with a warning.
    """
    is_resized = "source" in changes or changes.get("rows", earlier.rows) != earlier.rows
    if not is_resized or not earlier.num_items or changes.keys() & {"cols", *TARGETS}:
        return earlier
    catalogue = f"the {earlier.num_items:,} items of the earlier {earlier.rows:,} rows"
    if has_named_items is None:
        _log.warning("kept %s; to have the catalogue chosen anew, pass num_items=None", catalogue)
    elif not has_named_items:
        _log.warning("the catalogue is chosen anew; to keep %s, pass them as num_items", catalogue)
        return dataclasses.replace(earlier, num_items=None)
    return earlier
