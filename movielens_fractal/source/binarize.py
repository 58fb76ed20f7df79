"""Step 1 of the method: from rows to distinct interactions, each of which is in one split."""

import numpy as np

from movielens_fractal.config import Config
from movielens_fractal.errors import Error
from movielens_fractal.foundations.arrays import Arrays
from movielens_fractal.reading.events import Events
from movielens_fractal.source import holdout, matrix

Dropped = dict[str, int]  # how many of what were left out


def binarize(events: Events, config: Config, label: str) -> Arrays:
    """Returns the stored form of a source, and counts in `events.reading` what it leaves out."""
    dropped, width = events.reading.dropped, len(events.items.names)
    rows: Arrays = {"pairs": events.users.codes.astype(np.int64) * width + events.items.codes}
    if events.ratings is not None:
        rows["ratings"] = events.ratings
    if events.times is not None:
        rows["times"] = events.times
    elif config.with_timestamps:
        raise Error(
            f"with_timestamps is set, but no column of {label} holds the time of its events. "
            "If one does, name it with columns='timestamp=NAME'."
        )
    if config.min_rating is not None:
        rows = _rated_at_least(config.min_rating, rows, dropped, label)

    count = len(rows["pairs"])
    rows = _latest_of_each_pair(_select(rows, np.argsort(rows["pairs"])))
    dropped["repeats of a user and item"] = count - len(rows["pairs"])
    rows["users"], rows["items"] = (x.astype(np.int32) for x in np.divmod(rows.pop("pairs"), width))
    _, sizes = holdout.runs(rows["users"])
    if config.min_rating is not None:
        dropped["users with no rating of min_rating"] = len(events.users.names) - len(sizes)

    if "times" in rows:
        held = holdout.by_last_time(rows["users"], rows["times"])
        rows |= {f"is_{name}": mask for name, mask in held.items()}
        if not config.with_timestamps:
            del rows["times"]
        rows = _of_users_with_train(rows, dropped, label)
    elif sizes.max() < 2:
        raise Error(f"{label}: no user has two interactions. Is this a file of ratings?")
    else:
        events.reading.notes.append(
            "no timestamps: one seeded interaction of each user who has two or more is held out"
        )
    unused = np.bincount(rows["items"], minlength=width) == 0
    dropped["items that only dropped rows name"] = int(unused.sum())
    return matrix.stored(rows, events.users.names, events.items.names)


def _select(rows: Arrays, which: np.ndarray) -> Arrays:
    return {name: column[which] for name, column in rows.items()}


def _rated_at_least(min_rating: float, rows: Arrays, dropped: Dropped, label: str) -> Arrays:
    if "ratings" not in rows:
        raise Error(f"min_rating is set, but {label} has no rating column; see columns=")
    unrated, low = np.isnan(rows["ratings"]), rows["ratings"] < np.float32(min_rating)
    dropped["rows with no rating"] = int(unrated.sum())
    dropped["rows below min_rating"] = int(low.sum())
    if (unrated | low).all():
        raise Error(f"{label}: no rating is at least min_rating={min_rating:g}")
    return _select(rows, ~(unrated | low))


def _latest_of_each_pair(rows: Arrays) -> Arrays:
    """Merges sorted repeats. Among equally late ones the highest rating wins, in any row order."""
    starts, sizes = holdout.runs(rows["pairs"])
    if len(starts) == len(rows["pairs"]):
        return rows
    merged = {"pairs": rows["pairs"][starts]}
    ratings = rows.get("ratings")
    if "times" in rows:
        merged["times"] = np.maximum.reduceat(rows["times"], starts)
        if ratings is not None:
            is_latest = rows["times"] == np.repeat(merged["times"], sizes)
            ratings = np.where(is_latest, ratings, np.float32("nan"))
    if ratings is not None:
        merged["ratings"] = np.fmax.reduceat(ratings, starts)
    return merged


def _of_users_with_train(rows: Arrays, dropped: Dropped, label: str) -> Arrays:
    starts, sizes = holdout.runs(rows["users"])
    stays = ~np.logical_and.reduceat(rows["is_test"], starts)
    dropped["users with fewer than two distinct timestamps"] = int((~stays).sum())
    dropped["rows of those users"] = int(sizes[~stays].sum())
    if not stays.any():
        raise Error(
            f"{label}: no user has two distinct timestamps, so nothing is left to train on. "
            "To hold out by seed instead, pass columns='timestamp='."
        )
    return rows if stays.all() else _select(rows, np.repeat(stays, sizes))
