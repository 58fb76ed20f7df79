"""`Chronology`: all the events of a split in time order, a piece at a time."""

from typing import Protocol

from movielens_fractal.expansion.listing.rows import Interactions
from movielens_fractal.foundations.schema import Schema


class Chronology(Protocol):
    """Gives each event a place, in time order. Some places may be empty."""

    size: int  # places
    step: int  # how many to ask for at once

    def first_from(self, time: int) -> tuple[int, int | None]:
        """Returns how many places are earlier than a time, and the time of the next one, if any."""

    def events(self, start: int, stop: int, span: tuple[int, int], wanted: Schema) -> Interactions:
        """Returns the events at some places, whose first and last time are within `span`."""
