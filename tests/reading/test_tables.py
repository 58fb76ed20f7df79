"""Any table, saved in any supported way, is the same source; anything else is refused."""

import bz2
import csv
import datetime
import gzip
import lzma
import re
import uuid
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import movielens_fractal as mf
from movielens_fractal.reading import limits
from tests import reference, support

TABLE = support.ratings(12, 10, 0.6)
CLEAN = TABLE.to_csv(index=False)
HEADER, BODY = CLEAN.split("\n", 1)


def source_of(content, folder, name="ratings.csv", **options):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return mf.expand("1x1", source=path, **options).source


def pairs(source, split):
    rows, columns = getattr(source, split).nonzero()
    return set(zip(source.user_ids[rows], source.item_ids[columns], strict=True))


def dated(layout):
    dates = pd.to_datetime(TABLE.timestamp, unit="s").dt.strftime(layout)
    return TABLE.assign(timestamp=dates).to_csv(index=False)


@pytest.fixture(scope="module")
def clean():
    return mf.expand("1x1", source=TABLE).source


def test_split_follows_the_definition():
    table = pd.concat([support.ratings(density=0.08), support.ratings(density=0.08, seed=1)])
    source = mf.expand("1x1", source=table).source
    assert [pairs(source, "train"), pairs(source, "test")] == reference.split(table)
    assert source.reading.dropped["repeats of a user and item"] == (
        table.duplicated(["userId", "movieId"]).sum()
    )
    assert source.reading.dropped["users with fewer than two distinct timestamps"] == (
        table.userId.nunique() - len(source.user_ids)
    )
    assert source.user_ids.tolist() == sorted(source.user_ids.tolist())


FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": TABLE.assign(title="Amélie").to_csv(index=False).encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "all quoted": TABLE.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "text with line ends": TABLE.assign(review='Good,\n"very" good').to_csv(index=False),
    "spaces": CLEAN.replace(",", " , "),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n") + ",,,\n",
    "title": "My ratings, 2024\n\n" + CLEAN,
    "decimal commas": TABLE.to_csv(index=False, sep=";", decimal=","),
    "Excel's hint": "sep=;\n" + TABLE.to_csv(index=False, sep=";"),
    "pandas index": TABLE.to_csv(),
    "reordered columns": TABLE.iloc[:, ::-1].to_csv(index=False),
    "other names": "USER_ID,Product Id,Stars,Time\n" + BODY,
    "RecBole": ("user_id:token,item_id:token,rating:float,timestamp:float\n" + BODY).replace(
        ",", "\t"
    ),
    "ml-100k": BODY.replace(",", "\t"),
    "ml-1m": BODY.replace(",", "::"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": TABLE.to_string(index=False),
    "float ids": TABLE.astype(float).to_csv(index=False),
    "milliseconds": TABLE.assign(timestamp=TABLE.timestamp * 1000).to_csv(index=False),
    "ISO dates": dated("%Y-%m-%dT%H:%M:%SZ"),
    "day first": dated("%d.%m.%Y %H:%M"),
    "month first": dated("%m/%d/%Y"),
    "named months": dated("%d-%b-%y"),
    "two-digit years": dated("%m/%d/%y"),
    "fractions of a second": dated("%Y/%m/%d %H:%M:%S.125"),
    "dates as numbers": dated("%Y%m%d"),
    "header as a comment": "# " + CLEAN.replace(",", " "),
    "pandas' numbers for names": "0,1,2,3\n" + BODY,
    "quick bzip2": bz2.compress(CLEAN.encode(), 1),
    "repeated rows": CLEAN + BODY,
    "shuffled rows": TABLE.sample(frac=1, random_state=0).to_csv(index=False),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "Parquet": TABLE.to_parquet(),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms(clean, tmp_path, form):
    assert source_of(FORMS[form], tmp_path).digest == clean.digest


@pytest.mark.parametrize("inner", ["ratings.csv", "ratings.dat", "u.data"])
def test_movielens_folders_and_zips(clean, tmp_path, inner):
    content = {"ratings.csv": CLEAN, "ratings.dat": FORMS["ml-1m"], "u.data": FORMS["ml-100k"]}
    with zipfile.ZipFile(tmp_path / "ml.zip", "w") as archive:
        archive.writestr(f"ml/{inner}", content[inner])
        archive.writestr("ml/movies.csv", "movieId,title\n1,Heat\n")
        archive.writestr(f"__MACOSX/ml/._{inner}", b"\0\5")
        archive.extractall(tmp_path / "unpacked")
    for path in ("ml.zip", "unpacked", "unpacked/ml", f"unpacked/ml/{inner}"):
        assert mf.expand("1x1", source=tmp_path / path).source.digest == clean.digest


@pytest.mark.parametrize(
    "table",
    [
        pa.Table.from_pandas(TABLE),
        TABLE.astype({"rating": "float16"}),
        TABLE.set_index(["userId", "movieId"]),
        TABLE.astype({"userId": "category", "movieId": str}),
        TABLE.assign(timestamp=pd.to_datetime(TABLE.timestamp, unit="s", utc=True)),
    ],
)
def test_tables_in_memory(clean, table):
    assert mf.expand("1x1", source=table).source.digest == clean.digest


def test_without_timestamps_one_seeded_interaction_is_held_out(caplog):
    matrix = scipy.sparse.csr_array(np.tril(np.ones((30, 30))))
    first, second = (mf.expand("1x1", source=matrix, seed=seed).source for seed in (0, 1))
    assert first.test.sum(axis=1).tolist() == [0] + [1] * 29
    np.testing.assert_array_equal((first.train + first.test).toarray(), matrix.toarray())
    assert pairs(first, "test") != pairs(second, "test")
    assert "no timestamps: one seeded interaction" in caplog.text


def test_a_rating_of_zero_counts_until_min_rating_drops_it(clean):
    assert (TABLE.rating == 0).any()
    assert clean.train.nnz + clean.test.nnz == len(TABLE)
    source = mf.expand("1x1", source=TABLE, min_rating=2).source
    assert source.reading.dropped["rows below min_rating"] == (TABLE.rating < 2).sum()
    assert pairs(source, "train") == reference.split(TABLE[TABLE.rating >= 2])[0]


@pytest.mark.parametrize(
    "ids",
    [
        ["007", "7", "7.0", "70"],
        [str(2**63 + k) for k in range(4)],
        [str(10**30 + k) for k in range(4)],
        ["NA", "Null", "a", "b"],
        ["Müller", "Möller", "MÜLLER", "名"],
    ],
)
def test_different_ids_never_merge(tmp_path, ids):
    rows = "".join(f"{user},{item},{item}\n" for user in ids for item in (1, 2))
    source = source_of("user,item,time\n" + rows, tmp_path)
    assert sorted(map(str, source.user_ids)) == sorted(ids)


def test_utf_8_with_a_row_in_a_code_page(tmp_path):
    content = "user,item\nZoë,1\nZoë,2\nZoë,3\n".encode() + "Zoë,4\n".encode("cp1252")
    source = source_of(content, tmp_path)
    assert source.user_ids.tolist() == ["Zoë"]
    assert "UTF-8, but for 1 byte(s)" in source.reading.notes[0]


@pytest.mark.parametrize("ids", [["a b", "a\xa0b"], ["Zoe\u0308", "Zo\xeb"]])
def test_ids_that_look_alike_stay_apart_with_a_note(tmp_path, ids):
    source = source_of("user,item\n" + "".join(f"{x},1\n{x},2\n" for x in ids), tmp_path)
    assert source.user_ids.tolist() == ids
    assert "user ids that only look alike" in source.reading.notes[0]


names = st.text("abÄé名,;'\" -.", min_size=1, max_size=6).map(lambda text: f"x{text}x")


@settings(max_examples=150)
@given(
    users=st.lists(st.integers(0, 10**25), min_size=2, max_size=6, unique=True)
    | st.lists(names, min_size=2, max_size=6, unique=True),
    items=st.lists(st.integers(0, 10**9), min_size=2, max_size=6, unique=True)
    | st.lists(names, min_size=2, max_size=6, unique=True),
    separator=st.sampled_from(",;\t|"),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
    order=st.permutations(["userId", "movieId", "rating", "timestamp"]),
    decimal=st.sampled_from(".,"),
    pack=st.sampled_from([bytes, gzip.compress]),
    rng=st.randoms(use_true_random=False),
)
def test_any_table_reads_back(
    tmp_path, users, items, separator, ending, encoding, quoting, order, decimal, pack, rng
):
    rows = [
        (user, item, rng.randrange(11) / 2, 10**9 + rng.randrange(1, 4) * at)
        for user in users
        for at, item in enumerate(items)
    ]
    rng.shuffle(rows)
    table = pd.DataFrame(rows, columns=TABLE.columns)
    text = table[order].to_csv(
        index=False, sep=separator, lineterminator=ending, quoting=quoting, decimal=decimal
    )
    source = source_of(pack(text.encode(encoding)), tmp_path)
    for split, expected in zip(support.SPLITS, reference.split(table), strict=True):
        assert {(str(u), str(i)) for u, i in pairs(source, split)} == {
            (str(u), str(i)) for u, i in expected
        }
    assert source.digest == mf.expand("1x1", source=table).source.digest


LINES = CLEAN.splitlines(keepends=True)


def with_line_5(line):
    return "".join([*LINES[:4], line + "\n", *LINES[5:]])


REFUSED = {
    "is empty": "",
    "has a header and no rows": HEADER,
    "line 5: 3 fields where the header has 4": with_line_5("1,2,3"),
    "line 5: the user id is missing": with_line_5(",2,3,1500000000"),
    "line 5: the item id is missing": with_line_5("1,NaN,3,1500000000"),
    "line 5: the timestamp is missing": with_line_5("1,2,3,"),
    "line 5: the rating 'good' is not a number": with_line_5("1,2,good,1500000000"),
    "line 5: the user id '1.23E+15' has lost digits": with_line_5("1.23E+15,2,3,1500000000"),
    "line 5: the timestamp '1500000000000' is in another unit": with_line_5("1,2,3,1500000000000"),
    "line 5: a quote opens and does not close": with_line_5('1,"2,3,1500000000'),
    "line 5: a NUL byte": with_line_5("1,\0,3,1500000000"),
    "line 5: longer than the limit": with_line_5("1" * 200_000),
    "line 5: the header appears again": with_line_5("movieId,userId,rating,timestamp"),
    "the file looks cut off": CLEAN[:-14],
    "is short and no line end follows it": CLEAN[:-4],
    "ratings.csv is cut off or damaged": FORMS["gzip"][:-20],
    "cut off or damaged: Parquet": FORMS["Parquet"][:-20],
    "is JSON, markup or a document": "<!doctype html><p>Not found, sorry</p>",
    "Is this a file of ratings?": "movieId,title,genres\n1,Heat,Crime\n2,Up,Family\n",
    "the user could be 'uid' or 'customer_id'": "uid,customer_id,item\n1,2,3\n",
    "Pass date_format=": "user,item,date\n1,1,01/02/2020\n1,2,02/01/2020\n",
    "no user has two distinct timestamps": "user,item,time\n1,1,5\n1,2,5\n",
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_bad_file_is_refused_with_its_name_and_cause(tmp_path, message):
    with pytest.raises(
        mf.Error, match=re.escape(message).replace("'1500000000000'", "'?1500000000000'?")
    ) as error:
        source_of(REFUSED[message], tmp_path)
    assert "ratings.csv" in str(error.value)


def test_options_settle_what_is_ambiguous(clean, tmp_path, caplog):
    item_first = TABLE.iloc[:, [1, 0, 2, 3]].to_csv(index=False, header=False)
    assert source_of(item_first, tmp_path).digest != clean.digest
    assert "no header, so the columns are read as user, item" in caplog.text
    assert (
        source_of(item_first, tmp_path, columns="item,user,rating,timestamp").digest == clean.digest
    )
    renamed = "who,what,how,when\n" + BODY
    columns = {"user": "who", "item": "what", "rating": "how", "timestamp": "when"}
    assert source_of(renamed, tmp_path, columns=columns).digest == clean.digest
    for layout, last in (("%d/%m/%Y", 1), ("%m/%d/%Y", 2)):
        source = source_of(REFUSED["Pass date_format="], tmp_path, date_format=layout)
        assert pairs(source, "test") == {(1, last)}
    cyrillic = "user,item\nЮлия,1\nЮлия,2\n".encode("cp1251")
    assert source_of(cyrillic, tmp_path, encoding="cp1251").user_ids.tolist() == ["Юлия"]


@pytest.mark.parametrize(
    ("early", "late", "layout"),
    [
        ("19-12-31", "20-01-15", "%y-%m-%d"),
        ("12312019", "01022020", "%m%d%Y"),
        (31012020, 1022020, "%d%m%Y"),
        ("12.2019", "01.2020", "%m.%Y"),
        ("01/02/2020 10:00:00.25", "01/02/2020 10:00:00.3", "%d/%m/%Y %H:%M:%S.%f"),
    ],
)
def test_dates_that_need_their_format(tmp_path, early, late, layout):
    table = pd.DataFrame({"user": 1, "item": [2, 1], "date": [early, late]})
    table.to_csv(tmp_path / "dates.csv")
    for source in (table, tmp_path / "dates.csv"):
        with pytest.raises(mf.Error, match="date_format="):
            mf.expand("1x1", source=source)
        assert pairs(mf.expand("1x1", source=source, date_format=layout).source, "test") == {(1, 1)}


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["999", "1,000"], "decimals or thousands"),
        ([datetime.time(1), datetime.time(2)], "time of day"),
    ],
)
def test_timestamps_with_no_sure_order(times, message):
    with pytest.raises(mf.Error, match=message):
        mf.expand("1x1", source=pd.DataFrame({"user": 1, "item": [1, 2], "time": times}))


def test_uuids_as_ids():
    users = [uuid.UUID(int=k) for k in (1, 1, 2, 2)]
    source = mf.expand("1x1", source=pd.DataFrame({"user": users, "item": [1, 2, 1, 2]})).source
    assert source.user_ids.tolist() == [str(user) for user in users[::2]]


@pytest.mark.parametrize(("first_user", "verdict"), [(0, "data"), (1, "a header")])
def test_a_first_line_that_counts_from_zero(tmp_path, first_user, verdict):
    source = source_of(f"0,1,2\n{first_user},5,4\n{first_user},6,3\n", tmp_path)
    assert source.reading.rows == (3 if verdict == "data" else 2)
    assert f"the line 0 1 2 is read as {verdict}" in source.reading.notes


def test_a_folder_with_brackets_in_its_name(clean, tmp_path):
    for name, content in (("run[1]", FORMS["xz"]), ("run1", b"")):
        (tmp_path / name).mkdir()
        (tmp_path / name / "ratings.csv.xz").write_bytes(content)
    assert mf.expand("1x1", source=tmp_path / "run[1]").source.digest == clean.digest


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 10)
    with pytest.raises(mf.Error, match="rows, over the limit of 10"):
        source_of(CLEAN + "\n\n\n", tmp_path)
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with pytest.raises(mf.Error, match="over the limit of 10,000 bytes, unpacked"):
        source_of(gzip.compress(CLEAN.encode() * 100), tmp_path)


def test_ml_latest_small(archive):
    with zipfile.ZipFile(archive) as zipped, zipped.open("ml-latest-small/ratings.csv") as file:
        expected = reference.split(pd.read_csv(file))
    source = mf.expand("1x1", source=archive).source
    assert [pairs(source, "train"), pairs(source, "test")] == expected


def test_movietweetings(movietweetings):
    table = pd.read_csv(movietweetings, sep="::", engine="python", names=TABLE.columns)
    source = mf.expand("1x1", source=movietweetings).source
    found = [{(int(u), int(i)) for u, i in pairs(source, split)} for split in support.SPLITS]
    assert found == reference.split(table)
    dropped = source.reading.dropped["rows of those users"]
    assert source.train.nnz + source.test.nnz + dropped == source.reading.rows == 100_000
