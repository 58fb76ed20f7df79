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
        ({"rows": 10**4, "cols": 10**3}, "blocks.*growth='long_tail' has no such limit"),
        (LONG_TAIL | {"rows": 2, "cols": 4000}, "cols=4,000 cannot be had"),
        ({"time_spread": 0.5}, "time_spread has no meaning with growth='fractal'"),
    ],
)
def test_bad_sizes(fields, message):
    with pytest.raises(mf.Error, match=message):
        sized(**fields)


def test_the_flags(capsys):
    flags = "--source=synthetic-small", "--growth=long_tail", "--num-users=50M", "--num-items=5M"
    assert support.command("info", *flags, "--json") == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["num_users"], found["num_items"]) == (50_000_000, 5_000_000)
