"""`Chooser`: the part of growing by copies that says which item a copy of an event has."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from movielens_fractal.expansion.kernels.copies import Catalogue
from movielens_fractal.expansion.kernels.copy_draws import Coded
from movielens_fractal.expansion.kernels.source_rows import SourceRows
from movielens_fractal.foundations.arrays import Int32s, Int64s


class Chooser(Protocol):
    """Chooses one of the items that come of a source item.

    The choice depends on the copy, the source user and the source item alone. So it is the same in
    every split, and each time that a user comes back to an item.
    """

    catalogue: Catalogue
    compiled: Any  # a named tuple that implements the generic functions of `kernels.copies`
    digest: str  # of all that decides the codes besides the source, since they are cached
    # Gives each item's train events without listing them, if the chooser's tables can.
    train_counts: Callable[[], Int64s] | None = None

    def codes(self, matrix: SourceRows) -> Int32s:
        """Returns the code of each entry of a split, whose rows may be in any order within.

        That is its item if all copies have the same, or else `~mark`, for `item_of`.
        """

    def for_negatives(self, held_out: Sequence[Coded]) -> Any:
        """Returns `compiled`, with what `mark_possible` needs for train and some later splits."""
        return self.compiled
