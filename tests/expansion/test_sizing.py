"""Sizes by target. `synthetic-small` has 1,000 users, 1,500 items and about 53,000 events."""

import json
import re

import pytest

import movielens_fractal as mf
from tests import support

LONG_TAIL = {"growth": "long_tail"}


def sized(**fields):
    return mf.expand(source="synthetic-small", **fields)


@pytest.mark.parametrize(
    ("fields", "users", "items"),
    [
        ({"num_users": 4400}, 4000, 48_000),
        ({"num_users": "9k", "num_items": 4e3}, 9000, 4500),
        (LONG_TAIL, 16_000, 6000),
        (LONG_TAIL | {"num_users": "0.1M"}, 100_000, 15_000),
        (LONG_TAIL | {"num_users": 50e6, "num_items": "5,000,001"}, 50_000_000, 5_000_001),
        (LONG_TAIL | {"num_users": 9000, "cols": 2}, 9000, 3000),
    ],
)
def test_the_nearest_size_is_chosen_and_its_recipe_holds_it(fields, users, items, caplog):
    data = sized(**fields)
    assert (data.num_users, data.num_items) == (users, items)
    assert (f"{users:,} users, {items:,} items" in caplog.text) == ("num_users" in fields)
    assert data.config.num_users is None
    assert data.recipe["format_version"] == (4 if "growth" in fields else 1)
    again = mf.expand(json.loads(json.dumps(data.recipe)))
    assert (again.users(users - 9, users) != data.users(users - 9, users)).nnz == 0


@pytest.mark.parametrize("fields", [{}, LONG_TAIL, {"num_users": 2e5, "num_items": 3e5}])
def test_events_are_met_by_the_rate_the_blocks_or_the_users(fields):
    assert sized(num_events="5M", **fields).num_interactions() == pytest.approx(5e6, 0.01)


@pytest.mark.parametrize(
    ("fields", "name"),
    [
        ({"num_users": 10}, "num_users"),
        ({"num_users": 50e6, "num_items": 5e6}, "num_items"),
        ({"rows": 2, "cols": 2, "num_events": 1e9}, "num_events"),
        ({"rows": 2000, "num_items": "1T"}, "num_items"),
        ({"num_users": "1T", "cols": 1400}, "num_users"),
        ({"num_events": 5}, "num_events"),
        (LONG_TAIL | {"num_items": 9}, "num_items"),
        (LONG_TAIL | {"rows": 2, "num_items": 1e9}, "num_items"),
        (LONG_TAIL | {"num_users": 1e4, "num_events": 1e9}, "num_events"),
    ],
)
def test_a_size_that_cannot_be_had_is_refused_with_one_that_can(fields, name):
    with pytest.raises(mf.Error, match=f"{name}=.* cannot be had") as error:
        sized(**fields)
    nearest = int(re.search(r"nearest is ([\d,]+)", str(error.value))[1].replace(",", ""))
    data = sized(**fields | {name: nearest})
    found = data.num_interactions() if name == "num_events" else getattr(data, name)
    assert found == pytest.approx(nearest, 0.01)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"num_users": "lots"}, "a number like 50000000, 5e7 or 50M"),
        ({"num_users": 5000, "rows": 5}, "rows and num_users both set the size"),
        ({"rows": 10**4, "cols": 10**3}, "blocks.*growth='natural' has no such limit"),
        (LONG_TAIL | {"rows": 2, "cols": 4000}, "cols=4,000 cannot be had"),
        ({"time_spread": 0.5}, "time_spread has no meaning with growth='fractal'"),
    ],
)
def test_bad_sizes(fields, message):
    with pytest.raises(mf.Error, match=message):
        sized(**fields)


@pytest.mark.parametrize(
    ("fields", "warning"),
    [
        (LONG_TAIL | {"num_users": 1400}, "num_users=1,400 is missed by 29%: the nearest is 1,000"),
        ({"num_users": 1600, "cols": 2}, "num_users=1,600 is missed by 25%"),
        ({"rows": 2, "num_items": 2000}, "num_items=2,000 is missed by 25%"),
        (LONG_TAIL | {"num_events": 75_000}, "num_events=75,000 is missed by 29%"),
        (LONG_TAIL | {"num_users": 1100, "num_items": 2000}, None),
    ],
)
def test_a_size_that_is_missed_by_a_tenth_gets_a_warning(fields, warning, caplog):
    sized(**fields)
    assert warning in caplog.text if warning else "missed" not in caplog.text


def test_a_catalogue_that_was_chosen_follows_the_rows_and_one_that_was_named_stays(caplog):
    chosen, named = sized(rows=4, **LONG_TAIL), sized(rows=4, num_items=3000, **LONG_TAIL)
    assert chosen.num_items == named.num_items == mf.expand(chosen, seed=1).num_items
    caplog.clear()
    assert mf.expand(named, rows=64).num_items == 3000
    assert "catalogue" not in caplog.text
    assert mf.expand(chosen, rows=64).recipe == sized(rows=64, **LONG_TAIL).recipe
    assert mf.expand(mf.expand(chosen, seed=1), rows=64).num_items == 12_000
    assert mf.expand(chosen, source=support.ratings()).num_items == 2 * 37

    reopened = mf.expand(chosen.recipe)  # which does not say who chose
    assert mf.expand(reopened, rows=64).num_items == 3000
    assert "kept the 3,000 items of the earlier 4 rows" in caplog.text
    assert mf.expand(reopened, rows=64, num_items=None).num_items == 12_000


@pytest.mark.parametrize(
    "maker",
    [
        *(getattr(mf.ncf, f"{x}_{y}") for x in ("train", "eval") for y in ("batches", "dataset")),
        *(getattr(mf.sequences, f"{x}_batches") for x in ("train", "eval", "event")),
    ],
)
def test_none_is_no_data(maker):
    with pytest.raises(mf.Error, match=r"data must be an expansion.*got None"):
        maker(None, 8)


def test_the_flags(capsys):
    flags = "--source=synthetic-small", "--growth=long_tail", "--num-users=50M", "--num-items=5M"
    assert support.command("info", *flags, "--json") == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["num_users"], found["num_items"]) == (50_000_000, 5_000_000)
