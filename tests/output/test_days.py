"""Parquet in a folder for each day, against the plain export, and in its readers."""

import json

import numpy as np
import pandas as pd
import pytest

import movielens_fractal as mf
from movielens_fractal.expansion.growth.copies import chronology as of_copies
from movielens_fractal.expansion.growth.grid import chronology as of_grid
from movielens_fractal.output.formats import parquet
from tests import support
from tests.support import command


def exported(data, folder, *flags):
    (recipe := folder.with_suffix(".json")).write_text(json.dumps(data.recipe))
    return command("export", recipe, "--format=parquet", "--by-day", "--out", folder, *flags)


def in_order(frame):
    return frame.sort_values(list(frame), ignore_index=True)


def check(data, folder, unit="s"):
    for split in data.source.splits:
        paths = sorted(folder.glob(f"{split}/*/*"))
        frames = [pd.read_parquet(path) for path in paths]
        for path, frame in zip(paths, frames, strict=True):
            days = pd.to_datetime(frame.timestamp, unit=unit).dt.strftime("day=%Y-%m-%d")
            assert set(days) <= {path.parent.name}
        whole = pd.concat(frames)
        assert whole.timestamp.is_monotonic_increasing
        expected = data.table(0, data.num_users, split).to_pandas()
        pd.testing.assert_frame_equal(in_order(whole), in_order(expected), check_dtype=False)


def test_each_event_is_in_its_day_in_order_however_it_is_cut(data, tmp_path, monkeypatch):
    assert exported(data, tmp_path / "whole") == 0
    check(data, tmp_path / "whole")
    monkeypatch.setattr(parquet, "ROWS_PER_FILE", 100)
    monkeypatch.setattr(of_copies, "_LEAST_FOR_A_COPY", 1)
    for module in (of_copies, of_grid):
        monkeypatch.setattr(module, "_EVENTS_AT_ONCE", 7)
    assert exported(data, tmp_path / "cut") == command("verify", tmp_path / "cut") == 0
    assert list(tmp_path.glob("cut/train/*/part-00001.parquet"))
    pd.testing.assert_frame_equal(
        *(pd.read_parquet(tmp_path / x / "train") for x in ("whole", "cut"))
    )


@pytest.mark.parametrize(("unit", "first"), [("s", -300_000), ("ms", 0), ("ns", 1_600_000_000)])
def test_any_unit_and_days_before_1970(tmp_path, unit, first):
    log, _, _ = support.shop(size=400)
    ticks = pd.Timedelta(1, "s") // pd.Timedelta(1, unit)
    log["time"] = first * ticks + np.random.RandomState(0).randint(0, 500_000 * ticks, len(log))
    options = {"with_timestamps": True, "repeats": True, "carry": ["kind", "dwell", "quantity"]}
    data = mf.expand("5x", source=log, time_unit=unit, **options)
    assert exported(data, tmp_path / "out") == 0
    check(data, tmp_path / "out", unit)


def test_pandas_polars_and_duckdb_open_it(tmp_path):
    duckdb, polars = pytest.importorskip("duckdb"), pytest.importorskip("polars")
    log, items, _ = support.shop()
    options = {"with_timestamps": True, "repeats": True, "carry": ["device", "gift"]}
    data, train = mf.expand("3x", source=log, item_table=items, **options), tmp_path / "out/train"
    assert exported(data, train.parent) == 0
    expected = data.table(0, data.num_users).to_pandas()
    expected["day"] = pd.to_datetime(expected.timestamp, unit="s").dt.strftime("%Y-%m-%d")
    for frame in (
        pd.read_parquet(train),
        polars.scan_parquet(f"{train}/").collect().to_pandas(),
        duckdb.sql(f"FROM '{train}/**/*.parquet'").to_arrow_table().to_pandas(),
    ):
        frame["day"] = frame.day.astype(str)
        pd.testing.assert_frame_equal(in_order(frame), in_order(expected), check_dtype=False)


def test_an_overwrite_leaves_no_day_behind_and_verify_sees_a_strange_one(timed, tmp_path, capsys):
    out = tmp_path / "out"
    assert exported(timed, out) == 0
    (out / "train/day=1999-01-01").mkdir()
    assert command("verify", out) == 1
    assert "day=1999-01-01 is no part of it" in capsys.readouterr().out
    (out / "train/day=1999-01-01").rmdir()
    assert command("export", out, "--format=parquet", "--overwrite", "--out", out) == 0
    assert [path.name for path in out.glob("train/*")] == ["part-00000.parquet"]


@pytest.mark.parametrize(
    ("columns", "fields", "flags", "message"),
    [
        ({"Day": 1}, {"carry": ["Day"]}, (), "the events carry 'Day'"),
        ({"timestamp": lambda x: x.index}, {}, (), "Pass --time-unit"),
        ({}, {"time_unit": "D"}, (), "in no year from 1 to 9999"),
        ({}, {"with_timestamps": False}, (), "--by-day needs each event's time"),
        ({}, {}, ["--parts=2"], "leave out --parts"),
        ({}, {}, ["--format=hstu"], "--by-day is for parquet"),
    ],
)
def test_refusals(tmp_path, capsys, columns, fields, flags, message):
    source = support.ratings().assign(**columns)
    data = mf.expand("2x", source=source, **{"with_timestamps": True} | fields)
    assert exported(data, tmp_path / "out", *flags) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
