"""Batches with a row for each user who has a train event."""

import functools

import numpy as np
from numpy import uint64 as u64
from numpy.typing import NDArray

from movielens_fractal.batches.batches import Batch, Maker
from movielens_fractal.batches.layouts import Frame, Style
from movielens_fractal.errors import check_choice, check_seed
from movielens_fractal.expansion import targets
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.expansion.split import Split
from movielens_fractal.foundations import parallel, progress, randomness
from movielens_fractal.foundations.arrays import Int64s
from movielens_fractal.foundations.compiler import kernel
from movielens_fractal.foundations.randomness import Purpose

WINDOWS = ("latest", "random")


def sequence_training(
    plan: Plan,
    batch_size: int,
    length: int,
    seed: int,
    epochs: int | None,
    shard: tuple[int, int],
    windows: str = "latest",
    layout: str = "padded",
    times: str = "source",
) -> Maker:
    check_choice("windows", windows, WINDOWS)
    style, seed = Style(plan, batch_size, length, shard, layout, times), check_seed("seed", seed)
    roster, key = _Roster(style.train), randomness.derive_key(seed, Purpose.SEQUENCES)
    schedule = style.schedule(roster.size)
    window_key = randomness.derive_key(seed, Purpose.WINDOW_ENDS)

    def compute(numbers: Int64s, firsts: Int64s) -> Batch:
        frame, skip = Frame(style, schedule, firsts), None
        steps = zip(randomness.hashes(key, numbers), frame.positions, frame.real, strict=True)
        chosen = [randomness.permuted(own, roster.size, at[real]) for own, at, real in steps]
        if windows == "random":
            keys = randomness.hashes(window_key, numbers)
            lots = np.concatenate([*map(randomness.hashes, keys, chosen)])
            skip = functools.partial(_after_window, lots, style.length)
        rows = style.train.histories(roster.users(np.concatenate(chosen)), style.length, skip=skip)
        following, weights = np.empty_like(rows.items), np.ones(len(rows.items), np.float32)
        following[:-1], lasts = rows.items[1:], rows.indptr[1:] - 1
        following[lasts], weights[lasts] = frame.unused_items()[frame.real], 0
        labels = frame.each_event(rows, following, are_items=True)
        return frame.features(rows), labels, frame.each_event(rows, weights)

    return Maker(schedule, epochs, style.width, compute, style.int64s)


def _after_window(lots: Int64s, length: int, sizes: Int64s) -> Int64s:
    """Returns how many events follow a random window of each history.

    A window may overhang either end, and is then moved inside. Otherwise the first and the last
    events would seldom be in one.
    """
    overhang, spare = max(length - 2, 0), np.maximum(sizes - length, 0)
    return np.clip((lots * (spare + 2 * overhang + 1) >> 32) - overhang, 0, spare)


def sequence_evaluation(
    plan: Plan,
    batch_size: int,
    length: int,
    seed: int,
    shard: tuple[int, int],
    split: str = "test",
    layout: str = "padded",
    times: str = "source",
) -> Maker:
    style, seed = Style(plan, batch_size, length, shard, layout, times), check_seed("seed", seed)
    known, held = plan.held_out(split)
    held.check_filled(split)
    roster = _Roster(style.train)
    schedule = style.schedule(roster.size)

    def compute(_: Int64s, firsts: Int64s) -> Batch:
        frame = Frame(style, schedule, firsts)
        rows = known.histories(roster.users(frame.positions[frame.real]), style.length)
        target = targets.following(rows, held.histories(rows.users), plan.source, seed)
        items, tested = frame.unused_items(), frame.each_row(target.sizes > 0)
        items[tested] = target.items
        return frame.features(rows), items, tested.astype(np.float32)

    return Maker(schedule, 1, style.width, compute, style.int64s)


class _Roster:
    """The users who have a train event, numbered in id order, at two bits for each user."""

    def __init__(self, train: Split) -> None:
        train.check_filled("train")
        self._height, self._bits = train.height, np.zeros((train.m, -(-train.height // 64)), "<u8")

        def mark(i: int) -> None:
            packed = np.packbits(train.occupied(i), bitorder="little")
            self._bits[i].view(np.uint8)[: len(packed)] = packed

        with progress.waiting("Finding the users who have a train event"):
            parallel.each(mark, range(train.m))
        self._through = np.cumsum(np.bitwise_count(self._bits), dtype=np.int64)
        self.size = int(self._through[-1])

    def users(self, numbers: Int64s) -> Int64s:
        words = np.searchsorted(self._through, numbers, side="right")
        places = self._through[words] - numbers
        _find_bits(self._bits.ravel()[words], places)
        i, words = np.divmod(words, self._bits.shape[1])
        return i * self._height + 64 * words + places


@kernel
def _find_bits(words: NDArray[np.uint64], counts: Int64s) -> None:
    """Replaces each count with the place of that one of its word, counted from the top."""
    for t in range(len(words)):
        place = 64
        while counts[t]:
            place -= 1
            counts[t] -= np.int64(words[t] >> u64(place) & u64(1))
        counts[t] = place
