"""The ways to grow, as a config knows them: the fields, defaults, limits and description of each.

This table and `expansion/growth/__init__.py` are the only places that tell them apart by name.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from movielens_fractal.errors import Error, check_choice, check_int

MAX_BLOCKS = 2**22  # of a grid, whose rates are a dense matrix; and copies, which have a delay each
MAX_RANK = 1024  # singular triplets of the source, min(rows, cols)

_NO_SUCH_LIMIT = "growth='natural' has no such limit, and a larger source needs fewer blocks."


class Traits(NamedTuple):
    """All that is known of a way to grow before there is a source."""

    since: int  # the first recipe format that has it
    noun: str  # what a sentence calls it
    title: str  # stands before "expansion", and may name fields in braces
    method: str  # ends the sentence "It is grown from the source ..."
    fields: tuple[str, ...]  # the fields of `Config` that mean something to it, and not to all
    short_name: str | None  # the form of a name that gives its size, with fields in braces
    default_config: str | None  # the named config from which to start, if the user names none
    default_cols: int | None  # None if the items follow from the users and the source
    users_decide_events: bool  # whether `num_events` can set nothing but the rows
    check: Callable[[Mapping[str, Any]], None]  # raises if a config's fields break a limit
    estimates: bool = False  # whether its catalogue rests on how the source is read and split
    invents: bool = False  # whether an outline gives it more people, and not only its own number


def check_blocks(rows: int, cols: int, remedy: str = "") -> None:
    """Raises if a grid has more blocks than the limit."""
    if rows * cols > MAX_BLOCKS:
        limit = f"an expansion has at most {MAX_BLOCKS:,} blocks"
        raise Error(f"{limit}, got {rows:,} by {cols:,}. {remedy}".strip())


def _check_grid(fields: Mapping[str, Any]) -> None:
    rows, cols = fields["rows"], fields["cols"]
    if rows and cols:
        check_blocks(rows, cols, _NO_SUCH_LIMIT)
        if fields["reduced"] is None and min(rows, cols) > MAX_RANK:
            limit = f"the smaller of rows and cols must be at most {MAX_RANK:,}"
            raise Error(f"{limit}, got {rows}x{cols}. {_NO_SUCH_LIMIT}")
    if fields["user_table"] is not None:
        raise Error("user_table needs growth='natural': on a grid, a user is several people")
    if fields["keep"] == "interactions" and (fields["repeats"] or fields["item_table"] is not None):
        raise Error(
            f"{'repeats' if fields['repeats'] else 'item_table'} needs growth='natural' or "
            "keep='histories': the paper's dropout takes each pair once, and renames the items"
        )


def _check_copies(fields: Mapping[str, Any]) -> None:
    check_int("rows", fields["rows"] or 1, 1, MAX_BLOCKS)


GROWTHS = {
    "fractal": Traits(
        since=1,
        noun="a grid",
        title="{rows}x{cols}",
        method="by the randomized Kronecker product of Belletti et al. (2019)",
        fields=("keep", "shuffle", "mean_keep_rate", "block_rate", "reduced"),
        short_name="{rows}x{cols}",
        default_config="16x32",
        default_cols=32,
        users_decide_events=False,
        check=_check_grid,
    ),
    "long_tail": Traits(
        since=4,
        noun="the long tail",
        title="Long-tail",
        method="by copying its users and multiplying its rare items",
        fields=("time_spread",),
        short_name=None,
        default_config=None,
        default_cols=None,
        users_decide_events=True,
        check=_check_copies,
    ),
    "natural": Traits(
        since=5,
        noun="natural growth",
        title="Natural",
        method="by copying its users, with the new items that its rare ones predict",
        fields=(),
        short_name="{rows}x",
        default_config=None,
        default_cols=None,
        users_decide_events=True,
        check=_check_copies,
        estimates=True,
        invents=True,
    ),
}
DEFAULT = "fractal"


def traits(growth: str) -> Traits:
    """Returns the row of the table for a name that a user gave."""
    check_choice("growth", growth, GROWTHS)
    return GROWTHS[growth]


def foreign_fields(growth: str) -> list[str]:
    """Returns the fields of the other ways to grow, which mean nothing to this one."""
    of_any = dict.fromkeys(name for other in GROWTHS.values() for name in other.fields)
    return [name for name in of_any if name not in traits(growth).fields]
