"""Logs whose faults could pass in silence. Each gets a warning or a refusal, whose remedy works."""

import re

import numpy as np
import pandas as pd
import pytest

import movielens_fractal as mf
from movielens_fractal.foundations import caveats
from tests import support

ROWS = np.arange(60)
CLEAN = pd.DataFrame(
    {"user": ROWS % 10 + 1, "item": ROWS * 7 % 13 + 1, "time": 1_700_000_000 + 9_013 * ROWS}
)
WHEN = pd.to_datetime(CLEAN.time, unit="s")
LOG = {"growth": "long_tail", "with_timestamps": True, "repeats": True}


@pytest.fixture
def expand(tmp_path):
    def expanded(table, header=True, **fields):
        table.to_csv(tmp_path / "log.csv", index=False, header=header)
        return mf.expand("4x1", source=tmp_path / "log.csv", **LOG | fields)

    caveats.once.cache_clear()
    return expanded


def digests(table, **fields):
    return mf.expand("4x1", source=table, **LOG | fields).source.digests


def column(data, name):
    return sorted(
        x for split in data.source.splits for x in data.table(0, 10, split)[name].to_pylist()
    )


@pytest.mark.parametrize("growth", ["long_tail", "natural"])
def test_a_clean_log_gets_no_warning(expand, caplog, growth):
    expand(CLEAN, growth=growth)
    assert [x for x in caplog.messages if not re.match("natural growth|the catalogue", x)] == []


@pytest.mark.parametrize(
    ("strays", "date"),
    [
        ([0], "1970-01-01"),
        ([4_102_444_800], "2100-01-01"),
        ([253_402_300_799], "9999-12-31"),
        ([-86_400, 0, 0, 2**32], "1969-12-31"),
    ],
)
def test_a_stray_time(expand, caplog, strays, date):
    times = pd.Series([*strays, *CLEAN.time[len(strays) :]])
    data = expand(CLEAN.assign(time=times))
    pattern = rf"{len(strays)} event.* \({date}\).* over ([\d,.]+) days.* over ([\d.]+) days"
    spreads = [float(x.replace(",", "")) for x in re.search(pattern, caplog.text).groups()]
    expected = [np.ptp(x) * data.config.time_spread / 86_400 for x in (times, times[len(strays) :])]
    assert spreads == pytest.approx(expected, abs=0.06)
    emptied = CLEAN.assign(time=times.astype("Int64").mask(times.index < len(strays)))
    assert expand(emptied, drop_missing=True).source.digests == digests(CLEAN[len(strays) :])


def test_a_second_busy_time_has_no_strays(expand, caplog):
    expand(CLEAN.assign(time=CLEAN.time + 86_400 * 30 * (ROWS >= 50)))
    assert "far from" not in caplog.text


def test_natural_growth_warns_of_a_stray_that_its_spread_passes_over(expand, caplog):
    expand(CLEAN.assign(time=CLEAN.time.mask(ROWS == 0, 0)), growth="natural")
    spreads = re.search(r"1970-01-01.* over ([\d.]+) days.* over ([\d.]+) days", caplog.text)
    assert float(spreads[1]) == pytest.approx(float(spreads[2]), rel=0.1)


@pytest.mark.parametrize(
    ("role", "name"), [("user", -1), ("user", "visitor7"), ("item", "unknown")]
)
def test_one_id_that_may_stand_for_many(expand, caplog, role, name):
    expand(pd.concat([CLEAN, CLEAN.assign(**{role: name})]))
    assert f"the {role} id {name} has 50% of the rows" in caplog.text


def test_a_bestseller_is_no_stand_in(expand, caplog):
    expand(pd.concat([CLEAN, CLEAN.assign(item=5)]))
    assert "of the rows" not in caplog.text


@pytest.mark.parametrize(("first", "second"), [(1, 10**3), (10**6, 10**3), (10**3, 10**9)])
@pytest.mark.parametrize("stray", [0, 1])
def test_times_in_two_units(expand, first, second, stray):
    times = CLEAN.time * np.where(ROWS % 2, second, first) * (60 - stray > ROWS)
    with pytest.raises(mf.Error, match=r"line 3: the timestamp \d+ is in another unit"):
        expand(CLEAN.assign(time=times))


def test_a_count_from_zero_has_one_unit_however_far_it_runs(expand):
    times = (1.7**ROWS).astype(np.int64) + ROWS
    assert column(expand(CLEAN.assign(time=times), time_spread=0), "timestamp") == [*times]


@pytest.mark.parametrize("zone", ["+09:00", " JST", "-0500"])
def test_some_times_with_a_zone_and_some_without(expand, caplog, zone):
    expand(CLEAN.assign(time=WHEN.astype(str) + np.where(ROWS % 3, zone, "")))
    assert re.search(f"20 time.* no zone .*line 2.* {re.escape(zone.strip())}", caplog.text)


@pytest.mark.parametrize("date_format", [None, "%Y-%m-%d %H:%M:%S %Z"])
@pytest.mark.parametrize("zone", ["CST", "IST", "JST"])
def test_one_zone_that_is_not_known(expand, caplog, zone, date_format):
    expand(CLEAN.assign(time=WHEN.astype(str) + f" {zone}"), date_format=date_format)
    assert (f"the zone {zone} is unknown" in caplog.text) == (zone != "JST")


@pytest.mark.parametrize("kind", [int, float])
@pytest.mark.parametrize(
    ("spelling", "unit"),
    [("%Y%m%d%H%M%S", "s"), ("%Y%m%d%H%M", "min"), ("%Y%m%d%H", "h"), ("%y%m%d%H", "h")],
)
def test_dates_in_digits(expand, caplog, spelling, unit, kind):
    table = CLEAN.assign(time=WHEN.dt.strftime(spelling).astype(kind))
    expand(table)
    (remedy,) = re.findall("date_format='(.*?)'", caplog.text)
    expected = digests(CLEAN.assign(time=WHEN.dt.floor(unit)))
    assert expand(table, date_format=remedy).source.digests == expected
    assert digests(table, date_format=remedy) == expected


@pytest.mark.parametrize("zero", ["0000-00-00 00:00:00", "0000-00-00", "00.00.0000"])
@pytest.mark.parametrize("row", [0, 9])
def test_a_date_of_zeros_is_a_gap(expand, zero, row):
    table = CLEAN.assign(time=WHEN.astype(str).mask(row == ROWS, zero))
    with pytest.raises(mf.Error, match=f"line {row + 2}: the timestamp is missing.*drop_missing"):
        expand(table)
    assert expand(table, drop_missing=True).source.digests == digests(CLEAN.drop(index=row))


def test_one_bad_date_is_not_answered_with_a_format(expand):
    with pytest.raises(mf.Error, match="line 11: the timestamp 'soon' is unlike") as refusal:
        expand(CLEAN.assign(time=WHEN.astype(str).mask(ROWS == 9, "soon")))
    assert "date_format" not in str(refusal.value)


@pytest.mark.parametrize("spelling", ["{}.00", "{}.000", "{}.", "{}.0000000000"])
@pytest.mark.parametrize("word", [13, "gift"])
def test_an_id_with_any_number_of_zeros(expand, caplog, spelling, word):
    clean = CLEAN.assign(item=CLEAN.item.astype(object).replace(13, word))
    items = [spelling.format(x) if k % 2 and x != word else x for k, x in enumerate(clean.item)]
    assert expand(clean.assign(item=items)).source.digests == digests(clean)
    assert "are read as one item" in caplog.text


@pytest.mark.parametrize("ids", [["7", "7.0", "7.1"], ["1", "999", "1.000"], ["1", "1.0", *"abcd"]])
def test_ids_whose_decimals_count_stay_apart_with_a_note(expand, caplog, ids):
    assert sorted(expand(CLEAN.assign(item=ids * (60 // len(ids)))).source.item_ids) == sorted(ids)
    assert "ids that only look alike stay apart" in caplog.text


@pytest.mark.parametrize("day", ["day", "days_since_start", "DayOfYear", "date_id"])
@pytest.mark.parametrize("seconds", [1, 60, 3600, 1e-3])
def test_a_count_of_days_beside_a_part_of_the_day(expand, day, seconds):
    days, rest = divmod(CLEAN.time - 1_699_920_000, 86_400)
    table = CLEAN.assign(time=(rest // seconds).astype(int), **{day: days})
    with pytest.raises(mf.Error, match=f"time may be a time of day, and {day} the day") as refusal:
        expand(table)
    remedy = re.search("columns='(.*?)'", str(refusal.value))[1]
    assert expand(table, columns=remedy).source.digests == digests(CLEAN.assign(time=days))


@pytest.mark.parametrize("days", [ROWS // 9, ROWS // 3 % 7, CLEAN.user * 7 % 10])
def test_a_day_that_cannot_change_a_users_order_is_no_doubt(expand, days):
    table = CLEAN.assign(time=ROWS * 977 + 60)
    assert expand(table.assign(day=days)).source.digests == digests(table)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("cookie", [f"4123456780.170000000{k}" for k in range(3)]),
        ("x", ["1e400", "2e400", "12"]),
        ("app_version", ["1.1", "1.10", "1.2"]),
    ],
)
def test_values_that_differ_stay_different(expand, caplog, name, cells):
    assert column(expand(CLEAN.assign(**{name: cells * 20}), carry=name), name) == sorted(
        cells * 20
    )
    assert "would be one number" in caplog.text


def test_a_price_in_two_spellings_is_one_number_with_a_note(expand, caplog):
    data = expand(CLEAN.assign(price=["1.5", "1.50"] * 30), carry="price")
    assert set(column(data, "price")) == {1.5}
    assert "'1.5' and '1.50' are read as one number" in caplog.text


@pytest.mark.parametrize("words", [["True", "1", "False", "0"], ["buy", "BUY", "view", "cart"]])
def test_other_spellings_of_a_label(expand, caplog, words):
    data = expand(CLEAN.assign(x=words * 15), carry="x")
    mf.sequences.event_batches(data, 8, label={"x": words[:2]})
    assert "also has" not in caplog.text
    mf.sequences.event_batches(data, 8, label={"x": words[:1]})
    assert f"x also has {words[1]!r}, and those events get the label 0" in caplog.text


@pytest.mark.parametrize(
    ("words", "offer"), [(["f", "t"], "['t']"), (["No", "Yes"], "['Yes']"), (["a", "b"], "[...]")]
)
def test_a_label_of_text_is_refused_with_its_values(expand, words, offer):
    data = expand(CLEAN.assign(x=words * 30), carry="x")
    with pytest.raises(mf.Error) as refusal:
        mf.sequences.event_batches(data, 8, label="x")
    assert f"{words[0]!r}, {words[1]!r}" in str(refusal.value)
    assert str(refusal.value).endswith(f"label={{'x': {offer}}}")


@pytest.mark.parametrize("name", ["click", "is_liked", "is_bot", "dislike", "is_mobile"])
def test_only_a_response_gets_the_advice_to_drop_its_zeros(expand, caplog, name):
    expand(CLEAN.assign(**{name: ROWS % 2}))
    assert ("to drop them" in caplog.text) == (name in ("click", "is_liked"))


def test_a_column_is_carried_by_the_name_that_the_notes_give_it(expand):
    table = CLEAN.assign(kind=["view", "cart", "buy"] * 20)
    data = expand(table, header=False, carry=["column 4"])
    assert column(data, "column 4") == sorted(table.kind)


def test_a_column_is_carried_in_any_letter_case(expand, tmp_path):
    table = CLEAN.assign(EventKind=["a", "b"] * 30, X=1, x=2)
    table.to_json(tmp_path / "log.jsonl", orient="records", lines=True)
    data = expand(table, carry=["event_kind", "X"])
    assert (column(data, "event_kind"), set(column(data, "X"))) == (sorted(table.EventKind), {1})
    assert digests(tmp_path / "log.jsonl", carry=["event_kind", "X"]) == data.source.digests
    listens = mf.expand("demo_listens", carry="Event_Type")
    assert listens.vocabulary("Event_Type") == mf.expand("demo_listens").vocabulary("event_type")


def test_a_row_that_starts_with_prose_is_no_comment(expand):
    table = CLEAN.assign(title=["Hat", "% Off", "# One"] * 20)[["title", *CLEAN]]
    assert expand(table).source.digests == digests(CLEAN)


def test_control_characters_do_not_reach_the_terminal(tmp_path, monkeypatch, capsys, caplog):
    monkeypatch.chdir(tmp_path)
    name = "x\x1b[2J\x07\u202e"
    CLEAN.assign(**{name: "a", f"{name}\nb": 1}).to_parquet("log")
    pd.DataFrame({"item": [1], f"y{name}": "$1"}).to_parquet("items")
    flags = ["2x", "--source=log", "--with-timestamps", "--item-table=items"]
    assert support.command("info", *flags, f"--carry={name}") == 0
    assert support.command("profile", *flags, f"--carry={name}", "--length=2") == 0
    assert support.command("info", *flags, f"--carry={name},{name}") == 2
    printed = "".join(capsys.readouterr()) + "".join(caplog.messages)
    assert r"x\x1b[2J\x07\u202e\nb" in printed
    assert not {*"\x1b\x07\u202e"} & {*printed}
