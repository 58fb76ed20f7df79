"""What `movielens-fractal profile` shows."""

import itertools
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from movielens_fractal.foundations import storage

Figures = Sequence[dict[str, Any]]  # of the expansion, and of the source
Line = tuple[str, ...]

_COUNT, _SHARE, _RATIO = "{:,.0f}".format, "{:.1%}".format, "{:.2f}".format


def in_words(sides: dict[str, dict[str, Any]], flags: Namespace) -> str:
    """Returns a profile as a table, with a paragraph for each embedding table."""
    order = f"In periods of {flags.period:g} s" if flags.period else "Shuffled"
    lines: list[Line] = [(order, "Expansion", "Source")]
    for name in sides["expansion"]["tables"]:
        lines += _of_table(name, [side["tables"][name] for side in sides.values()], flags)
    lines += _of_events(list(sides.values()), flags)
    width = max(len(line[0]) for line in lines)
    return "\n".join(f"{label:<{width}}{a:>32}{b:>32}".rstrip() for label, a, b in lines)


def _of_table(name: str, tables: Figures, flags: Namespace) -> Iterator[Line]:
    yield "", "", ""
    yield f"Table {name}", *(f"{table['rows']:,} rows" for table in tables)
    yield _line(f"As {flags.width} x {flags.dtype}", tables, "bytes", storage.spelled)
    lookups = [table["lookups"] for table in tables]
    for feature in lookups[0]:
        yield _line(f"Lookups of {feature} in a sample", lookups, feature, "{:,.1f}".format)
    yield _line(f"Distinct ids in {flags.batch_size:,} samples", tables, "distinct", _COUNT)
    yield _line("The hottest id's share", tables, "hottest", "{:.3%}".format)
    fullest = f"Fullest of {flags.shards} shards over the mean"
    yield _line(f"{fullest}, by modulo", tables, "shard_skew", _RATIO)
    yield _line(f"{fullest}, by range", tables, "range_skew", _RATIO)
    yield from _caches("Distinct ids that an LRU cache holds", tables, "cache_hits")
    yield _line("Events seen", tables, "events", _COUNT)


def _of_events(sides: Figures, flags: Namespace) -> Iterator[Line]:
    yield "", "", ""
    yield "With one lookup an event", "", ""
    yield _line(f"Distinct users in {flags.batch_size:,} events", sides, "distinct_users", _SHARE)
    yield _line(f"Distinct items in {flags.batch_size:,} events", sides, "distinct_items", _SHARE)
    yield _line("The hottest item's share", sides, "hottest_item", "{:.3%}".format)
    yield _line(f"Fullest of {flags.shards} shards over the mean", sides, "shard_skew", _RATIO)
    yield from _caches("Hits of a warm LRU cache", sides, "lru")
    yield _line("Events seen", sides, "events", _COUNT)


def _line(label: str, figures: Figures, key: str, spell: Callable[[Any], str]) -> Line:
    return f"  {label}", *(spell(of_side[key]) for of_side in figures)


def _caches(label: str, figures: Figures, key: str) -> Iterator[Line]:
    def spelled(rates: dict[int, float | None]) -> Iterator[str]:
        for rows, rate in rates.items():
            yield f"{'not filled' if rate is None else _SHARE(rate)} at {rows:,} rows"

    for rates in itertools.zip_longest(*(spelled(x[key]) for x in figures), fillvalue=""):
        yield f"  {label}", *rates
