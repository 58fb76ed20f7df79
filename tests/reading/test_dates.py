"""Dates in a given format, against Python's own `strptime`, with none from the platform."""

import datetime

import hypothesis
import hypothesis.strategies as st
import pyarrow as pa
import pytest

import movielens_fractal as mf
from movielens_fractal.reading.table import Column
from movielens_fractal.reading.values import timestamps

FORMATS = [
    *("%Y%m%d%H%M%S", "%d %B %y, %I:%M %p", "%a %b %d %H:%M:%S %Y", "%Y/%j %H:%M:%S.%f%z"),
    *("%Y-W%W-%w", "%Y %U %A", "%G-W%V-%u", "%m.%Y", "%Y年%m月%d日 100%%"),
]
ZONE = datetime.timezone(-datetime.timedelta(hours=3, minutes=30))
MOMENTS = st.datetimes(datetime.datetime(1970, 1, 9), datetime.datetime(2060, 1, 1))


def read(texts, date_format):
    microseconds, _ = timestamps.times(Column(pa.chunked_array([texts]), str), date_format, [])
    return microseconds.astype("M8[us]").tolist()


@pytest.mark.parametrize("date_format", FORMATS)
@hypothesis.settings(max_examples=20)
@hypothesis.given(moments=st.lists(MOMENTS, min_size=1))
def test_formats_are_read_as_python_reads_them(date_format, moments):
    texts = [x.replace(tzinfo=ZONE).strftime(date_format) for x in moments]
    parsed = (datetime.datetime.strptime(x, date_format) for x in texts)
    expected = [x.replace(tzinfo=None) - (x.utcoffset() or datetime.timedelta()) for x in parsed]
    assert read(texts, date_format) == expected


def test_a_week_starts_on_its_first_day():
    found = read(["2021-W00", "2021-W01", "2021-W52"], "%Y-W%W")
    assert [str(x.date()) for x in found] == ["2021-01-01", "2021-01-04", "2021-12-27"]


def test_the_platform_parses_no_date(monkeypatch):
    """Its parser follows the locale."""
    monkeypatch.delattr("pyarrow.compute.strptime")
    found = read(["3 Oct 2020 1:05 PM", "4 March 2020 12:00 am"], None)
    assert [*map(str, found)] == ["2020-10-03 13:05:00", "2020-03-04 00:00:00"]


def test_an_unknown_directive_is_named():
    with pytest.raises(mf.Error, match="has %Q, which is not known"):
        read(["2020"], "%Q")
