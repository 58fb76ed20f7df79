"""A source's timestamps, and their unit."""

import pandas as pd
import pytest

import movielens_fractal as mf
from tests import support
from tests.support import SPLITS


def test_times_leave_the_source_and_its_digest_as_they_are():
    plain, timed = (mf.expand("demo", with_timestamps=x) for x in (False, True))
    assert plain.source.digest == timed.source.digest
    assert (plain.recipe["format_version"], timed.recipe["format_version"]) == (1, 2)


def test_a_recipe_pins_the_timestamps(timed):
    later = support.ratings().eval("timestamp = timestamp + 1")
    with pytest.raises(mf.Error, match="but other timestamps"):
        mf.expand(timed.recipe, source=later)


@pytest.mark.parametrize(
    ("times", "expected", "unit"),
    [
        ([-5, 2**60], [-5, 2**60], "the source's own numbers"),
        ([1.5, 2.25], [1500, 2250], "thousandths of the source's own numbers"),
        (["1970-01-02", "1970-01-03"], [86_400, 172_800], "seconds since 1970"),
        (["1970-01-01T00:00:01.5", "1970-01-01T00:00:02"], [1500, 2000], "milliseconds since 1970"),
        (pd.to_datetime([3, 4], unit="s"), [3, 4], "seconds since 1970"),
    ],
)
def test_the_unit_of_time(times, expected, unit):
    table = pd.DataFrame({"user": 1, "item": [1, 2], "timestamp": times})
    source = mf.expand("1x1", source=table, with_timestamps=True).source
    assert [source.timestamps[split].item() for split in SPLITS] == expected
    assert source.reading.time_unit == unit


def test_a_source_with_no_times_is_refused(tiny):
    with pytest.raises(mf.Error, match="no column of the table holds the time"):
        mf.expand("1x1", source=support.ratings().drop(columns="timestamp"), with_timestamps=True)
    with pytest.raises(mf.Error, match="histories needs each event's time"):
        tiny.histories(0, 1)
