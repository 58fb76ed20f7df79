"""The log that a config's outline gives, as if it had been read from files."""

import dataclasses

import numpy as np

from movielens_fractal.config import TABLES, Config
from movielens_fractal.config.outline import Column, Outline
from movielens_fractal.errors import Error
from movielens_fractal.foundations import cache, progress
from movielens_fractal.foundations.randomness import Purpose, derive_key
from movielens_fractal.foundations.schema import RATING, TIMESTAMP
from movielens_fractal.reading.events import Events, Ids, Reading
from movielens_fractal.reading.roles import by_name
from movielens_fractal.source.outlines.inventing import (
    columns,
    matching,
    population,
    sessions,
    size,
)

_STEPS, _LEAST_SHOWN = 5, 1 << 20  # fewer events are invented too quickly for a bar


def fingerprint(config: Config) -> str:
    """Returns what identifies the invented people."""
    return cache.json_digest([config.source.text, size.of(config)[:2], config.seed])


def invent(config: Config) -> tuple[Events, list[columns.Table]]:
    """Returns the events, sorted by user, item and time, and the tables that the config wants."""
    outline: Outline = config.source
    carried, of_tables = _carried(outline, config), _tables(outline, config)
    num_users, new_items, _ = size.of(config)
    keys = [derive_key(config.seed, Purpose.OUTLINES, part) for part in range(8)]
    expected = outline.num_events * num_users // outline.num_users
    title, is_shown = f"Inventing {expected:,} events", expected >= _LEAST_SHOWN
    with progress.bar(title, _STEPS, "steps", is_shown=is_shown) as bar:
        item_rows = population.item_rows(outline, num_users, new_items)
        num_items = int(population.counts_of(item_rows).sum())
        users = population.users(outline, num_users, num_items, keys[0])
        items = population.items(item_rows, int(users.slot_starts[-1]), keys[1])
        moments = matching.moments_within(users.lives, users.session_starts, keys[2])
        pairs = matching.lined_up(users, items, moments, keys[3])
        bar.update()
        matching.trade_doubles(pairs, users, keys[4])
        bar.update()
        visits = sessions.by_user(pairs, users, items, keys[5])
        del pairs
        bar.update()
        values = {TIMESTAMP: sessions.timed(visits, moments, outline.traffic, keys[6])}
        bar.update()
        for name, column in carried.items():
            attribute, drawn = columns.draw(column, "event", len(visits.items), keys[7])
            values[dataclasses.replace(attribute, name=name)] = drawn
        counts = {"user": num_users, "item": num_items}
        tables = [
            columns.Table(role, {x.name: columns.draw(x, role, counts[role], keys[7]) for x in its})
            for role, its in of_tables.items()
        ]
        bar.update()
    user_ids = Ids(matching.owners(visits.indptr), np.arange(1, num_users + 1))
    item_ids = Ids(visits.items, np.arange(1, num_items + 1))
    return Events(user_ids, item_ids, values, Reading(len(visits.items)), time_unit="s"), tables


def _carried(outline: Outline, config: Config) -> dict[str, Column]:
    """Returns the columns that `carry` names, and any rating, which a source always has."""
    known = {column.name: column for column in outline.columns["event"]}
    rating = {RATING.name: known.pop(RATING.name)} if RATING.name in known else {}
    header = list(known)
    places = {name: by_name.position(name, header, "the outline") for name in config.carry or ()}
    return rating | {name: known[header[at]] for name, at in places.items()}


def _tables(outline: Outline, config: Config) -> dict[str, list[Column]]:
    wanted = {field: role for field, role in TABLES.items() if getattr(config, field) is not None}
    for field, role in wanted.items():
        if getattr(config, f"{role}_columns"):
            raise Error(f"an outline's table comes whole; leave {role}_columns out")
        if getattr(config, field) is not True:
            raise Error(f"no table has the ids of invented {role}s; pass {field}=True or none")
        if not outline.columns[role]:
            raise Error(f"{field} is set, but the outline has no such table")
    return {role: outline.columns[role] for role in wanted.values()}
