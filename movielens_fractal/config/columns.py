"""The field `columns`, in all the ways that it may be spelt."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence, Set
from typing import Any

from movielens_fractal.errors import Error, check_int, suggestion

ROLES = ("user", "item", "rating", "timestamp")
_SPELT_ROLES = ("user", "item", "items", "rating", "timestamp")  # items: several in a cell
_NAMED = f"(?:{'|'.join(_SPELT_ROLES)})=[^',]*"
_TAKEN = (
    "user_id",
    "item_id",
    "item_ids",
    "rating",
    "ratings",
    "timestamp",
    "timestamps",
    "mask",
    "lengths",
    "weight",
)

ColumnRoles = tuple[tuple[str, str | int | None], ...]
LISTS: ColumnRoles = (("user", 0), ("items", 1))  # a user and all their items on each line


def checked_columns(columns: Any) -> ColumnRoles | None:
    """Returns (role, column) pairs, where a column is a name, a position, or None for absent."""
    if columns is None:
        return None
    if isinstance(columns, str | Mapping | tuple) and columns in ("user,items", LISTS, dict(LISTS)):
        return LISTS
    if isinstance(columns, str):
        words = [word.strip() for word in columns.split(",")]
        named = [word.partition("=") for word in words]
        columns = [(r.strip(), c.strip() or None) for r, _, c in named] if "=" in columns else words
    pairs: list[Any]
    if isinstance(columns, Mapping):
        pairs = list(columns.items())
    elif isinstance(columns, Sequence) and all(isinstance(c, str | None) for c in columns):
        pairs = [(role, at) for at, role in enumerate(columns) if role not in (None, "", "-")]
        listed = {_role(role) for role, _ in pairs}
        listed |= {"item"} if "items" in listed else set()
        pairs += [(role, None) for role in ROLES if role not in listed]
    elif isinstance(columns, Sequence) and all(map(_is_pair, columns)):
        pairs = list(columns)
    else:
        raise Error(f"columns must be like 'item,user,rating' or {{'user': 'uid'}}: {columns!r}")
    chosen = {_role(role): column for role, column in pairs}
    if len(chosen) < len(pairs) or {"item", "items"} <= chosen.keys():
        raise Error(f"columns gives a role twice: {columns!r}")
    for role, column in chosen.items():
        if column is None and role in ("user", "item", "items"):
            raise Error(f"columns must say which column holds the {role}, got {columns!r}")
        if not isinstance(column, str | None):
            chosen[role] = check_int(f"the position of the {role} column", column, 0)
    return tuple((role, chosen[role]) for role in _SPELT_ROLES if role in chosen)


def _is_pair(given: Any) -> bool:
    return isinstance(given, Collection) and not isinstance(given, str) and len(given) == 2


def checked_carry(carry: Any) -> tuple[str, ...] | None:
    """Takes a list of names, or text with commas between them."""
    names = [x.strip() for x in carry.split(",")] if isinstance(carry, str) else carry
    if names is None:
        return None
    if not isinstance(names, Collection) or not all(isinstance(x, str) and x for x in names):
        raise Error(f"carry must be the names of columns, as in ['kind', 'price'], got {carry!r}")
    check_distinct([(name, "carry") for name in names])
    return tuple(sorted(names) if isinstance(names, Set) else names) or None


def is_free(name: str, others: Iterable[str]) -> bool:
    """Tells whether a column could have this name in a batch, beside some other columns."""
    taken = {*_TAKEN, *(x for other in others for x in _in_batches(other))}
    return taken.isdisjoint(_in_batches(name))


def _in_batches(name: str) -> tuple[str, str]:
    return name, f"history_{name}"


def check_distinct(
    names: Sequence[tuple[str, str]], remedy: str = "Rename the column, or leave it out"
) -> None:
    """Raises if two columns, each given with its field, would have one name in a batch."""
    owners = dict.fromkeys(_TAKEN, "the batches")
    for name, field in names:
        for in_batch in _in_batches(name):
            if in_batch in owners:
                is_rating = in_batch in ("rating", "ratings") and field == "carry"
                instead = "; with_ratings=True carries the rating" if is_rating else ""
                raise Error(
                    f"the name {in_batch!r} of {field} is taken by {owners[in_batch]}. "
                    f"{remedy}{instead}."
                )
            owners[in_batch] = field


def on_top_of(earlier: ColumnRoles, advice: str) -> str:
    """Rewrites each columns='role=NAME' in some advice, so that it keeps the earlier roles."""

    def whole(option: re.Match[str]) -> str:
        later = dict(checked_columns(option[1]) or ())
        taken = {role.removesuffix("s") for role in later}, set(later.values()) - {None}
        kept = {
            x: at for x, at in earlier if x.removesuffix("s") not in taken[0] and at not in taken[1]
        }
        return f"columns={_spelt(kept | later)!r}"

    return (
        advice
        if earlier == LISTS
        else re.sub(rf"\bcolumns='({_NAMED}(?:,{_NAMED})*)'", whole, advice)
    )


def _spelt(chosen: dict[str, str | int | None]) -> object:
    """Returns text, which the command takes too, if that can say it."""
    if all(at is None or (isinstance(at, str) and "," not in at) for at in chosen.values()):
        return ",".join(f"{role}={at or ''}" for role, at in chosen.items())
    if len(chosen) == len(ROLES) and not any(isinstance(at, str) for at in chosen.values()):
        return in_order({role: at for role, at in chosen.items() if isinstance(at, int)})
    return chosen


def in_order(positions: Mapping[str, int]) -> str:
    """Returns roles as a file has them, as in "user,-,item"."""
    roles = {at: role for role, at in positions.items()}
    order = ",".join(roles.get(at, "-") for at in range(max(roles) + 1))
    return "user,items,-" if order == "user,items" else order  # which would mean whole lines


def _role(word: object) -> str:
    role = str(word).lower().removesuffix("id").rstrip("_")
    if role not in _SPELT_ROLES:
        raise Error(
            f"columns takes the roles {', '.join(ROLES)} and '-', got {word!r}."
            f"{suggestion(word, ROLES)} To pick columns by name, write 'user=NAME,item=NAME'."
        )
    return role
