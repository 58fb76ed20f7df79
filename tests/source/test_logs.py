"""Repeats, carried columns and tables, held to pandas."""

import json
import shutil
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import movielens_fractal as mf
from tests import support

LOG, ITEMS, USERS = support.shop()
CARRY = ["kind", "dwell", "device", "quantity", "gift"]
SHOP = {"growth": "long_tail", "with_timestamps": True, "repeats": True, "carry": CARRY}
CUT = {"test_from": 0.8, "with_validation": True}


def shop(shape="3x2", **fields):
    return mf.expand(
        shape, **SHOP | {"source": LOG, "item_table": ITEMS, "user_table": USERS} | fields
    )


def plain(table):
    """Returns rows as sorted tuples, with None for gaps."""
    table = pa.table(table).to_pylist() if not isinstance(table, pa.Table) else table.to_pylist()
    return sorted(
        (tuple(row.values()) for row in table), key=lambda row: [(x is None, x) for x in row]
    )


def as_source(data, split):
    """Returns a split's events with the source's ids."""
    table = data.table(0, data.num_users, split)
    rows, columns = data.origins(table["user_id"].to_numpy(), table["item_id"].to_numpy())
    ids = data.source.user_ids[rows], data.source.item_ids[columns]
    return pa.table([*map(pa.array, ids), *table.columns[2:]], table.column_names)


def by_last_time(log, user, time):
    log = log[log.groupby(user)[time].transform("nunique") > 1]
    last = log[time] == log.groupby(user)[time].transform("max")
    return {"train": log[~last], "test": log[last]}


@settings(max_examples=25)
@given(st.integers(0, 999), st.sampled_from(["last", "cut", "given"]), st.integers(1, 3))
def test_every_row_is_an_event_under_every_split(seed, rule, copies):
    (log, _, _), cut = support.shop(200, seed), 1_500_500_000
    log = pd.concat([log, log[:20]], ignore_index=True)  # rows that are the same in everything
    early, late = log[log.time < cut], log[log.time >= cut]
    fields, expected = {
        "last": ({"source": log}, by_last_time(log, "customer", "time")),
        "cut": (
            {"source": log, "test_from": cut},
            {"train": early, "test": late[late.customer.isin(early.customer)]},
        ),
        "given": ({"source": {"train": early, "test": late}}, {"train": early, "test": late}),
    }[rule]
    data = mf.expand(f"{copies}x1", time_spread=0, **SHOP | fields)
    for split, rows in expected.items():
        assert plain(as_source(data, split)) == plain(pd.concat([rows] * copies, ignore_index=True))
        events = data.table(0, data.num_users, split).to_pandas()
        pairs = pd.crosstab(events.user_id, events.item_id).reindex(
            range(data.num_users), fill_value=0
        )
        pairs = pairs.reindex(columns=range(data.num_items), fill_value=0).to_numpy()
        np.testing.assert_array_equal(data.users(0, data.num_users, split).toarray(), pairs > 0)
        np.testing.assert_array_equal(data.user_counts(split), pairs.sum(axis=1))
        np.testing.assert_array_equal(data.item_counts(split), pairs.sum(axis=0))


def test_online_retail_agrees_with_pandas(real_data):
    path, carry = (
        real_data / "online-retail/online-retail.csv.gz",
        ["Quantity", "UnitPrice", "Country", "InvoiceNo"],
    )
    log = pd.read_csv(path, dtype={"InvoiceNo": str}, float_precision="round_trip").dropna(
        subset="CustomerID"
    )
    log["time"] = pd.to_datetime(log.InvoiceDate).astype("M8[s]").astype("i8")
    log = log.astype({"CustomerID": int})[["CustomerID", "StockCode", "time", *carry]]
    data = mf.expand("1x1", source=path, drop_missing=True, **SHOP | {"carry": carry})
    assert len(log) == 406_829
    for split, rows in by_last_time(log, "CustomerID", "time").items():
        found = as_source(data, split).to_pandas().set_axis(log.columns, axis=1)
        ordered = (x.sort_values([*log]).reset_index(drop=True) for x in (found, rows))
        pd.testing.assert_frame_equal(*ordered, check_dtype=False, check_exact=True)


def test_without_repeats_the_latest_row_stands_and_the_note_names_the_option(caplog):
    data = mf.expand(
        "1x1", source=LOG.drop_duplicates(["customer", "sku", "time"]), **SHOP | {"repeats": False}
    )
    latest = data.config.source.sort_values("time").drop_duplicates(
        ["customer", "sku"], keep="last"
    )
    assert plain(as_source(data, "test")) == plain(
        by_last_time(latest, "customer", "time")["test"].reset_index(drop=True)
    )
    assert "pass repeats=True" in caplog.text


def test_tables_give_their_own_values(caplog):
    data = shop()
    assert "user_table: 1 of 30 users are not in it" in caplog.text
    items = np.arange(data.num_items)
    expected = ITEMS.set_index("sku").loc[data.source.item_ids[data.origins(0, items)[1]]]
    expected = expected.assign(tags=expected.tags.str.split("|")).reset_index(drop=True)
    assert data.item_features(items).drop(["item_id"]).to_pydict() == pa.table(expected).to_pydict()
    assert data.user_features([30, 61]).to_pylist() == [
        {"user_id": 30, "country": None, "age": None},
        {"user_id": 61, "country": USERS.country[0], "age": USERS.age[0]},
    ]
    assert data.vocabulary("tags") == [None, "big", "new", "red"]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["7", "", "-2"], [7, None, -2]),
        (["0.1", "NA", "1e3"], [0.1, None, 1000]),
        (["2,55", "3", "0,5"], [2.55, 3, 0.5]),
        (["TRUE", "", "false"], [True, None, False]),
        (["007", "7", "70"], ["007", "7", "70"]),
        (["NA", "DE", ""], ["NA", "DE", None]),
        ([str(2**53 + 1), "1", "2"], [2**53 + 1, 1, 2]),
        ([str(2**53 + 1), "", "2"], [str(2**53 + 1), None, "2"]),
        ([str(2**62), "1", "2"], [2**62, 1, 2]),
        ([str(2**63), "1", "2"], [str(2**63), "1", "2"]),
        (["", "", ""], [None] * 3),
        (["=1+1", "a;b", "名"], ["=1+1", "a;b", "名"]),
    ],
)
def test_a_column_keeps_its_values(tmp_path, cells, expected):
    table = pd.DataFrame({"user": 1, "item": range(4), "time": range(4), "x": [*cells, cells[0]]})
    table.to_csv(tmp_path / "log.csv", sep=";")
    data = mf.expand("1x1", source=tmp_path / "log.csv", **SHOP | {"carry": "x"})
    assert data.table(0, 1)["x"].to_pylist() == expected


@pytest.mark.parametrize("save", [pd.DataFrame.to_csv, pd.DataFrame.to_parquet])
@pytest.mark.parametrize("lists", [[["a", "b, c"], ["b, c"]], [[0.5, 0.0], [2.0]]])
def test_lists_as_pandas_saves_them(tmp_path, save, lists):
    save(pd.DataFrame({"item_id": ["s0", "s1"], "x": lists}), tmp_path / "items")
    data = shop("1x1", item_table=tmp_path / "items")
    assert data.item_features([0, 1, 2])["x"].to_pylist() == [*lists, None]


def test_movielens_has_its_own_table(archive):
    data = mf.expand("2x2", source=archive, keep="histories", item_table=True)
    found = data.item_features(np.arange(len(movies := data.movies())) + len(movies))
    assert found["title"].to_pylist() == [x.strip() for x in movies["title"].to_pylist()]
    assert found["genres"].to_pylist() == movies["genres"].to_pylist()


def test_a_recipe_pins_the_columns_and_the_tables_but_not_their_order(tmp_path, monkeypatch):
    def identity(**fields):
        return shop(**fields)._plan.recipe.identity()

    monkeypatch.chdir(tmp_path)
    tables = {"source": LOG, "item_table": ITEMS, "user_table": USERS}
    for name, table in tables.items():
        table.sample(frac=1, random_state=0).to_csv(f"{name}.csv", index=False)
    files = {name: f"{name}.csv" for name in tables}
    assert identity(**files) == identity()
    recipe = json.loads(json.dumps(shop(**files).recipe))
    assert recipe["format_version"] == 4
    for name, changed in (
        ("source", LOG.eval("dwell = dwell + 1")),
        ("item_table", ITEMS.eval("price = 1")),
        ("user_table", USERS[1:]),
    ):
        assert identity(**{name: changed}) != identity()
        shutil.move(files[name], "moved.csv")
        changed.to_csv(files[name], index=False)
        assert identity(**files) != identity()
        with pytest.raises(mf.Error, match="other columns or tables"):
            mf.expand(recipe, data_dir=tmp_path / name)
        assert mf.expand(recipe, **{name: "moved.csv"}).table(0, 90) == shop().table(0, 90)
        shutil.move("moved.csv", files[name])


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"carry": ["dwel"]}, "no column 'dwel', only 'customer'.*Did you mean 'dwell'"),
        ({"carry": ["kind", "kind"]}, "the name 'kind' of carry is taken by carry"),
        ({"carry": ["rating"]}, "taken by the batches.*with_ratings=True"),
        ({"item_table": ITEMS.assign(kind=1)}, "'kind' of item_table is taken by carry"),
        ({"user_table": USERS.assign(history_brand=1)}, "of user_table is taken by item_table"),
        (
            {"item_table": pd.concat([ITEMS, ITEMS[3:4].assign(price=0)])},
            "row 61: item_table has the id 's3' twice, with another price",
        ),
        ({"item_table": ITEMS.assign(sku=range(60))}, "matches no item.*such as '0'.*such as 's0'"),
        ({"item_table": ITEMS.rename(columns={"sku": "key"})}, "one column of ids, called 'sku'"),
        ({"item_table": "itmes.csv"}, "item_table 'itmes.csv' is no file"),
        ({"item_table": ITEMS.set_index("sku").brand}, "must have rows and columns, got a Series"),
        ({"item_table": ITEMS.assign(x=str(np.arange(2000)))}, "NumPy has cut the lists of x"),
        ({"item_table": True}, "comes with no movies.csv"),
        ({"growth": "fractal", "keep": "histories"}, "user_table needs growth='natural'"),
        ({"growth": "fractal", "user_table": None}, "repeats needs growth='natural' or keep="),
        ({"growth": "fractal", "user_table": None, "repeats": False}, "item_table needs growth="),
    ],
)
def test_bad_input_is_refused_before_the_log_is_split(monkeypatch, fields, message):
    if "matches no" not in message:
        monkeypatch.delattr("movielens_fractal.source.binarize.binarize")
    with pytest.raises(mf.Error, match=message):
        shop(**fields)


def test_the_synthetic_log_has_its_outline():
    data = mf.expand("demo_listens", rows=1, cols=1, **CUT)
    log = pd.concat(data.table(0, 400, x).to_pandas() for x in data.source.splits)
    played, skipped = (log.played_ratio_pct >= 50).mean(), (log.played_ratio_pct < 50).mean()
    assert [played, skipped, (log.event_type == "like").mean()] == pytest.approx(
        [0.61, 0.36, 0.02], abs=0.02
    )
    assert log.duplicated(["user_id", "item_id"]).mean() > 0.5
    assert (data.num_users, data.num_items, log.timestamp.max() // 86_400) == (400, 4000, 299)
    assert (data.user_counts("test") > 0).mean() > 0.9
    assert [x[:8] for x in data.source.digests] == ["d4c97efa", "a4671b2a", "2fe30be7"]


def test_numbers_that_one_odd_cell_makes_text_get_a_note():
    log = LOG.assign(dwell=LOG.dwell.astype(str).mask(LOG.index == 5, "#DIV/0!"))
    items = ITEMS.assign(price=ITEMS.price.astype(str).mask(ITEMS.index == 5, "free"))
    assert [
        x for x in shop(source=log, item_table=items).source.reading.notes if "as text" in x
    ] == [
        "dwell is read as text, since '#DIV/0!' is no number",
        "item_table: price is read as text, since 'free' is no number",
    ]
    assert "as text" not in "".join(shop().source.reading.notes)


def test_a_spreadsheets_title_and_empty_rows_above_a_log_with_gaps(tmp_path):
    (path := tmp_path / "log.csv").write_text("Sales,,,,,,,\n,,,,,,,\n" + LOG.to_csv(index=False))
    assert shop(source=path).source.digests == shop().source.digests


def test_info_lists_the_columns(capsys):
    assert support.command("info", "demo_listens") == 0
    printed = capsys.readouterr().out
    assert "event_type: text, of the event" in printed
    assert "artist_id: int32, of the item" in printed


def features_of(path_or_table, column="x"):
    return shop("1x1", item_table=path_or_table).item_features([0, 1])[column].to_pylist()


TWO = pd.DataFrame({"sku": ["s0", "s1"]})


@pytest.mark.parametrize("name", ["level1", "Level 2", "index", "row_id", "%"])
def test_only_a_tables_column_with_no_name_is_left_out(tmp_path, caplog, name):
    TWO.assign(**{name: ["toys", "food"]}).to_csv(tmp_path / "items.csv")
    assert features_of(tmp_path / "items.csv", name) == ["toys", "food"]
    assert "column 1 has no name, and is left out" in caplog.text


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("['a', None, 'b']", ["a", None, "b"]),
        ("['a', nan]", ["a", None]),
        ("['a' 'b c'\n 'd']", ["a", "b c", "d"]),
        ("[New York, Children's]", ["New York", "Children's"]),
        ("[1 2]", [1, 2]),
        ("[inf  3.]", [np.inf, 3]),
        ("[None, '1']", [None, "1"]),
        ("[datetime.date(2020, 1, 1)]", "[datetime.date(2020, 1, 1)]"),
        ("[np.int64(1), np.int64(2)]", [1, 2]),
        ("['1.1', '1.10']", ["1.1", "1.10"]),
        (repr(['it\'s "so"', "a\nb"]), ['it\'s "so"', "a\nb"]),
        (json.dumps(["é, 😀"]), ["é, 😀"]),
        ("[[1, 2], [3, 4]]", "[[1, 2], [3, 4]]"),
        ("[{'id': 1, 'name': 'A'}]", "[{'id': 1, 'name': 'A'}]"),
    ],
)
def test_lists_as_programs_spell_them(tmp_path, cell, expected):
    TWO.assign(x=[cell, "[]"]).to_csv(tmp_path / "items.csv", index=False)
    empty = [] if isinstance(expected, list) else "[]"
    assert features_of(tmp_path / "items.csv") == [expected, empty]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.1", "1.10"], ["1.1", "1.10"]),
        (["+44", "1E5"], ["+44", "1E5"]),
        (pd.Categorical([3, 4]), [3, 4]),
        ([Decimal(10**17 + 1), Decimal(1)], [10**17 + 1, 1]),
        ([Decimal("19.99"), Decimal("123.35")], [19.99, 123.35]),
        (pd.Categorical(pd.to_timedelta([1, 2], "s")), [1, 2]),
        (pd.to_timedelta([1500, None], "ms"), [1.5, None]),
        (pd.PeriodIndex(["2020-03", None], freq="M"), ["2020-03", None]),
        (pd.cut([20, 99], [18, 30]), ["(18, 30]", None]),
        (pd.array([-(2**63), None], "Int64"), [str(-(2**63)), None]),
    ],
)
def test_a_typed_column_keeps_its_meaning(cells, expected):
    assert features_of(TWO.assign(x=cells)) == expected


def test_a_range_of_ids_that_pandas_keeps_in_parquets_metadata(tmp_path):
    USERS.drop(columns="customer").set_axis(pd.RangeIndex(1, 30, name="customer")).to_parquet(
        tmp_path / "users"
    )
    assert shop(user_table=tmp_path / "users").source.digests == shop().source.digests


def test_all_the_splits_decide_a_columns_type(tmp_path):
    parts = {"train": ["1.10", "TRUE"], "test": ["1.10", "2.0b"]}
    for name, cells in parts.items():
        LOG[:2].assign(x=cells).to_csv(tmp_path / name, index=False)
    data = mf.expand("1x1", source={x: tmp_path / x for x in parts}, **SHOP | {"carry": "x"})
    for name, cells in parts.items():
        assert sorted(data.table(0, data.num_users, name)["x"].to_pylist()) == cells


def test_a_word_in_a_row_that_no_event_names_gets_a_note(tmp_path, caplog):
    unsold = pd.DataFrame({"sku": ["s999"], "price": "call us"})
    pd.concat([ITEMS, unsold]).to_csv(tmp_path / "items.csv", index=False)
    shop(item_table=tmp_path / "items.csv")
    assert "price is read as text, since 'call us' is no number" in caplog.text


def test_durations_in_one_split_are_seconds_as_in_the_other(tmp_path):
    LOG[:2].assign(x=2.0).to_csv(tmp_path / "test.csv", index=False)
    source = {"train": LOG[:2].assign(x=pd.Timedelta(seconds=2)), "test": tmp_path / "test.csv"}
    data = mf.expand("1x1", source=source, **SHOP | {"carry": "x"})
    assert [data.table(0, 2, x)["x"].to_pylist() for x in source] == [[2, 2], [2, 2]]


def test_a_key_that_json_has_only_far_down(tmp_path):
    rows = [{"sku": f"x{k}", "customer": 1, "time": k} for k in range(1500)]
    rows += [{"sku": "s0", "customer": 1, "time": 0, "x": 5}]
    (path := tmp_path / "rows.jsonl").write_text("".join(f"{json.dumps(x)}\n" for x in rows))
    assert features_of(path) == [5, None]
    data = mf.expand("1x1", source=path, **SHOP | {"carry": "x"})
    assert data.table(0, 1)["x"].drop_null().to_pylist() == [5]


def test_lists_in_one_part_of_a_table_and_not_in_another(tmp_path, caplog):
    TWO[:1].assign(x=[["a", "b"]]).to_parquet(tmp_path / "part-0.parquet")
    TWO[1:].assign(x=np.nan).to_parquet(tmp_path / "part-1.parquet")
    assert features_of(tmp_path) == [["a", "b"], None]
    TWO[1:].assign(x=0.5).to_parquet(tmp_path / "part-1.parquet")
    with pytest.raises(mf.Error, match=r"part-1\.parquet, row 1: a column holds double"):
        features_of(tmp_path)


def test_the_row_of_an_id_that_a_table_lacks_is_nan_among_floats():
    source = shop(item_table=ITEMS[ITEMS.sku != "s0"]).source
    columns = {attribute.name: cells.values for attribute, cells in source.tables["item"].items()}
    np.testing.assert_array_equal(np.isnan(columns["price"]), source.item_ids == "s0")
    assert not columns["brand"][source.item_ids == "s0"].any()


def test_the_order_of_tied_rows_has_no_effect_in_a_sorted_file():
    log = LOG.assign(time=LOG.time // 86_400 * 86_400).sort_values(["customer", "sku", "time"])
    fields = {"repeats": True, "with_timestamps": True, "carry": "kind"}
    tables = log, log[::-1].sort_values(["customer", "sku", "time"])
    first, second = (mf.expand("1x", source=table, **fields).source for table in tables)
    assert first.digests == second.digests
