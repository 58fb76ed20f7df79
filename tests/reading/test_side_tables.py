"""Tables of items as people save them. Each is read right, at once or by the remedy it is given."""

import csv
import json
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import movielens_fractal as mf
from tests import support

IDS = list(range(1, 13))
PRICES = [k + 0.5 for k in IDS]
LOG = pd.DataFrame(
    [(user, item, 1_600_000_000 + 99 * user + item) for user in (1, 2, 3) for item in IDS],
    columns=["user_id", "item_id", "timestamp"],
)
WITH_SKUS = LOG.assign(item_id="S" + LOG.item_id.astype(str).str.zfill(2))
TABLE = pd.DataFrame({"item_id": IDS, "price": PRICES})


def lines(header, row, odd=None):
    """Returns a line for each item. `odd` is that of the second."""
    rows = [odd if k == 2 and odd else row.format(k=k, back=13 - k, most=min(k, 11)) for k in IDS]
    return "".join(f"{x}\n" for x in [header] * bool(header) + rows)


@pytest.fixture
def expand(tmp_path):
    def expanded(table, source=LOG, **fields):
        if isinstance(table, str):
            (tmp_path / "items").write_text(table, "utf-8")
            table = tmp_path / "items"
        return mf.expand("1x", source=source, with_timestamps=True, item_table=table, **fields)

    return expanded


def features(data):
    return data.item_features(np.arange(12)).drop(["item_id"]).to_pydict()


def offered(call, cause, field="item_columns"):
    with pytest.raises(mf.Error, match=cause) as refusal:
        call()
    return re.findall(rf"\b{field}='(.*?)'", str(refusal.value))


LAYOUTS = {
    "a title of two cells": "Exported,2024-01-05\n" + lines("item_id,price", "{k},{k}.5"),
    "a title with a name of ids": "Items,all\n\n" + lines("id,price", "{k},{k}.5"),
    "a title above a plain word": "Catalogue\n" + lines("product;price", "{k};{k},5"),
    "R's row names": lines('"item_id","price"', '"{back}",{k},{k}.5'),
    "a header in a comment": "# prices\n" + lines("#item_id\tprice", "{k}\t{k}.5"),
    "a comment among the rows": lines("item_id,price", "{k},{k}.5", "# sold out\n2,2.5"),
    "a row twice": lines("item_id,price", "{k},{k}.5") + "2,2.50\n",
    "files that were joined": lines("item_id,price", "{k},{k}.5", "Item ID,Price\n2,2.5"),
    "ids as floats": lines("item_id price", "{k}.00 {k}.5", "2 2.5"),
    "colons": lines("MovieID::price", "{k}::{k}.5"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_that_a_log_may_have(expand, layout):
    assert features(expand(LAYOUTS[layout])) == {"price": PRICES}


CELLS = {  # the table, and its first two cells
    "a row that starts with %": (lines("x,item_id", "Hat,{k}", "% Off,2"), ["Hat", "% Off"]),
    "and with #": (lines("x\titem_id", "Hat\t{k}", "# One\t2"), ["Hat", "# One"]),
    "backslashes": (lines('"item_id";"x"', '"{k}";"A"', r'"2";"a \"b\", c"'), ["A", 'a "b", c']),
    "at the end": (lines("item_id,x", '{k},"A"', r'2,"12\""'), ["A", '12"']),
    "a folder": (lines("x,item_id", '"A",{k}', r'"C:\b\",2'), ["A", "C:\\b\\"]),
    "thousands": (lines("item_id;x", "{k};{k},5", "2;1.299"), [1.5, 1299]),
    "thousands and cents": (lines("item_id;x", "{k};{k},50", "2;1.299,50"), [1.5, 1299.5]),
    "in English": (lines("item_id,x", "{k},{k}.50", '2,"1,299.50"'), [1.5, 1299.5]),
    "three decimals": (lines("item_id,x", "{k},{k}.5", "2,1.299"), [1.5, 1.299]),
    "decimal commas in quotes": (lines("item_id,x", '{k},"{k},50"'), [1.5, 2.5]),
    "two tags": (lines("item_id,x", "{k},{k}", '2,"2,25"'), ["1", "2,25"]),
    "between tabs": (lines("item_id\tx", "{k}\t{k}", "2\t2,20"), ["1", "2,20"]),
    "bars": (lines("item_id,x", "{k},{k}|0|3"), [[1, 0, 3], [2, 0, 3]]),
    **{
        f"{gap} among {row}": (lines("item_id,x", f"{{k}},{row}", f"2,{gap}"), [first, None])
        for gap in ("NULL", "nan", r"\N")
        for row, first in [("['a']", ["a"]), ("a|b", ["a", "b"]), ("1|2", [1, 2])]
    },
    "Namibia": (lines("item_id,x", "{k},DE|FR", "2,NA"), [["DE", "FR"], ["NA"]]),
}


@pytest.mark.parametrize("kind", CELLS)
def test_cells_keep_their_meaning(expand, kind):
    table, expected = CELLS[kind]
    assert features(expand(table))["x"][:2] == expected


def test_a_name_may_settle_what_a_comma_means(expand):
    table = lines("item_id,price,tags", '{k},{k},"{k},1"', '2,"2,5","2,1"')
    assert [x[1] for x in features(expand(table)).values()] == [2.5, "2,1"]


@pytest.mark.parametrize("cell", ["${k}.50", '"{k},50 €"', "{k}%", "USD {k}", "{k} kg", "1 {k:03}"])
def test_amounts_that_stay_text_get_a_note(expand, caplog, cell):
    expand(lines("item_id,cost,size", f"{{k}},{cell},XL"))
    assert re.findall(r"(\w+) is read as text", caplog.text) == ["cost"]


@pytest.mark.parametrize("separator", ";\t")
@pytest.mark.parametrize("group", ". \u202f")
def test_thousands_beside_another_columns_decimal_commas(expand, separator, group):
    table = lines("item_id;price;sold", "{k};{k}_000,5;{k}", "2;2,5;1_299")
    data = expand(
        table.replace(";", separator).replace("_0", f"{group}0").replace("_2", f"{group}2")
    )
    assert [x[:2] for x in features(data).values()] == [[1000.5, 2.5], [1, 1299]]


def test_points_that_could_all_be_either_are_refused(expand):
    table = lines("item_id;price;north", "{k};{k},5;48.{k:03}")
    (remedy,) = offered(lambda: expand(table), "line 2: the point in north '48.001' may mark")
    assert features(expand(table, item_columns=remedy)) == {"price": PRICES}


def test_recboles_types(expand):
    header = "item_id:token\tkind:token_seq\tv:float_seq\tname:token"
    table = lines(header, "{k}\tA B\t0.5 {k}\tThe Hat", "2\t\t1\tMug")
    expected = [[["A", "B"], None], [[0.5, 1], [1]], ["The Hat", "Mug"]]
    assert [x[:2] for x in features(expand(table)).values()] == expected
    assert features(expand(table, item_columns={"genre": "kind"}))["genre"][0] == ["A", "B"]


@pytest.mark.parametrize("index", [False, True])
def test_vectors_from_pandas(expand, index):
    vectors = pd.DataFrame(np.outer(IDS, [1, 0.5, -2]), pd.Index(IDS, name="item_id"))
    table = vectors.reset_index().to_csv(index=index)
    assert features(expand(table)) == vectors.rename(columns=str).to_dict("list")


@pytest.mark.parametrize("second", ["Soft, warm", "38, 40"])
def test_a_field_of_two_lines_is_never_cut(expand, second):
    table = lines("item_id,x", "S{k:02},Mug", f'S02,"Hat.\n{second}"')
    with pytest.raises(mf.Error, match=r"line 3: a quote opens.*quotes=True"):
        expand(table, WITH_SKUS)
    assert features(expand(table, WITH_SKUS, quotes=True))["x"][1] == f"Hat.\n{second}"


def test_a_quote_that_is_text(expand):
    table = lines("item_id\tx\ty", "{k}\tHat\t-", '2\t"Ten inch\t{"a": "b"}')
    with pytest.raises(mf.Error, match=r"line 3.*pass quotes=False"):
        expand(table)
    assert features(expand(table, quotes=False))["x"][1] == '"Ten inch'


@pytest.mark.parametrize(("quoting", "title"), [(csv.QUOTE_MINIMAL, "A, B"), (csv.QUOTE_ALL, "A")])
def test_quotes_that_are_meant_for_the_log_alone(expand, quoting, title):
    table = TABLE.assign(x=["C", title] * 6).to_csv(index=False, quoting=quoting)
    assert features(expand(table, quotes=False))["x"][1] == title


@pytest.mark.parametrize("nulls", [1, 1200])
def test_an_object_that_is_null_at_first(expand, nulls):
    rows = [{"item_id": -k, "details": None} for k in range(-1, nulls - 1)]
    rows += [{"item_id": k, "details": {"brand": "x"}} for k in IDS[1:]]
    table = "".join(f"{json.dumps(row)}\n" for row in rows)
    assert features(expand(table)) == {"details.brand": [None] + ["x"] * 11}


def test_a_key_that_is_an_object_in_some_rows_and_a_word_in_others(expand):
    rows = [{"item_id": k, "by": {"name": "x"} if k > 1 else "anon"} for k in IDS]
    table = "".join(f"{json.dumps(row)}\n" for row in rows)
    assert [x[:2] for x in features(expand(table)).values()] == [["anon", None], [None, "x"]]


def test_columns_that_are_not_named_cannot_refuse_the_file(expand):
    nested = {"title": "t", "videos": [{"title": "v"}], "details": {"rank": {"toys": 1}}}
    table = "".join(f"{json.dumps(row | nested)}\n" for row in TABLE.to_dict("records"))
    (remedy,) = offered(lambda: expand(table), "details.rank holds struct")
    expected = {"price": PRICES, "title": ["t"] * 12}
    assert features(expand(table, item_columns=remedy)) == expected | {"videos.title": [["v"]] * 12}
    assert features(expand(table, item_columns="id=item_id,title,price")) == expected


REFUSED = {  # the table, the cause, and the column that then has the prices
    "no header": (lines("", "{k}::Film {k} (1999)::A|B::{k}.5"), "needs a header", "column_4"),
    "a name of its own": (lines("price,code", "{k}.5,{k}"), "called item_id", "price"),
    "pandas' index": (lines(",price", "{k},{k}.5"), "needs a header", "price"),
    "a taken name": (lines("item_id,rating", "{k},{k}.5"), "taken by the batches", "item_rating"),
    "a name twice": (lines("item_id,x,x", "{k},a,{k}.5"), "two columns of one name", "item_x"),
    "more fields": (lines("item_id,price", "S{k},{k}.5,a"), "3 fields where", "price"),
    "cut lists": (lines("item_id,price,v", "{k},{k}.5,[1 ... 9]"), "NumPy has cut", "price"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_a_refusals_remedy_reads_the_table(expand, kind):
    table, cause, column = REFUSED[kind]
    log = LOG.assign(item_id="S" + LOG.item_id.astype(str)) if "S1" in table else LOG
    (remedy,) = offered(lambda: expand(table, log), cause)
    assert sorted(features(expand(table, log, item_columns=remedy))[column]) == PRICES


@pytest.mark.parametrize("names", ["id,sku", "product_id,sku", "product,isbn"])
def test_a_table_that_could_be_joined_in_two_ways_is_refused_with_both(expand, names):
    table = lines(f"{names},price", "{k},{back},{k}.5")
    remedies = offered(lambda: expand(table), "could be joined by")
    prices = [features(expand(table, item_columns=x))["price"] for x in remedies]
    assert sorted(prices) == [PRICES, PRICES[::-1]]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("id,item_id,price", "{back},{k},{k}.5"),  # as the log calls it
        ("id,sku,price", "{k},S{k},{k}.5"),  # the log has none of the other's ids
        ("id,sku,price", "{k},{k},{k}.5"),  # both give the same
        ("track_id,artist,price", "{k},7,{k}.5"),  # the other repeats
        ("track_id,artist,price", "{k},{most},{k}.5"),  # even if only once
        ("id,isbn,price", "{k},,{k}.5"),  # the other is empty
    ],
)
def test_a_second_column_of_ids_that_leaves_no_doubt(expand, header, row):
    assert features(expand(lines(header, row)))["price"] == PRICES


@pytest.mark.parametrize("drop_missing", [False, True])
def test_a_gap_in_a_column_that_only_looks_like_the_ids(expand, drop_missing):
    table = lines("id,sku,price", "{k},A{k},{k}.5", "2,,2.5")
    assert features(expand(table, drop_missing=drop_missing))["price"] == PRICES


def test_the_rows_below_one_with_no_id_keep_their_values(expand):
    table = lines("id,sku,price", "A{k},{k},{k}.5", "A0,,0\nA2,2,2.5")
    assert features(expand(table, drop_missing=True))["price"] == PRICES


def test_a_fault_of_the_likelier_ids_does_not_hand_the_join_to_the_others(expand):
    table = lines("id,sku,price", "{k},{back},{k}.5", "2,12,2.5")
    (remedy,) = offered(lambda: expand(table), "line 3: item_table has the id '12' twice")
    assert features(expand(table, item_columns=remedy))["price"] == PRICES


@pytest.mark.parametrize("lists", [{"products": [1, 2]}, {"variants": [{"sku": "a"}]}])
def test_lists_are_never_the_ids(expand, lists):
    table = "".join(f"{json.dumps({'id': k, 'price': k + 0.5} | lists)}\n" for k in IDS)
    assert features(expand(table))["price"] == PRICES


def test_a_frame_whose_index_has_the_ids_and_no_name(expand):
    frame = TABLE.set_index("item_id").rename_axis(None)
    assert offered(lambda: expand(frame), r"rename_axis\('item_id'\)") == []
    assert features(expand(frame.rename_axis("item_id"))) == {"price": PRICES}


def test_a_first_row_of_words_is_told_from_a_header_by_its_id(expand):
    table = lines("", "S{k:02},{k},blue").replace("S01,1,", "S01,free,")
    columns = {"id": "column 1", "cost": 1}
    for spelt in ("id,cost", columns):
        assert features(expand(table, WITH_SKUS, item_columns=spelt))["cost"][:2] == ["free", "2"]
    named = lines("code,name", "S{k:02},Hat")
    assert offered(lambda: expand(named, WITH_SKUS), "it has 'code'") == ["id=code,name=name"]


def test_tags_tell_nothing_of_another_columns_point(expand, caplog):
    table = lines("item_id;tag;kg", "{k};{k};{k}", "2;2,20;1.125")
    assert [x[1] for x in features(expand(table)).values()] == ["2,20", 1.125]
    assert "in kg, 1.125 is read as a fraction" in caplog.text


def test_a_title_with_a_bar_is_no_list(expand):
    titles = ["Soap | 8 oz", "Mug"] * 6
    assert features(expand(TABLE.assign(title=titles)))["title"] == titles


def test_ids_under_the_name_of_another_column_of_the_log(expand):
    log, table = LOG.assign(sku=13 - LOG.item_id), lines("sku,price", "{k},{k}.5")
    (of_log,) = offered(lambda: expand(table, log), "has such a column too", "columns")
    (of_table,) = offered(lambda: expand(table, log), "has such a column too")
    assert expand(table, log, columns=of_log).source.reading.columns["item"] == "sku"
    assert features(expand(table, log, item_columns=of_table)) == {"price": PRICES}
    assert features(expand(table, LOG.assign(sku=LOG.item_id))) == {"price": PRICES}


def test_rows_with_no_id(expand, caplog):
    table = TABLE.to_csv(index=False) + ",84\n"
    with pytest.raises(mf.Error, match=r"line 14: the item id .* is missing.*drop_missing=True"):
        expand(table)
    assert features(expand(table, drop_missing=True)) == {"price": PRICES}
    assert "item_table: dropped 1 row(s) with no id" in caplog.text


def test_a_header_that_comes_again_in_another_order(expand):
    with pytest.raises(mf.Error, match="line 3: the header appears again, in another order"):
        expand(lines("item_id,price", "{k},{k}.5", "price,item_id\n2.5,2"))


def test_when_many_ids_miss_the_note_has_one_of_each_side(expand, caplog):
    expand(lines("item_id,price", "{k:02},{k}.5"))
    assert "9 of 12 items are not in it" in caplog.text
    assert "It lacks ids such as '1', and has such as '01'." in caplog.text


@pytest.mark.parametrize(
    "columns",
    [
        "-,id,cost",
        [None, "item_id", "cost"],
        "id=code, cost=PRICE",
        {"cost": "price", "id": "code"},
        {"id": 1, "cost": "price"},
        ["id=code", "cost=price"],
        np.array(["-", "id", "cost"]),
    ],
)
def test_each_spelling_of_the_columns(expand, columns):
    data = expand(lines("rating,code,price", "[1 ... 9],{k},{k}.5"), item_columns=columns)
    assert features(data) == {"cost": PRICES}
    recipe = json.loads(json.dumps(data.recipe))
    assert recipe["format_version"] == 5
    assert mf.Config(**recipe["config"]).item_columns == data.config.item_columns


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ("item_id", "has only the ids"),
        ("code,price", "by position, so call that of the ids 'id'"),
        ("id,price,price", "gives a name twice"),
        ("id=item_id,cost=", "must be like"),
        (7, "must be like"),
        ([("id", "item_id"), ("cost", ["price"])], "must be an integer"),
        ({"cost": "prize"}, "item_table has no column 'prize'.*Did you mean 'price'"),
        ("id,-,-,cost", "has 3 columns, too few"),
        ("id,price", "would call 'brand' 'price', which is column 3"),
    ],
)
def test_columns_that_cannot_be_meant(expand, columns, cause):
    with pytest.raises(mf.Error, match=cause):
        expand(lines("item_id,brand,price", "{k},a,{k}.5"), item_columns=columns)


def test_columns_go_with_their_table(expand):
    with pytest.raises(mf.Error, match="pass that as user_table="):
        expand(TABLE, user_columns="id,age")
    data = expand(TABLE, item_columns="id,cost")
    assert mf.expand(data, item_table=None).config.item_columns is None


def test_the_flags_and_a_log_with_no_header(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    LOG.to_csv("log", header=False, index=False)
    (tmp_path / "items").write_text(lines("", "{k},{k}|0|3"))
    (tmp_path / "users").write_text(lines("", "{k}::F::2{k}"))
    flags = ["--source=log", "--item-table=items", "--user-table=users", "--item-columns=id,tags"]
    assert support.command("info", "2x", *flags, "--user-columns", "id,-,age") == 0
    columns = re.findall("column +(.*)", capsys.readouterr().out)
    assert {"tags: int32 in lists, of the item", "age: int32, of the user"} <= {*columns}


WORDS = st.text(st.sampled_from('ab ,;"\\#%\n'), max_size=6).map(lambda x: f"{x}z".strip())


@settings(max_examples=60)
@given(
    st.lists(WORDS, min_size=12, max_size=12), st.sampled_from(",;\t"), st.permutations(range(3))
)
def test_any_titles_read_back(tmp_path_factory, titles, separator, order):
    path = tmp_path_factory.mktemp("titles") / "items.csv"
    TABLE.assign(title=titles).iloc[:, list(order)].to_csv(path, sep=separator, index=False)
    data = mf.expand("1x", source=LOG, item_table=path, quotes=True)
    assert features(data) == {"price": PRICES, "title": titles}


@pytest.mark.parametrize("layout", ["padded", "spread", "jagged"])
def test_lists_come_in_batches_with_their_lengths(expand, layout):
    lists = [None, [], [0], [0, 3]] * 3
    users = pa.table({"user_id": [1, 2], "clubs": [[0, 0, 0], [0]]})
    data = expand(pa.table({"item_id": IDS, "tags": lists}), user_table=users)
    sizes = np.array([len(x or ()) for x in lists])
    batch, _, weight = mf.sequences.event_batches(data, 40, 4, num_negatives=2, layout=layout)[0]
    is_real = weight > 0
    assert (batch["tags_lengths"] == sizes[batch["item_id"]])[is_real].all()
    assert (batch["history_tags_lengths"] == sizes[batch["item_ids"]] * batch.get("mask", 1)).all()
    assert (batch["clubs_lengths"] == np.array([3, 1, 0, 0])[batch["user_id"]] * is_real).all()
    chosen, _, _ = mf.sequences.event_batches(data, 8, features=["clubs"], layout=layout)[0]
    assert [x for x in chosen if x.endswith("_lengths")] == ["clubs_lengths"]


def test_a_column_of_ones_own_may_be_called_as_the_lengths_are(expand):
    data = expand(pa.table({"item_id": IDS, "tags": [[1]] * 12, "tags_lengths": [9] * 12}))
    batch, _, _ = mf.sequences.event_batches(data, 8)[0]
    assert set(batch["tags_lengths"].ravel()) == {9}
