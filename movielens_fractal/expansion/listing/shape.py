"""`Shape`: how many users and items an expansion has, and how they are numbered."""

from typing import NamedTuple

import numpy as np


class Shape(NamedTuple):
    m: int  # block rows, or copies of the source's users
    n: int  # block columns, or how many times the source's items there are, rounded up
    height: int  # the source's users
    width: int  # and its items
    num_items: int

    @property
    def num_users(self) -> int:
        return self.m * self.height

    @property
    def dtype(self) -> np.dtype:
        """The type of the ids."""
        return np.dtype(np.int32 if max(self.num_users, self.num_items) < 2**31 else np.int64)

    def block_row(self, i: int) -> tuple[int, int]:
        """Returns the range of users in a block row."""
        return i * self.height, (i + 1) * self.height
