"""Step 1 of the method: from rows to distinct interactions, each of which is in one split."""

from typing import Any

import numpy as np

from movielens_fractal.config import NEVER, SPLITS, Config, parts_of
from movielens_fractal.errors import Error
from movielens_fractal.foundations.schema import RATING, TIMESTAMP
from movielens_fractal.reading.events import Events, Reading
from movielens_fractal.source import cuts, holdout, matrix, time_units

_REPEATS = "repeats of a user and item"
_EARLIER = "rows whose user has the item in an earlier split"
_IN_THE_GAP, _OF_DROPPED_USERS = "rows in the gap", "rows of those users"
_MISREAD = "If this is a whole file of ratings, say which column is which with columns=."

Fields = dict[Any, np.ndarray]  # attributes, and by name what tells the rows apart
Dropped = dict[str, int]  # how many of what were left out


def binarize(
    events: Events, config: Config, label: str, given: np.ndarray | None = None
) -> matrix.Stored:
    """Returns the stored form of a source, and counts in `events.reading` what it leaves out.

    `given` has the split of each row, if the source came with its own. It uses `events.carried` up,
    so that no column is in memory twice.
    """
    dropped, width = events.reading.dropped, len(events.items.names)
    rows: Fields = {"pairs": np.multiply(events.users.codes, width, dtype=np.int64)}
    rows["pairs"] += events.items.codes
    is_all_train = config.test_from == NEVER
    is_cut = config.test_from is not None and not is_all_train
    given = None if is_all_train else given
    rows |= events.carried | ({} if given is None else {"splits": given})
    has_flags = _are_flags(events.carried.get(RATING))
    events.carried.clear()
    if TIMESTAMP not in rows and (config.with_timestamps or is_cut):
        raise Error(
            f"{'with_timestamps' if config.with_timestamps else 'test_from'} is set, but no column "
            f"of {label} holds the time of its events. If one does, name it with "
            "columns='timestamp=NAME'. If its rows are in time order, pass ordered=True."
        )
    if config.min_rating is not None:
        rows = _rated_at_least(config.min_rating, rows, dropped, label)
    rule, advice = (None if given is None else matrix.GIVEN), ""
    if is_all_train:
        rule = matrix.ALL_TRAIN
    elif is_cut:
        clock = cuts.Clock(rows[TIMESTAMP], events.time_unit, config.time_unit)
        rule, advice, rows["splits"] = matrix.CUT, f" Its {clock}.", clock.splits(config)
        events.reading.notes += clock.assumptions(config)
        dropped[_IN_THE_GAP] = int(np.count_nonzero(rows["splits"] == holdout.GAP))
        rows = _select(rows, rows["splits"] != holdout.GAP)
        _check_filled(rows["splits"], config, f"{label}: the cut", advice)

    if not _are_in_order(rows):
        rows = _select(rows, _order(rows))
    if not config.repeats:
        rows = _distinct(rows, dropped)
    elif rule == matrix.GIVEN and TIMESTAMP in rows and not config.with_timestamps:
        _note_overlap(rows, events.reading.notes)
    rows["users"], rows["items"] = (np.empty(len(rows["pairs"]), np.int32) for _ in range(2))
    np.divmod(rows.pop("pairs"), width, rows["users"], rows["items"], casting="unsafe")
    _, sizes = holdout.runs(rows["users"])
    if config.min_rating is not None:
        dropped["users with no rating of min_rating"] = len(events.users.names) - len(sizes)

    if rule is None and TIMESTAMP in rows:
        rows["splits"] = holdout.by_last_time(
            rows["users"], rows[TIMESTAMP], config.with_validation
        )
    if not config.with_timestamps:
        rows.pop(TIMESTAMP, None)
    if is_all_train:
        rows["splits"] = np.full(len(rows["users"]), holdout.TRAIN, np.int8)
    elif "splits" not in rows:
        rule = _seeded(sizes, config.with_validation, events.reading.notes, label)
    elif rule is None:
        rows = _with_enough_times(rows, config, events.reading, label)
    else:
        if rule == matrix.CUT:
            rows = _of_users_with_train(rows, "users with no train event", dropped)
        lost = "users" if config.repeats else "repeats and users"
        what = f"{label}: without {lost} who have no train event, the split"
        _check_filled(rows["splits"], config, what, advice)
    _note_losses(events, has_flags and config.min_rating is None)
    dropped["items that only dropped rows name"] = int(np.sum(~matrix.used(rows["items"], width)))
    if TIMESTAMP in rows:
        rows[TIMESTAMP], events.reading.time_unit = time_units.as_integers(
            rows[TIMESTAMP], events.time_unit
        )
        if not events.time_unit and (advice := time_units.advice_on_dates(rows[TIMESTAMP]) or ""):
            events.reading.notes.append(f"the timestamps are read as plain numbers. {advice}")
    return matrix.stored(rows, rule, events.users.names, events.items.names)


def rows_out_of_train(source: matrix.Source) -> int:
    """Returns how many rows the split holds out or drops, which `test_from="never"` would keep."""
    held_out = sum(split.nnz for name, split in source.splits.items() if name != "train")
    return held_out + rows_dropped_by_split(source)


def rows_dropped_by_split(source: matrix.Source) -> int:
    """Returns how many rows are in no split, because of the rule that made the splits."""
    dropped = source.reading.dropped
    return dropped.get(_IN_THE_GAP, 0) + dropped.get(_OF_DROPPED_USERS, 0)


def _select(rows: Fields, which: np.ndarray) -> Fields:
    """Replaces one column at a time, and returns the same dict."""
    for name, column in rows.items():
        rows[name] = column[which]
    return rows


def _rated_at_least(min_rating: float, rows: Fields, dropped: Dropped, label: str) -> Fields:
    if RATING not in rows:
        raise Error(f"min_rating is set, but {label} has no rating column; see columns=")
    unrated, low = np.isnan(rows[RATING]), rows[RATING] < np.float32(min_rating)
    dropped["rows with no rating"] = int(unrated.sum())
    dropped["rows below min_rating"] = int(low.sum())
    if (unrated | low).all():
        raise Error(f"{label}: no rating is at least min_rating={min_rating:g}")
    return _select(rows, ~(unrated | low))


def _distinct(rows: Fields, dropped: Dropped) -> Fields:
    """Keeps the last of sorted repeats.

    A pair belongs to the earliest split that has it, so none leaks.
    """
    if "splits" in rows:
        starts, sizes = holdout.runs(rows["pairs"])
        is_earliest = rows["splits"] == np.repeat(
            np.minimum.reduceat(rows["splits"], starts), sizes
        )
        dropped[_EARLIER] = int((~is_earliest).sum())
        rows = rows if is_earliest.all() else _select(rows, is_earliest)
    starts, sizes = holdout.runs(rows["pairs"])
    dropped[_REPEATS] = len(rows["pairs"]) - len(starts)
    return rows if len(starts) == len(rows["pairs"]) else _select(rows, starts + sizes - 1)


def _note_overlap(rows: Fields, notes: list[str]) -> None:
    """Counts the sorted rows that an earlier file has too, before their times are let go."""
    is_new = (np.diff(rows["pairs"]) != 0) | (rows[TIMESTAMP][1:] != rows[TIMESTAMP][:-1])
    starts, sizes = holdout.runs(np.append(0, np.cumsum(is_new)))
    earliest = np.repeat(np.minimum.reduceat(rows["splits"], starts), sizes)
    if count := np.count_nonzero(rows["splits"] != earliest):
        notes.append(
            f"{count:,} held-out rows have the user, item and time of a row in an earlier split. "
            "Pass with_timestamps=True, and nobody is tested on those."
        )


def _are_in_order(rows: Fields) -> bool:
    """Tells whether the rows ascend by pair and then by time, with no tie left to break."""
    pairs = rows["pairs"]
    ascends = pairs[1:] > pairs[:-1]
    if TIMESTAMP in rows:
        ascends |= (pairs[1:] == pairs[:-1]) & (rows[TIMESTAMP][1:] > rows[TIMESTAMP][:-1])
    return bool(ascends.all())


def _order(rows: Fields) -> np.ndarray:
    """Sorts by pair, by time and by all else, so that the order of a file's rows has no effect."""
    order = np.argsort(rows["pairs"])
    same = np.diff(rows["pairs"][order]) == 0  # as the next row
    for name in sorted(
        rows.keys() - {"pairs"}, key=lambda x: (x != TIMESTAMP, x != RATING, getattr(x, "name", ""))
    ):
        tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
        if not len(tied):
            break
        groups, values = np.cumsum(~np.append(False, same)[tied]), rows[name][order[tied]]
        if values.dtype.kind == "f":
            values = np.nan_to_num(values, nan=-np.inf, posinf=np.inf)
        turns = np.lexsort((values, groups))
        order[tied] = order[tied[turns]]
        same[tied[:-1]] &= values[turns[1:]] == values[turns[:-1]]
    return order


def _of_users_with_train(rows: Fields, others: str, dropped: Dropped) -> Fields:
    starts, sizes = holdout.runs(rows["users"])
    stays = np.minimum.reduceat(rows["splits"], starts) == holdout.TRAIN
    dropped[others], dropped[_OF_DROPPED_USERS] = int((~stays).sum()), int(sizes[~stays].sum())
    return rows if stays.all() else _select(rows, np.repeat(stays, sizes))


def _with_enough_times(rows: Fields, config: Config, reading: Reading, label: str) -> Fields:
    times = f"{'three' if config.with_validation else 'two'} distinct timestamps"
    _, sizes = holdout.runs(rows["users"])
    kept = _of_users_with_train(rows, f"users with fewer than {times}", reading.dropped)
    share = len(kept["users"]) / sizes.sum()
    possible = sizes[sizes > 1 + config.with_validation].sum() / sizes.sum()
    remedy = f"Most users have too few rows. {_MISREAD}"
    if possible > 2 * share:  # it is the times that are too few
        remedy = (
            "If the rows are in time order, pass ordered=True. "
            "To hold out by seed instead, pass columns='timestamp='."
        )
    if not share:
        raise Error(f"{label}: no user has {times}, so nothing is left to train on. {remedy}")
    if share < 0.5:
        reading.notes.append(
            f"MOST OF THE FILE IS DROPPED: only {share:.0%} of the interactions are of users who "
            f"have {times}. {remedy}"
        )
    return kept


def _are_flags(ratings: np.ndarray | None) -> bool:
    if ratings is None or (ratings > 1).any():
        return False
    return {*np.unique(ratings[ratings >= 0])} == {0, 1}


def _note_losses(events: Events, counts_zeros: bool) -> None:
    reading = events.reading
    if (lacking := reading.dropped.get("rows with no user, item or time", 0)) > reading.rows / 2:
        reading.notes.append(
            f"MOST OF THE FILE IS DROPPED: {lacking / reading.rows:.0%} of the rows lack a user, "
            "an item or a time. If another column has them, name it with columns=."
        )
    repeats = sum(reading.dropped.get(why, 0) for why in (_REPEATS, _EARLIER))
    to_keep = "To keep every row as an event, pass repeats=True, with growth='natural'."
    if repeats > reading.rows / 2:
        reading.notes.append(
            f"MOST OF THE FILE IS DROPPED: {repeats / reading.rows:.0%} of the rows repeat a user "
            "and an item, and a pair counts once. If other columns hold those, name them with "
            f"columns=. {to_keep}"
        )
    elif repeats:
        reading.notes.append(f"a user and an item that come again count once. {to_keep}")
    if len(events.items.names) == reading.rows > 1:
        reading.notes.append(f"NO ITEM COMES TWICE, so those may be no items. {_MISREAD}")
    if counts_zeros:
        reading.notes.append(
            "the ratings are 0 and 1, and the zeros count as interactions too; to drop them, pass "
            "min_rating=1"
        )


def _seeded(sizes: np.ndarray, with_validation: bool, notes: list[str], label: str) -> str | None:
    """Returns the rule of a source with no times, whose split is drawn as it is opened."""
    if sizes.max() < 2 + with_validation:
        least = "three" if with_validation else "two"
        raise Error(f"{label}: no user has {least} interactions. {_MISREAD}")
    one_more = ", and one more for validation if they have three" if with_validation else ""
    notes.append(
        "no timestamps: one seeded interaction of each user who has two or more is held out"
        f"{one_more}; if the rows or a line's items are in time order, pass ordered=True"
    )
    return matrix.TWO_BY_SEED if with_validation else None


def _check_filled(splits: np.ndarray, config: Config, what: str, advice: str) -> None:
    validated = (
        config.with_validation
        or config.validation_from is not None
        or "validation" in parts_of(config.source)
    )
    for name, size in zip(SPLITS, np.bincount(splits, minlength=len(SPLITS)), strict=True):
        if not size and (validated or name != "validation"):
            raise Error(f"{what} leaves {name} empty.{advice}")
