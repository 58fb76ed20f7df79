"""Batches with a row for each user who has a history."""

import functools

import numpy as np

from movielens_fractal.batches.batches import Batch, Maker
from movielens_fractal.batches.layouts import Frame
from movielens_fractal.batches.steps import Steps
from movielens_fractal.batches.style import Style
from movielens_fractal.errors import check_choice, check_seed
from movielens_fractal.expansion.listing.roster import Roster
from movielens_fractal.expansion.listing.split import Listing
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import caveats, randomness
from movielens_fractal.foundations.arrays import Int64s
from movielens_fractal.foundations.buffers import Buffers
from movielens_fractal.foundations.randomness import Purpose

WINDOWS = ("latest", "random")
_USERS_SURVEYED, _USERS_TRIED = 5000, 256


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

    def chosen_at(epoch: int, start: int, stop: int) -> Int64s:
        return randomness.permuted_range(randomness.hash_of(key, epoch), roster.size, start, stop)

    def lots_at(epoch: int, start: int, stop: int) -> Int64s:
        chosen = chosen_at(epoch, start, stop)
        return randomness.hashes(randomness.hash_of(window_key, epoch), chosen)

    def compute(steps: Steps, buffers: Buffers) -> Batch:
        users, skip = roster.users(steps.mapped(chosen_at)), None
        if windows == "random":
            skip = functools.partial(_after_window, steps.mapped(lots_at), style.length)
        draft = style.train.draft_histories(users, style.length, None, skip)
        frame = Frame(style, steps, buffers, users, draft)
        return frame.features, *frame.next_items()

    return Maker(schedule, epochs, _row_bytes(style, style.train, roster), compute, style.int64s)


def _row_bytes(style: Style, known: Listing, roster: Roster) -> int:
    """Returns what a usual row holds, by a sample of the users."""
    users = roster.users(randomness.sample(0, roster.size, min(roster.size, _USERS_TRIED)))
    events = known.draft_histories(users, style.length).indptr[-1] / len(users)
    style.check_room(events)
    return style.row_bytes(events)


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

    targets = plan.targets(split, seed)

    def compute(steps: Steps, buffers: Buffers) -> Batch:
        users = roster.users(steps.real_positions())
        draft = known.draft_histories(users, style.length)
        steps.check_room(style.row_bytes(draft.indptr[-1] / max(len(users), 1)))
        rows = known.written(users, draft, style.carried)
        target = targets.following(rows, held.histories(users))
        frame = Frame(style, steps, buffers, users, rows.as_draft())
        items, tested = frame.unused_items(), steps.each_row(target.sizes > 0)
        items[tested] = target.items
        return frame.features, items, tested.astype(np.float32)

    return Maker(schedule, 1, _row_bytes(style, known, roster), compute, style.int64s)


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
