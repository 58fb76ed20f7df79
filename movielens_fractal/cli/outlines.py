"""What `movielens-fractal outline` says to the owner of the data."""

import numpy as np

from movielens_fractal.config.outline import Column, Kind, Outline
from movielens_fractal.source.outlines.measuring.shares import two_digits

_NEVER_TOLD = (
    "every id, the source's name, and which user had which item",
    "whatever under ten users have in common, and any one user's excess",
)
_STILL_SHOWS = """\
This is aggregation, and not differential privacy. Your volumes and the sizes of your bestsellers
show. Two outlines side by side can show that somebody joined, and three accounts that act together
defeat the cap on each user. Read the file before you pass it on."""


def in_words(outline: Outline, left_out: list[str]) -> str:
    """Returns what an outline tells and what it does not. `left_out` is from its measuring."""
    traffic, sizes = outline.traffic, (outline.num_users, outline.num_items, outline.num_events)
    users, items, events = two_digits(sizes)
    first, last = (np.datetime64(int(day), "D") for day in traffic.calendar()[0][[0, -1]])
    days, hours = _each(traffic.width, "day"), _each(24 // len(traffic.hours), "hour")
    told = [
        f"about {users:,} users, in {len(outline.users)} groups, with each group's mean activity",
        f"about {items:,} items, in {len(outline.items)} groups; the most popular have about "
        f"{outline.items[:, 1].max():,.0f} users",
        f"about {events:,} events, of which {1 - outline.num_pairs / sizes[2]:.0%} are repeats",
        f"the events of {days} from {first} to {last}, by weekday, and of {hours} of the day",
        *(
            f"the column {column.name!r} of the {role}s: {_contents(column)}"
            for role, columns in outline.columns.items()
            for column in columns
        ),
    ]
    lists = {"It tells": told, "It leaves out": [*_NEVER_TOLD, *left_out]}
    parts = ["\n  - ".join([title, *lines]) for title, lines in lists.items()]
    return "\n".join([*parts, _STILL_SHOWS])


def _each(width: int, unit: str) -> str:
    return f"each {unit}" if width == 1 else f"every {width} {unit}s"


def _contents(column: Column) -> str:
    gaps = ", and how many gaps it has" if column.gaps else ""
    if not column.rows:
        return "that it is mostly gaps"
    if column.kind is Kind.WORDS:
        words = (repr(word) if word else "all other words together" for word, _ in column.rows)
        return f"the totals of {', '.join(words)}{gaps}"
    if column.kind is Kind.BOOLEANS:
        return f"how often it is true{gaps}"
    if "count" in column.kind.fields:
        count = two_digits(sum(count for count, _ in column.rows))
        return f"how often about {count:,} values come, and none of the values{gaps}"
    lowest, highest = column.rows[0][0], column.rows[-1][1]
    return f"the totals of {len(column.rows)} ranges from {lowest:g} to {highest:g}{gaps}"
