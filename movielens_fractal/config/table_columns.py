"""The fields `item_columns` and `user_columns`, in all the ways that they may be spelt."""

from collections.abc import Mapping, Sequence
from typing import Any

from movielens_fractal.errors import Error, check_int

ID = "id"  # the name of the column by which a table is joined

# Pairs of a new name, and the column that gets it: by its name in the header, or its position.
TableColumns = tuple[tuple[str, str | int], ...]


def checked(role: str, given: Any) -> TableColumns | None:
    """Returns the pairs in the order of their names. `role` is "item" or "user"."""
    if given is None:
        return None
    field, pairs = f"{role}_columns", _pairs(given)
    if not pairs or not all(isinstance(name, str) and name and str(at) for name, at in pairs):
        raise Error(
            f"{field} must be like 'id,title,-,genres' or {{'id': 'sku', 'stars': 'rating'}}, "
            f"got {given!r}"
        )
    chosen = {
        ID if name.lower() in (ID, f"{role}_id") else name: (
            at if isinstance(at, str) else check_int(f"the position of {name} in {field}", at, 0)
        )
        for name, at in pairs
    }
    if len(chosen) < len(pairs):
        raise Error(f"{field} gives a name twice: {given!r}")
    if ID not in chosen and not any(isinstance(at, str) for at in chosen.values()):
        raise Error(
            f"{field}={given!r} names the columns by position, so call that of the ids {ID!r}. "
            "To pick them by their names in the header, write 'id=NAME,price=NAME'."
        )
    if chosen.keys() == {ID}:
        raise Error(f"{field} must name each column to read, and has only the ids: {given!r}")
    return tuple(sorted(chosen.items()))


def _pairs(given: Any) -> list[tuple[Any, Any]]:
    """Returns nothing for what is in no known form."""
    if isinstance(given, Mapping):
        return list(given.items())
    if isinstance(given, str):
        given = [word.strip() for word in given.split(",")]
    given = given.tolist() if hasattr(given, "tolist") else given  # NumPy's or pandas'
    if not isinstance(given, Sequence):
        return []
    if all(isinstance(word, str) for word in given) and "=" in "".join(given):
        sides = (word.split("=", 1) for word in given)  # a word alone keeps its name
        return [(x[0].strip(), x[-1].strip()) for x in sides]
    if all(isinstance(name, str | None) for name in given):
        return [(name, at) for at, name in enumerate(given) if name not in (None, "", "-")]
    are_pairs = all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in given)
    return [*map(tuple, given)] if are_pairs else []
