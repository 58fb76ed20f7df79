"""The checks of the ids and times that users give to the array calls."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from movielens_fractal.errors import Error, check_array, check_int
from movielens_fractal.expansion.listing.shape import Shape
from movielens_fractal.foundations.arrays import Int64s


def integers(name: str, values: ArrayLike, bound: int, least: int = 0) -> Int64s:
    """Returns an argument as an array, if all of it is at least `least` and under `bound`."""
    array = check_array(name, values)
    if array.size:
        if array.dtype.kind not in "iu":
            raise Error(f"{name} must be integers, got {array.dtype}")
        for extreme in (array.min(), array.max()):
            check_int(name, extreme, least, bound - 1)
    return array.astype(np.int64, copy=False)


def user_range(shape: Shape, start: int, stop: int) -> tuple[int, int]:
    """Returns the ends of a range of users, if it is one."""
    start = check_int("start", start, 0, shape.num_users)
    return start, check_int("stop", stop, start, shape.num_users)


def pairs(shape: Shape, user_ids: ArrayLike, item_ids: ArrayLike) -> Sequence[Int64s]:
    """Returns users and items, broadcast together."""
    users = integers("user_ids", user_ids, shape.num_users)
    items = integers("item_ids", item_ids, shape.num_items)
    try:
        return np.broadcast_arrays(users, items)
    except ValueError:
        raise Error(f"user_ids has shape {users.shape} and item_ids {items.shape}") from None


def check_unambiguous(user_ids: ArrayLike, item_ids: ArrayLike, only_if_as_many: bool) -> None:
    """Refuses a batch's users beside its rows of items, which NumPy would pair with the columns.

    With `only_if_as_many`, a vector of users passes unless it is as long as the rows are many.
    """
    users, items = check_array("user_ids", user_ids), check_array("item_ids", item_ids)
    is_vector_beside_rows = users.ndim == 1 < items.ndim and users.size > 1
    if is_vector_beside_rows and (len(users) == len(items) or not only_if_as_many):
        raise Error(
            f"user_ids has shape {users.shape} and item_ids {items.shape}. Pass "
            "user_ids[:, None] for a user in each row, or user_ids[None] for one in each column."
        )


def time_of_each(users: Int64s, before: ArrayLike | None) -> Int64s | None:
    """Returns a time for each of a vector of users, given one for all, one for each, or none."""
    shape = () if before is None else check_array("before", before).shape
    if users.ndim != 1 or shape not in ((), users.shape):
        raise Error(
            "user_ids must be a vector, and before one time or as many; "
            f"got shapes {users.shape} and {shape}"
        )
    if before is None:
        return None
    return np.full(users.shape, integers("before", before, 2**63, -(2**63)))
