"""Layouts of shops' logs that could be misread. Each gives the clean table, or a way to it."""

import re
import subprocess

import numpy as np
import pandas as pd
import pytest

import movielens_fractal as mf
from movielens_fractal.reading.formats import csv_dialect
from tests import support

CLEAN = support.ratings().drop(columns="rating").set_axis(["user", "item", "timestamp"], axis=1)
TURN = CLEAN.sample(frac=1, random_state=0).groupby("user").cumcount().sort_index() + 1
CLEAN["timestamp"] = 1_500_000_000 + 86_400 * TURN


def source(path, **options):
    return mf.expand("2x2", source=path, **options).source


def refusal(path, cause, **options):
    with pytest.raises(mf.Error, match=cause) as caught:
        source(path, **options)
    return str(caught.value)


def offered(text):
    return re.search("columns='(.*?)'", text)[1]


def converted(message, folder):
    subprocess.run(message.splitlines()[1], shell=True, cwd=folder, check=True)
    return folder / "long.csv"


def test_an_id_is_the_same_with_and_without_a_decimal_point(tmp_path):
    CLEAN[::2].to_csv(tmp_path / "monday.csv", index=False)
    CLEAN[1::2].astype({"user": float, "item": float}).to_csv(tmp_path / "friday.csv", index=False)
    assert source(tmp_path).digest == source(CLEAN).digest


@pytest.mark.parametrize(("fill", "side"), [(0, (0, 1)), (0, (1, 0)), (-1, (0, 1))])
def test_padded_lists(tmp_path, fill, side):
    lists = CLEAN.groupby("user").agg(list)
    lists.map(
        lambda x: np.pad(x, np.multiply(side, 30 - len(x)), constant_values=fill)
    ).reset_index().to_parquet(path := tmp_path / "padded.parquet")
    assert "drop_missing=True" in refusal(path, f"padded with the item {fill}")
    found = source(path, drop_missing=True)
    assert found.digest == source(CLEAN).digest
    assert found.reading.dropped["cells of padding"] == 30 * len(lists) - len(CLEAN)


def test_lists_of_one_length_may_hold_the_item_0():
    lists = pd.DataFrame({"user": range(9), "items": [np.roll(range(5), k) for k in range(9)]})
    assert source(lists).item_ids.tolist() == [*range(5)]


@pytest.mark.parametrize("scale", [1, 100])
def test_a_time_of_day_in_digits_is_not_the_time(scale):
    clock = (CLEAN.item % 24 * 100 + CLEAN.user % 60) * scale
    table = CLEAN[["user", "item"]].assign(DAY=TURN, TIME=clock)
    remedy = offered(refusal(table, "TIME may be a time of day"))
    assert source(table, columns=remedy).digest == source(CLEAN).digest
    assert source(table.assign(TIME=TURN * 97)).digest == source(CLEAN).digest


def test_a_count_of_orders_is_offered_as_the_time():
    table = CLEAN[["user", "item"]].assign(order_id=CLEAN.index, order_number=TURN)
    (note,) = (x for x in source(table).reading.notes if x.startswith("if order"))
    assert source(table, columns=offered(note)).digest == source(CLEAN).digest


def test_a_file_for_each_film(tmp_path):
    (folder := tmp_path / "set 2").mkdir()
    rated = CLEAN.assign(rating=3, day=pd.to_datetime(CLEAN.timestamp, unit="s").dt.date)
    for film, rows in rated.groupby("item"):
        lines = rows[["user", "rating", "day"]].to_csv(header=False, index=False)
        (folder / f"mv_{film:07}.txt").write_text(f"{film}:\n{lines}")
    found = source(converted(refusal(folder, "Netflix"), tmp_path))
    assert found.digest == source(CLEAN.assign(rating=3)).digest


@pytest.mark.parametrize("columns", [None, "-,user,timestamp,-,items"])
def test_impressions_give_their_clicks(tmp_path, columns):
    named = CLEAN.assign(user="U" + CLEAN.user.astype(str), item="N" + CLEAN.item.astype(str))
    when = pd.to_datetime(CLEAN.timestamp, unit="s").dt.strftime("%m/%d/%Y %I:%M:%S %p")
    shown = {"u": named.user, "t": when, "h": "N1 N3", "s": "N5-0 " + named.item + "-1 N6-0"}
    pd.DataFrame(shown).to_csv(path := tmp_path / "behaviors.tsv", sep="\t", header=False)
    found = source(converted(refusal(path, "MIND", columns=columns), tmp_path))
    assert found.digest == source(named).digest


def test_a_purchase_that_comes_again():
    again = pd.concat([CLEAN, CLEAN[TURN == 1].assign(timestamp=1_600_000_000)])
    assert "repeats=True" in "".join(source(again).reading.notes)
    kept = source(again, repeats=True, growth="long_tail")
    assert (kept.train.nnz, kept.test.nnz) == (len(CLEAN), CLEAN.user.nunique())


def test_an_error_shows_the_columns_that_were_guessed():
    table = CLEAN.assign(user=CLEAN.index)
    assert "user from user, item from item" in refusal(table, "nothing is left")
    named = "user=user,item=item,timestamp=timestamp"
    assert "taken to be" not in refusal(table, "nothing is left", columns=named)


@pytest.mark.parametrize("header", [True, False])
def test_daily_files_share_a_dialect_unless_they_start_otherwise(tmp_path, monkeypatch, header):
    table, sniffed, sniff = support.ratings(300, 60), [], csv_dialect.sniff
    for day in range(60):
        path, sep = tmp_path / f"day_{day}.csv", ";" if day == 59 else ","
        table[day::60].to_csv(path, sep=sep, header=header, index=False)
    monkeypatch.setattr(csv_dialect, "sniff", lambda *x: sniffed.append(x) or sniff(*x))
    assert source(tmp_path, columns="user,item,rating,timestamp").digest == source(table).digest
    assert len(sniffed) <= 21
