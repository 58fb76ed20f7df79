"""Batches with a row for each user who has a history."""

import functools

import numpy as np

from movielens_fractal.batches.batches import Batch, Maker
from movielens_fractal.batches.layouts import Frame, Style
from movielens_fractal.errors import check_choice, check_seed
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import caveats, randomness
from movielens_fractal.foundations.arrays import Int64s
from movielens_fractal.foundations.randomness import Purpose

WINDOWS = ("latest", "random")
_USERS_SURVEYED = 5000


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
    roster, key = (
        plan.nonempty_split("train").roster(),
        randomness.derive_key(seed, Purpose.SEQUENCES),
    )
    schedule = style.schedule(roster.size)
    window_key = randomness.derive_key(seed, Purpose.WINDOW_ENDS)

    def compute(numbers: Int64s, firsts: Int64s) -> Batch:
        frame, skip = Frame(style, schedule, firsts), None
        steps = zip(randomness.hashes(key, numbers), frame.positions, frame.real, strict=True)
        chosen = [
            randomness.permuted(epoch_key, roster.size, at[real]) for epoch_key, at, real in steps
        ]
        if windows == "random":
            keys = randomness.hashes(window_key, numbers)
            lots = np.concatenate([*map(randomness.hashes, keys, chosen)])
            skip = functools.partial(_after_window, lots, style.length)
        users, train = roster.users(np.concatenate(chosen)), style.train
        rows = style.rows(train, users, train.draft_histories(users, style.length, None, skip))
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
    plan.held_out(split)
    plan = plan.without_overlap(split).with_held_out_last()
    style, seed = Style(plan, batch_size, length, shard, layout, times), check_seed("seed", seed)
    known, held = plan.held_out(split)
    plan.nonempty_split(split)
    plan.nonempty_split("train")
    roster = known.roster()
    schedule = style.schedule(roster.size)
    if isinstance(plan.config.source, dict):
        _warn_of_untested(plan, split)

    def compute(_: Int64s, firsts: Int64s) -> Batch:
        frame = Frame(style, schedule, firsts)
        users = roster.users(frame.positions[frame.real])
        rows = style.rows(known, users, known.draft_histories(users, style.length))
        target = plan.targets(split, seed).following(rows, held.histories(rows.users))
        items, tested = frame.unused_items(), frame.each_row(target.sizes > 0)
        items[tested] = target.items
        return frame.features(rows), items, tested.astype(np.float32)

    return Maker(schedule, 1, style.width, compute, style.int64s)


def _warn_of_untested(plan: Plan, split: str) -> None:
    """A published split may hold out events from anywhere in a history, or a user's whole."""
    known, held = plan.held_out(split)
    roster = held.roster()
    surveyed = min(roster.size, _USERS_SURVEYED)
    users = roster.users(np.arange(surveyed) * roster.size // surveyed)
    target = plan.targets(split, seed=0).following(known.histories(users, 1), held.histories(users))
    tested = np.count_nonzero(target.sizes)
    if tested < surveyed:
        scope = ", in a sample" if surveyed < roster.size else ""
        caveats.once(
            f"only {tested:,} of {surveyed:,} users with {split} events are scored{scope}: the "
            "others have no known event, or no held-out one that follows their latest. "
            "ncf.eval_batches scores them all."
        )
