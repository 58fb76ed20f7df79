"""From matched pairs to events: repeats are added, and whole sessions get their days and hours."""

from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32

from movielens_fractal.config.outline import Traffic
from movielens_fractal.foundations import parallel, randomness
from movielens_fractal.foundations.arrays import Float64s, Int32s, Int64s, Words
from movielens_fractal.foundations.compiler import allocating, kernel
from movielens_fractal.foundations.randomness import absorb, below, derive_key
from movielens_fractal.source.outlines.inventing.matching import Pairs
from movielens_fractal.source.outlines.inventing.population import Items, Users

HOUR, DAY = 3600, 86_400
_USERS_AT_ONCE = 4096


class Visits(NamedTuple):
    """The events by user, before they have times."""

    indptr: Int32s
    items: Int32s
    sessions: Int32s


@allocating
def by_user(pairs: Pairs, users: Users, items: Items, key: int) -> Visits:
    """Leaves out the pairs that still come twice. A repeat picks one of its user's items."""
    indptr = np.zeros(len(users.repeats) + 1, np.int32)
    for slot in range(len(pairs.items)):
        indptr[u32(pairs.users[slot] + 1)] += pairs.items[slot] >= 0
    for user in range(len(users.repeats)):
        indptr[user + 1] += indptr[user] + users.repeats[user]
    visits = Visits(indptr, np.empty(indptr[-1], np.int32), np.empty(indptr[-1], np.int32))
    ends = indptr[:-1].copy()
    for slot in range(len(pairs.items)):
        if pairs.items[slot] >= 0:
            end = u32(ends[u32(pairs.users[slot])])
            visits.items[end], visits.sessions[end] = pairs.items[slot], pairs.sessions[slot]
            ends[u32(pairs.users[slot])] += 1
    for user in range(len(ends)):
        if users.repeats[user]:
            theirs = visits.items[indptr[user] : ends[user]]
            edges = np.cumsum(items.repeat_weights[theirs].astype(np.int64))
            first, stop = users.session_starts[user], users.session_starts[user + 1]
            for at in range(ends[user], indptr[user + 1]):
                lot = absorb(key, at)
                place = np.searchsorted(edges, np.int64(lot / 2**32 * edges[-1]), side="right")
                visits.items[at] = theirs[place]
                visits.sessions[at] = first + below(absorb(lot, user), stop - first)
    return visits


def timed(visits: Visits, moments: Int32s, traffic: Traffic, key: int) -> Int64s:
    """Returns each event's second since 1970, and sorts each user's by item and then by time.

    `moments` has one for each session, and its events are a second apart.
    """
    days, weights = traffic.calendar()
    days, weights = days[weights > 0], weights[weights > 0]
    lengths = np.zeros(len(moments), np.int32)
    np.add.at(lengths, visits.sessions, np.int32(1))
    starts = _session_starts(moments, lengths, weights, traffic.hours, derive_key(key, 0))
    seconds, order_key = np.empty(len(visits.items), np.int64), derive_key(key, 1)

    def of_users(span: tuple[int, int]) -> None:
        _write_seconds(visits, starts, days, order_key, *span, seconds)

    parallel.each(of_users, parallel.spans(0, len(visits.indptr) - 1, _USERS_AT_ONCE))
    return seconds


def _session_starts(
    moments: Int32s, lengths: Int32s, by_day: Float64s, by_hour: Float64s, key: int
) -> Words:
    """Returns seconds on a calendar of only the days that have events.

    Sessions are poured into the days in the order of their moments, and into the hours at random.
    """
    starts, count = np.zeros(len(moments), np.uint32), int(lengths.sum())

    def pour(order: Int64s, weights: Float64s, seconds: int) -> None:
        ends = np.cumsum(weights)
        _pour(order, lengths, ends / ends[-1] * count, seconds, starts)

    order = np.arange(len(moments))
    _pack(moments, order)
    order.sort()
    pour(order, by_day, DAY)
    del order
    hours = np.repeat(by_hour, 24 // len(by_hour))
    pour(randomness.sample(derive_key(key, 0), len(moments), len(moments)), hours, HOUR)
    _within_the_hour(lengths, derive_key(key, 1), starts)
    return starts


@kernel
def _pack(moments: Int32s, sessions: Int64s) -> None:
    for t in range(len(sessions)):
        sessions[t] |= np.int64(moments[t]) << 32


@kernel
def _pour(order: Int64s, lengths: Int32s, ends: Float64s, seconds: int, starts: Words) -> None:
    """Fills cell after cell up to its end, in events. A session goes where its middle falls."""
    cell = poured = 0
    for packed in order:
        session = u32(packed)
        while poured + lengths[session] / 2 >= ends[cell] and ends[cell] < ends[-1]:
            cell += 1
        starts[session] += cell * seconds
        poured += lengths[session]


@kernel
def _within_the_hour(lengths: Int32s, key: int, starts: Words) -> None:
    for session in range(len(starts)):
        starts[session] += below(absorb(key, session), max(HOUR - lengths[session], 1))


@allocating
def _write_seconds(
    visits: Visits, starts: Words, days: Int64s, key: int, start: int, stop: int, seconds: Int64s
) -> None:
    """Deals each session's seconds to its events in a random order. It uses `starts` up."""
    for user in range(start, stop):
        begin, end = visits.indptr[user], visits.indptr[user + 1]
        items, sessions, packed = (
            visits.items[begin:end],
            visits.sessions[begin:end],
            seconds[begin:end],
        )
        for t in range(len(items)):
            other = t + below(absorb(key, begin + t), len(items) - t)
            session = u32(sessions[other])
            packed[t] = np.int64(items[other]) << 32 | np.int64(starts[session])
            starts[session] += 1
            items[other], sessions[other] = items[t], sessions[t]
        packed.sort()
        previous = -1
        for t in range(len(items)):
            previous = max(packed[t], previous + 1)  # two sessions may have one item at one time
            items[t], second = previous >> 32, previous & 0xFFFFFFFF
            day = min(second // DAY, len(days) - 1)
            packed[t] = (days[day] - day) * DAY + second
