"""An outline hides each person, by its five rules."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import movielens_fractal as mf
from movielens_fractal.source.outlines.measuring.shares import Shares
from tests.outlines import shop
from tests.outlines.shop import DAY, HOUR, START
from tests.support import command

SUNDAY, LONG_BEFORE, LONG_AFTER = START + 13 * DAY, 3 * DAY, START + 4000 * DAY


def planted(tables, count, day, price, word="bot", items="one", age=117):
    """Returns a shop with one more user, who has all their events in one hour."""
    events, catalogue, users = tables
    numbers = np.arange(count)
    item = {"one": 7, "own": 10**6 + numbers, "both": np.where(numbers % 2, 7, 10**6 + numbers)}
    bot = {
        "user": 9999,
        "item": item[items],
        "timestamp": day + 3 * HOUR + numbers % HOUR,
        "rating": price,
        "kind": np.where(numbers % 2, "view", word),
        "price": price,
        "quantity": price,
        "gift": True,
        "session_id": numbers if items == "own" else count,
        "page": np.where(numbers % 2, "secret-150", word),
    }
    their_items = {
        "item": 10**6 + numbers,
        "brand_id": np.where(numbers % 2, "brand-3", word),
        "grams": count * 1000,
    }
    their_row = {"user": [9999], "country": word, "age": age}
    return [
        pd.concat([table, pd.DataFrame(more)], ignore_index=True)
        for table, more in ((events, bot), (catalogue, their_items), (users, their_row))
    ]


@pytest.mark.parametrize("items", ["one", "own", "both"])
def test_the_file_is_the_same_whatever_a_planted_user_does(tmp_path, items):
    files = set()
    for count, day, price in (
        (7777, SUNDAY, 1e6),
        (77_777, LONG_BEFORE, 123_456_789.25),
        (7777, LONG_AFTER, -5e20),
    ):
        tables = planted(shop.tables(), count, day, price, items=items)
        for name, table in zip(("events", "items", "users"), tables, strict=True):
            table.to_parquet(tmp_path / f"{name}.parquet")
        flags = ["--source", tmp_path / "events.parquet", "--carry", ",".join(shop.CARRY)]
        flags += [f"--{x}-table={tmp_path}/{x}s.parquet" for x in ("item", "user")]
        flags += ["--repeats", "--with-ratings", "--out", tmp_path / "o.json", "--overwrite"]
        assert command("outline", *flags) == 0
        files.add((tmp_path / "o.json").read_bytes())
    assert len(files) == 1


def test_a_crawler_does_not_decide_the_rows_of_a_few_rare_items():
    events, items, users = shop.tables()
    events["item"] %= 100
    events.loc[:79, "item"] = 500 + np.arange(80) ** 2 // 130  # which one, two or a few users have
    first, second = (
        shop.opened(*planted((events, items, users), count, SUNDAY, 1e6, items="own")).outline()
        for count in (777, 7777)
    )
    assert first == second


def test_one_user_cannot_widen_a_grid():
    events, items, users = shop.tables(200, 3000)
    events["price"] = events.rating // 2

    def with_tester(days):
        numbers = np.arange(1, days + 1)
        theirs = events[:days].assign(user=999, item=7, timestamp=START - numbers * DAY)
        theirs["price"] = 1e6 * 1.1 ** (numbers % 250)
        return shop.opened(pd.concat([events, theirs]), items, users).outline()

    for outline in (with_tester(400), with_tester(1500)):
        assert outline["traffic"]["days_in_a_total"] == 1
        (prices,) = (column["rows"] for column in outline["columns"] if column["name"] == "price")
        assert [row[:2] for row in prices] == [[0, 0], [1, 1], [2, 2]]


def test_one_users_word_does_not_turn_a_column_into_text(tmp_path):
    events, items, users = shop.tables()
    outlines = []
    for price, quantity, gift in ((None, None, None), ("free", "two", "maybe")):
        theirs = events[:1].assign(price=price, quantity=quantity, gift=gift, user=999)
        pd.concat([events.astype(object), theirs]).to_csv(tmp_path / "events.csv", index=False)
        outlines.append(shop.opened(tmp_path / "events.csv", items, users).outline())
    assert outlines[0] == outlines[1]


def test_a_bot_does_not_decide_the_unit_of_time():
    outlines = []
    for count in (777, 77_777):
        events, items, users = planted(shop.tables(), count, LONG_BEFORE, 1e6)
        events["timestamp"] *= np.where(events.user == 9999, 0, 1000)
        outlines.append(shop.opened(events, items, users, time_unit=None).outline())
    assert outlines[0] == outlines[1]
    assert [*outlines[0]["traffic"]["days"]] == ["2024-01-01"]


def test_times_that_no_date_names_are_left_out_or_refused(caplog):
    events, items, users = shop.tables()
    dates = events.timestamp.to_numpy().astype("datetime64[s]")
    dates[:50] = "9999-12-31"
    assert [
        *shop.opened(events.assign(timestamp=dates), items, users).outline()["traffic"]["days"]
    ] == ["2024-01-01"]
    assert "the times of 50 events" in caplog.text
    with pytest.raises(mf.Error, match="say what they count with time_unit"):
        shop.opened(events, items, users, time_unit="D").outline()


def test_it_says_when_the_split_has_dropped_users(caplog):
    assert shop.opened(*shop.tables(400, 900), test_from=None).outline()
    assert "rows that the split dropped; test_from='never' keeps them" in caplog.text


def test_a_rare_round_number_counts_in_its_range(outline):
    (ages,) = (column["rows"] for column in outline["user_table"] if column["name"] == "age")
    assert [60, 65] in [row[:2] for row in ages]
    assert sum(row[2] for row in ages) > 0.9 * 400


EMPTY_DAYS = st.integers(-(10**7), -60).map(lambda x: START + x * DAY) | st.just(LONG_AFTER)
BOTS = st.tuples(
    st.integers(2000, 9000),
    EMPTY_DAYS,
    st.floats(1e5, 1e30) | st.floats(-1e30, -1e5),
    st.text("XYZ", min_size=1, max_size=5),
)


@settings(max_examples=12)
@given(
    st.integers(100, 300), st.integers(0, 99), BOTS, BOTS, st.sampled_from(["one", "own", "both"])
)
def test_no_shop_tells_one_lone_extreme_from_another(users, seed, bot, other, items):
    tables = shop.tables(users, 12 * users, seed)
    first, second = (
        shop.opened(*planted(tables, *x, items=items, age=x[0])).outline() for x in (bot, other)
    )
    assert first == second


@given(
    st.lists(
        st.tuples(st.integers(0, 24), st.integers(-1, 2), st.integers(0, 50) | st.just(10**9)),
        min_size=40,
        max_size=120,
    )
)
def test_totals_follow_the_first_two_rules(rows):
    table = pd.DataFrame(sorted(rows), columns=["user", "cell", "amount"])
    indptr = np.searchsorted(table.user, np.arange(26))
    totals = Shares.of(indptr, table.cell.to_numpy(), 3, np.array(table.amount, float)).totals()
    for cell in range(3):
        amounts = sorted(table[table.cell == cell].groupby("user").amount.sum())
        capped = sum(min(x, 2 * amounts[-3]) for x in amounts) if len(amounts) >= 10 else 0
        assert totals[cell] == capped


@pytest.mark.parametrize("crowd", [9, 10])
def test_what_nine_users_share_is_hidden_and_what_ten_do_is_not(crowd):
    events, items, users = shop.tables()
    theirs = events.user >= 400 - crowd
    events.loc[theirs, ["kind", "price", "timestamp"]] = "refund", 70_000, LONG_AFTER
    users.loc[users.user >= 400 - crowd, "country"] = "Andorra"
    items.loc[0, "grams"] = 6 * 10**6  # a bestseller, and so no secret of anybody's
    text = json.dumps(shop.opened(events, items, users).outline())
    for secret in ("refund", "[70000, 70000", "2034-12-14", "Andorra"):
        assert (secret in text) == (crowd == 10), secret
    assert "6000000" in text


def test_figures_have_two_digits_and_nothing_names_the_source(tmp_path, real, outline):
    without_dates = re.sub(r'"[^"]*"', "", json.dumps(outline))
    for figure in re.findall(r"[\d.]+(?:e-?\d+)?", without_dates):
        assert float(figure) == float(f"{float(figure):.2g}")
    text = json.dumps(mf.expand("2x", source=outline, **shop.INVENTED).recipe)
    for secret in ("secret-", "brand-", *(x[:12] for x in real.source.digests), '"IS"', '"LI"'):
        assert secret not in text
    assert len(json.dumps(outline)) < 9000


def test_a_hundred_users_are_the_fewest():
    assert shop.opened(*shop.tables(100, 2000)).outline()["users"]["rows"]
    with pytest.raises(
        mf.Error, match="needs 100 users to hide each of them, and the source has 99"
    ):
        shop.opened(*shop.tables(99, 2000)).outline()


@pytest.mark.parametrize(("days", "width"), [(20, 1), (600, 7), (1500, 14)])
def test_the_narrowest_grid_that_hides_under_a_tenth_is_taken(days, width):
    numbers = np.arange(1200)
    log = {
        "user": numbers % 300,
        "item": numbers % 7,
        "timestamp": START + numbers * days // 1200 * DAY,
    }
    traffic = mf.expand("1x", source=pd.DataFrame(log), **shop.WHOLE).outline()["traffic"]
    assert traffic["days_in_a_total"] == width
    assert traffic["hours"] == [1200] + [0] * 23


def test_a_crowd_on_a_far_date_does_not_list_the_days_between():
    events, items, users = shop.tables()
    events.loc[:30, "timestamp"] = 0
    days = shop.opened(events, items, users).outline()["traffic"]["days"]
    assert {date: len(totals) for date, totals in days.items()} == {
        "1970-01-01": 1,
        "2024-01-01": 55,
    }


def test_the_outline_is_of_all_splits_and_needs_times(outline):
    tables = shop.tables()
    assert shop.opened(*tables, test_from=0.99, with_validation=True).outline() == outline
    with pytest.raises(mf.Error, match="with_timestamps=True"):
        shop.opened(*tables, with_timestamps=False).outline()


def test_times_in_any_unit_give_one_outline(outline):
    events, items, users = shop.tables()
    events["timestamp"] = events.timestamp * 1000 + 1
    assert shop.opened(events, items, users, time_unit=None).outline() == outline


def test_the_command_says_what_it_tells_and_loses_no_file(tmp_path, monkeypatch, capsys, caplog):
    monkeypatch.chdir(tmp_path)
    events, items, _ = shop.tables()
    events.loc[0, "timestamp"] = 5
    events.to_csv("events.csv", index=False), items.to_parquet("items.parquet")
    words = "outline", "--source=events.csv", "--repeats", "--carry=kind,page"
    assert command(*words, "--item-table=items.parquet") == 0
    printed = capsys.readouterr().out
    for phrase in (
        "about 400 users",
        "the totals of 'buy', 'cart', 'view'",
        "the column 'tags', as it holds lists",
        "the times of 1 events",
        "not differential privacy",
    ):
        assert phrase in printed
    fields = shop.WHOLE | {"carry": "kind,page", "item_table": "items.parquet"}
    stored = json.loads((tmp_path / "outline.json").read_text())
    assert stored == mf.expand("1x", source="events.csv", **fields).outline()
    assert "leaves out the column 'tags'" in caplog.text

    before = (tmp_path / "events.csv").read_bytes()
    assert command(*words) == command(*words, "--out=events.csv", "--overwrite") == 2
    assert command("outline") == 2  # whose default source would be a download
    assert (tmp_path / "events.csv").read_bytes() == before
    assert command(*words, "--overwrite") == 0
