"""Lengths of time, and the unit that they are measured in."""

import datetime

import numpy as np
import pandas as pd
import pytest

import movielens_fractal as mf
from tests import support

MINUTES = support.ratings().pipe(lambda x: x.assign(timestamp=x.index * 37 % 500))
HOURS = [datetime.timedelta(hours=1), np.timedelta64(3600 * 10**9, "ns"), pd.Timedelta("1h")]


def grown(scale, **fields):
    source = MINUTES.assign(timestamp=MINUTES.timestamp * scale)
    return mf.expand("2x2", source=source, growth="long_tail", with_timestamps=True, **fields)


@pytest.mark.parametrize("hour", [3600, *HOURS], ids=repr)
@pytest.mark.parametrize(("unit", "scale"), [("m", 1), ("s", 60), ("ms", 60_000)])
def test_a_gap_and_a_period_in_a_given_unit(caplog, hour, unit, scale):
    data = grown(scale, test_from=400 * scale, gap=hour, time_unit=unit, time_spread=0)
    assert (
        data.source.reading.dropped["rows in the gap"] == MINUTES.timestamp.between(340, 399).sum()
    )
    ((x, _, weight),) = mf.sequences.event_batches(data, 2048, 1, period=hour)
    times = x["timestamp"][weight > 0]
    assert (np.diff(times // (60 * scale)) >= 0).all()
    assert (np.diff(times // (30 * scale)) < 0).any()
    assert "taken to count" not in caplog.text


def test_a_unit_that_is_assumed_is_named(caplog):
    grown(60_000, test_from=0.8, gap=3600)
    assert "taken to count seconds. If they count something else, pass time_unit=" in caplog.text
    days = pd.to_datetime(MINUTES.timestamp, unit="D", origin="2020").dt.strftime("%Y%m%d")
    dated = MINUTES.assign(timestamp=days.astype(int))
    data = mf.expand("2x2", source=dated, growth="long_tail", with_timestamps=True)
    mf.sequences.event_batches(data, 8, period=86_400)
    assert "pass date_format='%Y%m%d'" in caplog.text


def test_a_month_has_no_length():
    with pytest.raises(mf.Error, match="unit of weeks or less"):
        grown(1, test_from=0.8, gap=np.timedelta64(1, "M"))
