"""What to set in DLRMv4's trainer, so that it trains and evaluates on an export.

A sample is a listen that has `MIN_HISTORY` earlier events of its user. The trainer counts days from
the first sample, trains on them in turn, and evaluates on the one that it is told. Of each day it
drops the batch that is not full, and where that leaves nothing it reports an AUC of 0.5.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from movielens_fractal.foundations.arrays import Int64s

DAY = 86_400
MOST_DAYS = 100_000  # the trainer goes through all samples for each day
_GPUS, _GLOBAL_BATCH, _WARM_UP_STEPS = 8, 8192, 24_000  # its defaults
_LEAST_STEPS = 4  # in a usual day, so that the batch which is dropped is a small part of it
_RARE = 0.01  # of the labels


class Survey(NamedTuple):
    """The samples of an export, with some `MIN_HISTORY`."""

    seconds: int  # from the first event to the last
    samples: int
    positives: int
    daily: Int64s  # the samples of each day; empty if there are none, or more than `MOST_DAYS`


class Schedule(NamedTuple):
    """The trainer's settings, and the steps that follow from them."""

    gpus: int
    batch_size: int  # of one GPU
    day: int  # it evaluates on this one, and trains on those before
    train_steps: int
    eval_steps: int


def schedule(daily: Int64s) -> Schedule | None:
    """Chooses the last day that is not thin, and a batch that such a day fills several times.

    It is None if the samples lie in one day.
    """
    filled = np.flatnonzero(daily)
    if len(filled) < 2:
        return None
    ascending = np.sort(daily)
    usual = ascending[np.searchsorted(np.cumsum(ascending), daily.sum() / 2)]  # the median sample's
    later = filled[1:]
    day = int(later[daily[later] >= min(usual / 2, daily[later].max())][-1])
    room = max(1, int(min(usual, daily[day], daily[:day].max())) // _LEAST_STEPS)
    global_batch = min(1 << (room.bit_length() - 1), _GLOBAL_BATCH)
    gpus, steps = min(_GPUS, global_batch), daily // global_batch
    return Schedule(gpus, global_batch // gpus, day, int(steps[:day].sum()), int(steps[day]))


def notes(survey: Survey) -> Iterator[str]:
    """Yields what the samples' labels are, and on which days and in which batches to train."""
    span = f"The events span {survey.seconds // DAY + 1:,} days"
    if not survey.samples:
        yield f"{span}. WARNING: IT CANNOT TRAIN, as no listen has a history."
        return
    share = survey.positives / survey.samples
    warning = "" if _RARE <= share <= 1 - _RARE else "WARNING: HARDLY ANY LABELS DIFFER. "
    yield f"{warning}Of its {survey.samples:,} samples, {share:.1%} have a positive label."
    if not len(survey.daily):
        yield f"{span}. WARNING: THAT IS TOO MANY TO TRAIN ON. Check the times, and time_unit."
    elif (chosen := schedule(survey.daily)) is None:
        yield f"{span}. WARNING: IT CANNOT EVALUATE, as that takes samples on a second day."
    else:
        yield f"{span}, and its samples lie in {len(survey.daily):,}, counted from the first."
        yield from _settings(chosen)


def _settings(chosen: Schedule) -> Iterator[str]:
    yield (
        f"Set NUM_TRAIN_TS={chosen.day} and EVAL_HOLDOUT_TS={chosen.day}, and with "
        f"{chosen.gpus} GPU(s), BATCH_SIZE={chosen.batch_size}. With another number, keep the "
        f"global batch of {chosen.gpus * chosen.batch_size:,}. That gives {chosen.train_steps:,} "
        f"training steps and {chosen.eval_steps:,} evaluation steps."
    )
    if chosen.train_steps < 10 * _WARM_UP_STEPS:
        yield (
            f"It warms up for {_WARM_UP_STEPS:,} steps by default, so set "
            f"LR_WARMUP_STEPS={min(chosen.train_steps // 10, _WARM_UP_STEPS)}."
        )
