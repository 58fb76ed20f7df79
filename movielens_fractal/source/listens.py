"""Synthetic logs of a music service, with Yambda's columns. Like `synthetic.py`, in integers only.

People listen in sessions, and come back to tracks and artists. Whether they play half of a track
depends on their patience, their mood in that session, their taste for the artist, and the track.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from movielens_fractal.foundations import randomness
from movielens_fractal.foundations.arrays import Arrays, Int32s, Int64s
from movielens_fractal.foundations.compiler import inline, kernel
from movielens_fractal.foundations.randomness import absorb, below
from movielens_fractal.foundations.schema import TIMESTAMP, Attribute
from movielens_fractal.reading.events import Events, Ids, Reading
from movielens_fractal.reading.roles import by_name
from movielens_fractal.source.synthetic import Curve, scattered


class Proportions(NamedTuple):
    degrees: Curve  # events of each user, by rank
    weights: Curve  # how often each track is discovered, by rank
    albums: int
    artists: int


# fmt: off
LOGS = {
    "synthetic-listens": Proportions(
        degrees=(
            (0, 27_600), (100, 23_000), (500, 16_000), (1_000, 11_400), (2_500, 6_300),
            (5_000, 2_900), (7_500, 950), (9_000, 250), (9_999, 60),
        ),
        weights=(
            (0, 16_000), (10, 9_000), (100, 3_600), (1_000, 900), (5_000, 250), (20_000, 60),
            (60_000, 14), (150_000, 3), (300_000, 1), (450_000, 0), (934_056, 0),
        ),
        albums=337_000,
        artists=129_000,
    ),
    "synthetic-listens-small": Proportions(
        degrees=((0, 2_700), (20, 1_600), (100, 630), (200, 290), (399, 60)),
        weights=((0, 900), (10, 400), (100, 80), (500, 12), (1_500, 2), (3_999, 0)),
        albums=1_400,
        artists=550,
    ),
}
# fmt: on

_KINDS = (None, "dislike", "like", "listen", "undislike", "unlike")
_DISLIKE, _LIKE, _LISTEN, _UNDISLIKE, _UNLIKE = range(1, 6)
_COLUMNS = (
    Attribute("event_type", "int32", words=_KINDS),
    Attribute("played_ratio_pct", "float32", stands_for="int64"),
    Attribute("is_organic", "bool"),
)
_SPAN, _SESSION, _TRACK = 300 * 86_400, 20, 200  # seconds; events; seconds


def tracks(name: str) -> Arrays:
    """Returns the table of items. The tracks of an album, and of an artist, stand together."""
    proportions = LOGS[name]
    items = np.arange(proportions.weights[-1][0] + 1)
    albums = items * proportions.albums // len(items)
    artists = albums * proportions.artists // proportions.albums
    return {"item_id": items + 1, "artist_id": artists + 1, "album_id": albums + 1}


def generate(name: str, carry: tuple[str, ...]) -> Events:
    proportions, header = LOGS[name], [x.name for x in _COLUMNS]
    known = {x: _COLUMNS[by_name.position(x, header, name)] for x in carry}
    keys = [randomness.derive_key(0, randomness.Purpose.LISTENS, part) for part in range(4)]
    degrees, weights = (
        scattered(proportions.degrees, keys[0]),
        scattered(proportions.weights, keys[1]),
    )
    size, artists = int(degrees.sum()), tracks(name)["artist_id"]
    urn = np.repeat(np.arange(len(weights), dtype=np.int32), weights)
    firsts = np.searchsorted(artists, np.arange(artists[-1] + 2))
    items, times = np.empty(size, np.int32), np.empty(size, np.int64)
    columns = {x: np.empty(size, x.dtype) for x in _COLUMNS}
    rota = randomness.sample(keys[2], len(weights), len(weights))
    _listen(degrees, urn, artists, firsts, rota, keys[3], items, times, *columns.values())
    return Events(
        Ids(
            np.repeat(np.arange(len(degrees), dtype=np.int32), degrees), 1 + np.arange(len(degrees))
        ),
        Ids(items, 1 + np.arange(len(weights))),
        {TIMESTAMP: times} | {dataclasses.replace(y, name=x): columns[y] for x, y in known.items()},
        Reading(size, notes=["synthetic: generated from a seed, not real listens"]),
        time_unit="s",
    )


@inline
def _around(key: int, word: int, most: int) -> int:
    return int(below(absorb(key, word), 2 * most + 1)) - most


@kernel
def _listen(
    degrees: Int64s,
    urn: Int32s,
    artists: Int64s,
    firsts: Int64s,
    rota: Int64s,
    key: int,
    items: Int32s,
    times: Int64s,
    kinds: Int32s,
    ratios: np.ndarray,
    organic: np.ndarray,
) -> None:
    at, stride = 0, len(items) // len(rota)
    for user, degree in enumerate(degrees):
        person, start = np.int64(absorb(key, user)), at
        slot = _SPAN // -(-degree // _SESSION)
        for t in range(degree):
            session, event = (
                np.int64(absorb(person, -1 - t // _SESSION)),
                np.int64(absorb(person, t)),
            )
            opening = t // _SESSION * slot + below(absorb(session, 0), slot - _SESSION * _TRACK)
            times[at] = opening + t % _SESSION * _TRACK
            way, earlier = below(absorb(event, 0), 100), start + below(absorb(event, 1), t)
            kind = below(absorb(event, 2), 1000) if t else 999
            if at % stride == 0 and at // stride < len(rota):  # so that every track is played
                item, kind = rota[at // stride], 999
            elif kind < 30:
                item = items[at - 1]
            elif t and way < 55:
                item = items[earlier]
            elif t and way < 65:
                artist = artists[items[earlier]]
                item = firsts[artist] + below(absorb(event, 3), firsts[artist + 1] - firsts[artist])
            else:
                item = urn[below(absorb(event, 3), len(urn))]
            items[at], organic[at] = item, below(absorb(event, 4), 100) < (65 if way < 65 else 25)
            chance = (
                59
                + 8 * organic[at]
                + _around(int(person), 1 << 30, 20)
                + _around(int(session), 1, 25)
            )
            chance += _around(int(person) + 1, artists[item], 20) + _around(key + 1, item, 10)
            lot = below(absorb(event, 5), 200)
            is_played = below(absorb(event, 6), 100) < chance
            kinds[at], ratios[at] = _LISTEN, min(50 + lot, 100) if is_played else lot // 4
            if kind < 30:
                other = _DISLIKE if kind < 23 else _UNLIKE if kind < 29 else _UNDISLIKE
                kinds[at], ratios[at] = _LIKE if kind < 20 else other, np.nan
            at += 1
