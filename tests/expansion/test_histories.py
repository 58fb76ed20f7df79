"""Whole histories, and a user's events in time order."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import movielens_fractal as mf
from movielens_fractal.expansion.listing import ranges
from tests import reference, support
from tests.batches.test_events import DAY
from tests.support import SPLITS


@settings(max_examples=20)
@given(seed=st.integers(0, 999), length=st.none() | st.integers(1, 12), count=st.integers(0, 40))
def test_the_histories_of_any_users_as_of_any_times(data, seed, length, count):
    rng, events = np.random.RandomState(seed), support.events(data)
    users = rng.randint(data.num_users, size=count)
    before = 1_500_000_000 + DAY * rng.randint(-1, 10, count) + rng.randint(2, size=count)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ranges, "_ENTRIES_AT_ONCE", 300)
        indptr, *columns = data.histories_of(users, before=before, length=length)
    for k, user in enumerate(users):
        found = zip(*(x[indptr[k] : indptr[k + 1]] for x in columns), strict=True)
        assert list(found) == [x for x in events[user] if x[1] < before[k]][-(length or 999) :]
    np.testing.assert_equal(data.histories_of([3, 4]), data.histories(3, 5))


@pytest.mark.parametrize("split", SPLITS)
def test_histories_agree_with_the_plain_version(each_growth, split):
    data = mf.expand(each_growth, with_timestamps=True)
    assert support.lists(data, split) == support.lists(each_growth, split)
    records, stars = support.expected_records(data, split), data.users(0, data.num_users, split)
    for record, events in zip(records, reference.histories(data, split), strict=True):
        assert list(zip(record["item_ids"], record["timestamps"], strict=True)) == events
        assert record["ratings"] == [stars[record["user_id"], item] for item, _ in events]


def test_a_block_keeps_a_user_whole_and_items_keep_their_names(tiny_csv):
    data, table = (
        mf.expand("3x4", source=tiny_csv, keep="histories", with_timestamps=True),
        support.ratings(),
    )
    found = pd.DataFrame(
        (x["user_id"], *event)
        for split in SPLITS
        for x in support.expected_records(data, split)
        for event in zip(x["item_ids"], x["timestamps"], strict=True)
    )
    rows, columns = data.origins(found[0], found[1])
    width = len(data.source.item_ids)
    np.testing.assert_array_equal(columns, found[1] % width)
    found["userId"], found["movieId"] = data.source.user_ids[rows], data.source.item_ids[columns]
    for _, copy in found.groupby([0, found[1] // width]):
        own = table[table.userId == copy.userId.iloc[0]]
        assert sorted(zip(copy.movieId, copy[2], strict=True)) == sorted(
            zip(own.movieId, own.timestamp, strict=True)
        )


def test_equal_times_are_not_in_the_order_of_ids():
    table = support.ratings(200, 60, 0.5)
    table["timestamp"] = table.movieId == table.groupby("userId").movieId.transform("min")
    table = table.astype({"timestamp": int})
    data = mf.expand(
        "2x8", source=table, keep="histories", with_timestamps=True, mean_keep_rate=0.5
    )
    steps = np.concatenate([np.diff(x["item_ids"]) for x in support.expected_records(data)])
    across = np.abs(steps) >= 60
    for chosen in (steps[across], steps[~across]):
        assert np.mean(chosen > 0) == pytest.approx(0.5, abs=0.06)
