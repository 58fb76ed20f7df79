"""Outlines that were edited, damaged or made up by a stranger."""

import copy
import functools
import json
import operator
import pathlib
import sys

import pytest

import movielens_fractal as mf
from tests import support

DELETED = "<deleted>"


def edited(outline, path, value):
    outline = copy.deepcopy(outline)
    holder = functools.reduce(operator.getitem, path[:-1], outline)
    if value is DELETED:
        del holder[path[-1]]
    else:
        holder[path[-1]] = value
    return outline


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (["outline_format"], 2, "outline_format is 2, and this release reads 1; upgrade"),
        (["outline_format"], DELETED, "lacks the key 'outline_format'"),
        (["outline_format"], "1", "outline_format must be a number"),
        (["trafic"], {}, "unknown key 'trafic'. Did you mean 'traffic'"),
        (["users", "rows", 3, 0], -4, "'count' of users.rows[3] must be a number from 0"),
        (["users", "rows", 3, 0], 2.5, "'count' of users.rows[3] must be a whole number"),
        (["users", "rows", 3, 1], "12", "'items' of users.rows[3] must be a number"),
        (["users", "rows", 3, 4], float("nan"), "'life' of users.rows[3]"),
        (["users", "rows", 3], [1, 2], "users.rows[3] must have 5 entries"),
        (["users", "rows", 3, 1], 10**5, "users.rows[3] cannot be matched"),
        (["items", "rows", 2, 1], 10**4, "items.rows[2] cannot be matched"),
        (["users", "rows", 3, 0], 10**4, "users.rows and items.rows cannot be matched"),
        (["users", "rows", 3, 2], 10**8, "events, over the limit of 250,000,000"),
        (["users", "rows"], [], "users.rows has no users"),
        (["users", "fields"], ["items", "count"], "users.fields must be"),
        (["rare_items", "one_user"], 10**6, "rare_items has more items"),
        (["traffic", "days_in_a_total"], 3, "days_in_a_total must be one of 1, 7"),
        (["traffic", "days", "2024-01-09"], [5], "['2024-01-09'] starts before"),
        (["traffic", "days", "9999-12-31"], [5, 5], "runs past the year 9999"),
        (["traffic", "days", "1.1.2030"], [5], "'1.1.2030', not a date"),
        (["traffic", "days", "2030-01-01"], [1] * 40_000, "limit of 40,000 days"),
        (["traffic", "hours"], [0] * 24, "traffic.hours has no events"),
        (["traffic", "weekdays"], [1] * 6, "traffic.weekdays must have 7 or 1 entries"),
        (["columns", 1, "name"], "user_id", "'user_id' of columns is taken"),
        (["columns", 1, "name"], "\ud800", "columns[1].name must be some text"),
        (["columns", 1, "type"], "text", "columns[1].type must be one of"),
        (["columns", 0, "rows", 0], [5, 4, 9], "columns[0].rows[0] runs backwards"),
        (["columns", 1, "rows"], [], "columns[1] has neither values nor gaps"),
        (["about"], "x" * 2**20, "over the limit of 1,048,576 bytes"),
    ],
    ids=lambda x: str(x)[:30],
)
def test_the_error_names_the_place(outline, tmp_path, path, value, message):
    document = edited(outline, path, value)
    (tmp_path / "o.json").write_text(json.dumps(document))
    for source in (document, tmp_path / "o.json"):
        with pytest.raises(mf.Error, match="is not a usable outline") as error:
            mf.expand("1x", source=source)
        assert message in str(error.value)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: "// ours\n" + text, "outline: .* line 1 column 1"),
        (lambda text: text[:-40], r"line \d+ column \d+"),
        (lambda text: text.replace('"gaps"', '"gaps": 1, "gaps"'), "'gaps' stands twice"),
        (lambda text: text.replace('"about": ', '"about": ' + "[" * 10**5), "nested too deeply"),
        (lambda text: text.replace('"gaps": 0', '"gaps": ' + "9" * 9999), "digits"),
    ],
)
def test_text_that_is_no_plain_json(outline, tmp_path, change, message):
    (tmp_path / "o.json").write_text(change(json.dumps(outline, indent=1)))
    with pytest.raises(mf.Error, match=message):
        mf.expand("1x", source=tmp_path / "o.json")


def test_a_log_in_json_lines_is_no_outline(tmp_path):
    support.ratings().assign(traffic="paid").to_json(tmp_path / "log", orient="records", lines=True)
    assert mf.expand("1x", source=tmp_path / "log").source.reading.rows == len(support.ratings())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_fuzzing_gives_data_or_a_clear_error(outline, tmp_path):
    (tmp_path / "o.json").write_text(json.dumps(outline))
    root = pathlib.Path(__file__).parents[2]
    printed = support.run("-m", "tests.outlines.fuzz", tmp_path, 400, cwd=root).stdout
    opened, refused = map(int, printed.split())
    assert min(opened, refused) > 40
