"""Research data as it is published: each layout gives the clean table's source, or a refusal."""

import gzip
import io
import json
import os
import pickle
import re
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.feather
import pytest
import scipy.io
import scipy.sparse

import movielens_fractal as mf
from movielens_fractal.reading.formats import lines
from tests import support

TABLE = support.ratings(14, 16, 0.5).rename(columns={"userId": "user_id", "movieId": "item_id"})
TABLE["timestamp"] = 1_600_000_000 + 31_007 * np.random.RandomState(0).permutation(len(TABLE))
PAIRS, WHEN = TABLE[["user_id", "item_id"]], pd.to_datetime(TABLE.timestamp, unit="s")
UNTIMED = TABLE.drop(columns="timestamp")
RELEASED = pd.to_datetime(TABLE.item_id * 10**7, unit="s").dt.strftime("%d-%b-%Y")
CALENDAR = "day", "month", "year", "hour", "minute", "second"
TIMES = {"with_timestamps": True, "keep": "histories"}
LISTS = TABLE.groupby("user_id").item_id.agg(list)


def written(table, sep=",", **options):
    return table.to_csv(index=False, sep=sep, **options)


def bare(*columns, sep=","):
    found = [TABLE[x] if isinstance(x, str) else x for x in columns]
    return written(pd.concat(found, axis=1), sep, header=False)


def unquoted(table, sep):
    rows = [table.columns, *zip(*(table[name] for name in table), strict=True)]
    return "".join(sep.join(map(str, row)) + "\n" for row in rows)


def titled(first, second):
    titles = [{3: first, 40: second}.get(k, f"Title {k}") for k in range(len(TABLE))]
    return TABLE.assign(title=titles)


def in_bytes(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


def arrow_stream(stream):
    with pa.ipc.new_stream(stream, (table := pa.table(TABLE)).schema) as writer:
        writer.write(table)


def in_cells(nested, gap):
    return nested.map(lambda x: gap.join(map(str, x)) if isinstance(x, list) else x)


def as_records(table, user="user_id"):
    """Returns a row for each user, with a list of their events."""
    events = {key: rows.drop(columns=user).to_dict("records") for key, rows in table.groupby(user)}
    return pd.DataFrame({user: events.keys(), "events": events.values()})


def opened(content, folder, **options):
    (folder / "file").write_bytes(content.encode() if isinstance(content, str) else content)
    return mf.expand("1x1", source=folder / "file", **options).source


def matrices(source):
    return [x.toarray().tolist() for x in (source.train, source.test)]


def expected(table=TABLE):
    return matrices(mf.expand("1x1", source=table).source)


def dated(layout, name="seen"):
    return written(UNTIMED.assign(**{name: WHEN.dt.strftime(layout)}))


HALVES = written(TABLE[:50]), written(TABLE[50:])
OFFSETS = pd.Series(np.arange(len(TABLE)) % 23 - 11, TABLE.index)
LOCAL = (WHEN + pd.to_timedelta(OFFSETS, unit="h")).dt.strftime("%a %b %d %H:%M:%S {} %Y")
AMAZON = TABLE.item_id.map("B{:09d}".format), TABLE.user_id.map("A{:04d}KX7QW2ZZM".format)
IN_TIME = TABLE.sort_values(["user_id", "timestamp"])
NESTED = IN_TIME.groupby("user_id").agg(list).reset_index()
ZONES = pd.Series(np.resize(["JST", "EDT", "UTC"], len(TABLE)), TABLE.index)
ZONED = (WHEN + pd.to_timedelta(ZONES.map({"JST": 9, "EDT": -4, "UTC": 0}), "h")).astype(str)
NANOSECONDS = (1_600_000_000 * 10**9 + TABLE.timestamp.rank().astype(int)).astype(str)
TIMED = {
    "titles that start as comments do": written(
        titled("#1 Crush", "% of Us").replace("Title 7", "//Go").iloc[:, [4, 0, 1, 2, 3]]
    ),
    "a calendar with a prefix": written(
        UNTIMED.assign(**{f"date_{x}": getattr(WHEN.dt, x) for x in CALENDAR}), "\t"
    ),
    "named zones": written(UNTIMED.assign(time=ZONED + " " + ZONES)),
    "nanoseconds, one with a point": written(
        UNTIMED.assign(timestamp=NANOSECONDS.mask(TABLE.index == 5, NANOSECONDS + ".0"))
    ),
    "Parquet lists": NESTED.to_parquet(),
    "Parquet records": as_records(IN_TIME).to_parquet(),
    "JSON records": as_records(IN_TIME).to_json(orient="records", lines=True),
    "lists in cells": written(NESTED),
    "Meta's lists": written(
        in_cells(NESTED, ",").set_axis(
            ["user_id", "sequence_item_ids", "sequence_ratings", "sequence_timestamps"], axis=1
        )
    ),
    "stray quotes": unquoted(titled('"Open', 'a 12"'), "\t"),
    "stray quotes that both open": unquoted(titled('"Open', '"Again'), "::"),
    "a stray quote in the middle": unquoted(titled('"Open', "x").iloc[:, [0, 4, 1, 2, 3]], ","),
    "reviews": written(TABLE.assign(review='One, two, three,\n\n# "four", five, six\nseven')),
    "Spark's escapes": written(titled('a "b", c', "d"), doublequote=False, escapechar="\\"),
    "runs of tabs": written(TABLE, "\t").replace("\t", "\t\t", 50),
    "tabs and spaces": written(TABLE, " ").replace("0 ", "0 \t "),
    "a date with a space": unquoted(TABLE.assign(timestamp=WHEN), " "),
    "time second": bare("user_id", WHEN.dt.strftime("%FT%T.000Z"), "item_id", 0 * TABLE.item_id),
    "time first": bare("timestamp", "user_id", "item_id", "rating"),
    "seconds second": bare("user_id", "timestamp", "item_id"),
    "check-ins": bare(
        "user_id", WHEN, TABLE.item_id / 3.7, TABLE.item_id / -4.1, "item_id", sep="\t"
    ),
    "rating second": bare("user_id", "rating", "item_id", "timestamp"),
    "item first": bare(*AMAZON, "rating", "timestamp"),
    "names with spaces": bare(
        TABLE.user_id.map("User {:02d}".format),
        TABLE.item_id.map("Item {:03d}".format),
        "timestamp",
        sep="\t",
    ),
    "genres": bare(*TABLE, TABLE.item_id.map("a|b|c|d|e|f|{}".format)),
    "a category": bare("user_id", "item_id", TABLE.item_id % 30 + 4000, "timestamp"),
    "an index and no header": TABLE.to_csv(header=False),
    "a day and an instant": written(
        UNTIMED.assign(date=WHEN.dt.strftime("%Y%m%d"), at=TABLE.timestamp * 1000)
    ),
    "a day and a clock": written(UNTIMED.assign(date=WHEN.dt.date, time=WHEN.dt.time)),
    "a calendar": written(
        UNTIMED.assign(**{x: getattr(WHEN.dt, x) for x in ("year", "month", "day", "hour")})
    ),
    "a duration called time": written(UNTIMED.assign(time=TABLE.rating * 7, seen=WHEN)),
    "an item's date beside": written(UNTIMED.assign(date=RELEASED, t_dat=WHEN)),
    "a later update": written(TABLE.assign(updated=TABLE.timestamp.to_numpy()[::-1])),
    "seconds under any name": written(TABLE.rename(columns={"timestamp": "zeit"})),
    "Twitter's dates": written(
        UNTIMED.assign(utc=[x.format(f"{h:+03d}00") for x, h in zip(LOCAL, OFFSETS, strict=True)])
    ),
    "a spreadsheet's days": written(UNTIMED.assign(zeit=TABLE.timestamp / 86_400 + 25_569)),
    "numpy.savetxt": in_bytes(lambda stream: np.savetxt(stream, TABLE)),
    "mail's dates": dated("%a, %d %b %Y %H:%M:%S GMT"),
    "a server's dates": dated("%d/%b/%Y:%H:%M:%S +0000"),
    "dates in words": dated("%B %d, %Y at %I:%M %p"),
    "compact dates": dated("%Y%m%dT%H%M%S"),
    "digits of dates": dated("%Y%m%d%H%M%S"),
    "joined": "".join(HALVES),
    "joined, each with a mark": b"".join(x.encode("utf-8-sig") for x in HALVES),
    "joined, spelt otherwise": HALVES[0] + HALVES[1].replace("user_id", '"User ID"'),
    "joined, the first bare": written(TABLE[:20], header=False) + written(TABLE[20:]),
    "R's row names": TABLE.to_csv(sep=" ", index_label=False),
    "Spark's names": written(TABLE, header=["_c0", "_c1", "_c2", "_c3"]),
    "numbers from 1": written(TABLE, header=[1, 2, 3, 4]),
    "comments": "% bip\n% 72 12 15\n" + written(TABLE, " ", header=False) + '# the "end\n',
    "a comment of users and items": "# each user and item\n" + written(TABLE, "\t", header=False),
    "a row commented out": HALVES[0] + "#1,2,3,1700000000\n" + HALVES[1],
    "JSON lines": TABLE.assign(text="a\nb", date=RELEASED).to_json(orient="records", lines=True),
    "nested JSON": "".join(
        json.dumps({"user": {"id": u}, "asin": i if u < 9 else str(i), "at": {"$date": t}})
        + "\r\n\n"
        for u, i, _, t in TABLE.itertuples(False)
    ),
    "JSON lists": TABLE.groupby("user_id")
    .agg(list)
    .reset_index()
    .to_json(orient="records", lines=True),
    "Feather": in_bytes(
        lambda stream: pyarrow.feather.write_feather(TABLE.assign(timestamp=WHEN), stream)
    ),
    "an Arrow stream": in_bytes(arrow_stream),
    "Zstandard": pa.compress(written(TABLE).encode(), "zstd", asbytes=True),
}
MATRIX = scipy.sparse.coo_array((TABLE.rating + 1, (TABLE.user_id, TABLE.item_id)))
UNTIMED_FORMS = {
    "a space and a tab": "".join(f"{u} {i}\t{r}\n" for u, i, r in UNTIMED.itertuples(False)),
    "a Time that is no time": written(
        UNTIMED.assign(Time=np.where(TABLE.rating > 2, "Weekday", "Weekend"))
    ),
    "the item's date": written(UNTIMED.assign(date=RELEASED)),
    "the user's date": written(UNTIMED.assign(created_at=1_500_000_000 + TABLE.user_id)),
    "an order's number": written(UNTIMED.assign(order_id=TABLE.timestamp)),
    "a rare date": written(UNTIMED.assign(refunded=WHEN.where(TABLE.rating == 0))),
    "play counts": bare(TABLE.user_id + 10**6, TABLE.item_id + 2 * 10**6, TABLE.timestamp % 900),
    "a numbered header": UNTIMED.set_axis(range(3), axis=1).to_csv(),
    "a line of sizes": f"14 16 {len(TABLE)}\n" + written(UNTIMED, " ", header=False),
    "lists": "".join(f"{u} {' '.join(map(str, x))} \n" for u, x in LISTS.items()) + "999\n",
    "lists after a tab": "".join(f"{u}\t{','.join(map(str, x))}\n" for u, x in LISTS.items()),
    "lists in a cell": LISTS.to_csv(),
    "lists after a count": "".join(f"{len(x)} {' '.join(map(str, x))}\n" for x in LISTS),
    "npz": in_bytes(lambda stream: scipy.sparse.save_npz(stream, MATRIX.tocsc())),
    "npz of blocks": in_bytes(
        lambda stream: scipy.sparse.save_npz(stream, MATRIX.tobsr((1, MATRIX.shape[1])))
    ),
    "Matrix Market": gzip.compress(in_bytes(lambda stream: scipy.io.mmwrite(stream, MATRIX))),
}


@pytest.fixture(params=[1 << 23, 256], ids=["one block", "many"])
def blocks(request, monkeypatch, tmp_path):
    monkeypatch.setattr(lines, "CHUNK_BYTES", request.param)
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "data"))


@pytest.mark.parametrize("form", [*TIMED, *UNTIMED_FORMS])
def test_layout(tmp_path, blocks, form):
    found = opened((TIMED | UNTIMED_FORMS)[form], tmp_path)
    assert matrices(found) == expected(TABLE if form in TIMED else PAIRS)
    assert found.reading.rows == len(TABLE)


@pytest.mark.parametrize("kind", ["parquet", "csv"])
@pytest.mark.parametrize("keys", [None, ["user_id"], ["shop", "rating"]])
def test_a_folder_of_parts(tmp_path, kind, keys):
    layout = {"partitioning": keys, "partitioning_flavor": "hive"} if keys else {}
    table, folder = pa.table(TABLE.assign(shop="a/b")), tmp_path / "out"
    pyarrow.dataset.write_dataset(
        table, folder, format=kind, max_rows_per_file=50, max_rows_per_group=50, **layout
    )
    for name in ("_SUCCESS", ".part-0.crc", *(["part-9.csv"] if keys is None else [])):
        (folder / name).touch()
    with zipfile.ZipFile(tmp_path / "out.zip", "w") as archive:
        for path in folder.rglob("*"):
            archive.write(path, path.relative_to(tmp_path))
    digests = {
        mf.expand("1x1", source=x).source.digest for x in (TABLE, folder, tmp_path / "out.zip")
    }
    assert len(digests) == 1
    max(folder.rglob(f"part-0.{kind}")).unlink()
    assert mf.expand("1x1", source=folder).source.digest not in digests


def test_two_tables_in_a_folder_are_not_joined(tmp_path):
    for name in ("train", "test"):
        (tmp_path / name).mkdir()
        TABLE.to_parquet(tmp_path / name / "part-0.parquet")
    with pytest.raises(mf.Error, match="several files"):
        mf.expand("1x1", source=tmp_path)


@pytest.mark.parametrize("name", ["week_{}.parquet", "export-00000000000{}.csv"])
def test_files_with_one_header_are_one_table(tmp_path, name):
    save = pd.DataFrame.to_parquet if "parquet" in name else lambda x: written(x).encode()
    for k in range(3):
        (tmp_path / name.format(k)).write_bytes(save(TABLE[k::3].reset_index(drop=True)))
    assert expected(tmp_path) == expected()
    (tmp_path / name.format(9).replace("e", "a", 1)).write_bytes(save(PAIRS.add_prefix("other_")))
    with pytest.raises(mf.Error, match=r"several files.*pattern"):
        expected(tmp_path)
    assert expected(tmp_path / name.format("*")) == expected()
    with pytest.raises(mf.Error, match="no file matches"):
        expected(tmp_path / "*.txt")


def test_train_and_test_with_one_header_are_not_joined(tmp_path):
    for name, half in zip(("x_train.csv", "x_test.csv"), HALVES, strict=True):
        (tmp_path / name).write_text(half)
    with pytest.raises(mf.Error, match=r"source=\{'train'"):
        expected(tmp_path)


def test_a_pipe_and_standard_input_are_refused_at_once(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for source in (tmp_path / "pipe", "-"):
        with pytest.raises(mf.Error, match=r"read only once.*Save it to a file"):
            expected(source)


def test_a_heavy_first_user_does_not_change_the_reading(tmp_path):
    table = support.ratings(30, 2500, 0.3)[::-1]
    table["timestamp"] += np.random.RandomState(0).permutation(len(table))
    table["rating"] = np.random.RandomState(1).randint(1, 90, len(table))
    assert table.userId[:1000].nunique() == 1
    named = table.assign(userId=table.userId.map("u{:03}".format))
    named["movieId"] = table.movieId.map("s{:05}".format)
    for rows in (table, named):
        assert matrices(opened(written(rows, "\t", header=False), tmp_path)) == expected(table)


def test_one_row_for_each_user_is_refused(tmp_path):
    with pytest.raises(mf.Error, match="no user has two distinct timestamps"):
        opened(written(TABLE.drop_duplicates("user_id"), "\t", header=False), tmp_path)


@pytest.mark.parametrize("day", ["31/09/2020", "30/02/2020", "29/02/2021", "2021-02-31"])
@pytest.mark.parametrize("explicit", [False, True])
def test_a_date_that_does_not_exist_is_refused(tmp_path, day, explicit):
    layout = ("%d/%m/%Y" if "/" in day else "%Y-%m-%d") + " %H:%M"
    dates = WHEN.dt.strftime(layout).mask(TABLE.index == 40, f"{day} 10:00")
    options = {"date_format": layout} if explicit else {}
    with pytest.raises(mf.Error, match="line 42: "):
        opened(written(UNTIMED.assign(time=dates)), tmp_path, **options)


def test_zones_in_a_date_format(tmp_path):
    content, layout = TIMED["named zones"], "%Y-%m-%d %H:%M:%S %Z"
    found = opened(content, tmp_path, date_format=layout, **TIMES)
    assert found.digest == mf.expand("1x1", source=TABLE, **TIMES).source.digest
    with pytest.raises(mf.Error, match=r"IST.*is the name of several"):
        opened(content.replace("JST", "IST"), tmp_path, date_format=layout)


@pytest.mark.parametrize("gap", [" ", ",", "|", ", "])
def test_a_basket_is_its_items(tmp_path, gap):
    coarse = IN_TIME.assign(timestamp=IN_TIME.timestamp // 10**6 * 10**6).drop(columns="rating")
    baskets = coarse.groupby(["user_id", "timestamp"]).item_id.agg(list).rename("items")
    content = written(in_cells(baskets.reset_index(), gap))
    assert matrices(opened(content, tmp_path)) == expected(coarse)


ORDERED = {
    "rows": (written(IN_TIME[list(PAIRS)]), {}),
    "rows of all users, mixed": (written(PAIRS.loc[TABLE.timestamp.sort_values().index]), {}),
    "lists": (written(NESTED[list(PAIRS)]), {}),
    "lines": (unquoted(in_cells(NESTED[list(PAIRS)], " "), " "), {"columns": "user,items"}),
}


@pytest.mark.parametrize("form", ORDERED)
def test_ordered_takes_the_order_as_the_time(tmp_path, blocks, form):
    content, options = ORDERED[form]
    assert "ordered=True" in " ".join(opened(content, tmp_path, **options).reading.notes)
    assert matrices(opened(content, tmp_path, ordered=True, **options)) == expected()


def test_the_sasrec_export_reads_back(tmp_path):
    table = support.ratings(20, 900, 0.3)
    table["timestamp"] += np.random.RandomState(0).permutation(len(table))
    data = mf.expand("1x1", source=table, **TIMES)
    table.to_csv(tmp_path / "in.csv", index=False)
    flags = "--source", tmp_path / "in.csv", "--with-timestamps", "--keep", "histories"
    assert (
        support.command("export", "1x1", *flags, "--format", "sasrec", "--out", tmp_path / "out")
        == 0
    )
    (file,) = (tmp_path / "out").glob("*.csv")
    again = mf.expand("1x1", source=file, **TIMES)
    users, items = again.source.user_ids, again.source.item_ids - 1  # the export counts from 1
    for split in ("train", "test"):
        found, whole = again.source.splits[split].toarray(), support.dense(data, split)
        assert np.array_equal(found, whole[users][:, items])
        assert found.sum() == whole.sum() > 0


def test_losing_most_of_a_file_is_loud(tmp_path, caplog):
    days = TABLE.timestamp.where(TABLE.user_id < 8, 1_600_000_000 + TABLE.user_id)
    content = written(IN_TIME.assign(timestamp=days))
    assert opened(content, tmp_path).train.shape[0] < 4
    assert re.search("MOST OF THE FILE IS DROPPED.*ordered=True", caplog.text)
    assert matrices(opened(content, tmp_path, ordered=True)) == expected()


def test_the_zeros_of_a_click_column_get_a_note(tmp_path):
    clicks = TABLE.assign(click=(TABLE.rating > 1).astype(int)).drop(columns="rating")
    notes = " ".join(opened(written(clicks), tmp_path).reading.notes)
    assert re.search("click is 0 count as .*columns='rating=click' and min_rating=1", notes)
    found = opened(written(clicks), tmp_path, columns="rating=click", min_rating=1)
    assert matrices(found) == expected(TABLE[TABLE.rating > 1])


AMBIGUOUS = {
    "two users": written(
        TABLE.rename(columns={"user_id": "uid"}).assign(customer_id=TABLE.user_id % 5)
    ),
    "two times": written(
        UNTIMED.assign(opened=TABLE.timestamp, closed=TABLE.timestamp.to_numpy()[::-1])
    ),
    "three ids": bare("user_id", "item_id", TABLE.timestamp % 977 + 101, "timestamp"),
    "a row in quotes": unquoted(titled('"a ""b"""', '"see\n1\t2\t3\t1600000000\tthis"'), "\t"),
}


@pytest.mark.parametrize("form", AMBIGUOUS)
def test_an_ambiguous_file_is_refused_with_an_option_for_each_reading(tmp_path, form):
    content = AMBIGUOUS[form]
    with pytest.raises(mf.Error) as error:
        opened(content, tmp_path)
    options = re.findall(
        r"(columns|quotes)=('[^']*'|True|False)", str(error.value).split("Pass")[-1]
    )
    found = [matrices(opened(content, tmp_path, **{name: eval(value)})) for name, value in options]
    assert found[0] == expected()
    assert found[1:]
    assert found[0] not in found[1:]


def test_lists_of_one_length_need_their_option(tmp_path):
    content = "".join(f"{u} {u + 200} {u * 7 + 300} {u % 3 + 500}\n" for u in range(5, 25))
    with pytest.raises(mf.Error, match="columns='user,items'"):
        opened(content, tmp_path)
    assert opened(content, tmp_path, columns="user,items").reading.rows == 60


JOKES = UNTIMED.eval("rating = rating * 3.7 - 9.01").pivot(
    index="user_id", columns="item_id", values="rating"
)
UNREAD = {
    "the Netflix Prize": "".join(
        f"{item}:\n" + written(rows[["user_id", "rating", "timestamp"]], header=False)
        for item, rows in TABLE.groupby("item_id")
    ),
    "a wide table": UNTIMED.eval("rating = rating + 1")
    .pivot(index="user_id", columns="item_id", values="rating")
    .to_csv(),
    "a wide table of zeros": written(pd.crosstab(TABLE.user_id, TABLE.item_id), " ", header=False),
    "a wide table of jokes, with a count and 99 for none": written(
        JOKES.fillna(99).assign(count=JOKES.count(axis=1))[["count", *JOKES]], header=False
    ),
    "one JSON value": TABLE.to_json(orient="records", indent=1),
    "JSON by columns": TABLE.to_json(),
    "lines of Python": "".join(f"{row}\n" for row in TABLE.to_dict("records")),
}


@pytest.mark.parametrize("form", UNREAD)
def test_the_remedy_for_an_unread_layout_works(tmp_path, form):
    with pytest.raises(mf.Error, match=r"This makes long\.csv") as error:
        opened(UNREAD[form], tmp_path)
    remedy = str(error.value).splitlines()[-1].replace("python", sys.executable, 1)
    subprocess.run(remedy, shell=True, check=True, cwd=tmp_path)
    assert expected(tmp_path / "long.csv") == expected(PAIRS if "wide" in form else TABLE)


@pytest.mark.parametrize(
    "save", [written, pd.DataFrame.to_parquet, lambda x: x.to_json(orient="records", lines=True)]
)
def test_drop_missing(tmp_path, save, caplog):
    guests = [
        TABLE[:3].assign(user_id=None),
        TABLE[:1].assign(item_id=None),
        TABLE[:1].assign(timestamp=None, item_id=999),
    ]
    content = save(pd.concat([TABLE, *guests]).astype(float))
    with pytest.raises(mf.Error, match=r"the user id is missing.* 5 row.*drop_missing=True"):
        opened(content, tmp_path)
    assert (
        opened(content, tmp_path, drop_missing=True).digest
        == mf.expand("1x1", source=TABLE).source.digest
    )
    assert "dropped 5 rows with no user, item or time" in caplog.text


def test_a_line_is_named_after_fields_of_several_lines(tmp_path, blocks):
    content = written(
        TABLE.assign(review="a\nb\nc", rating=["1"] * 60 + ["good"] * (len(TABLE) - 60))
    )
    with pytest.raises(mf.Error, match="line 182: the rating 'good'"):
        opened(content, tmp_path)


def test_users_who_are_hashtags_are_no_comments(tmp_path):
    tags = TABLE.user_id.map(lambda x: f"{'#' if x < 12 else 'a'}{x:02d}")
    assert matrices(opened(bare(tags, "item_id", "rating", "timestamp"), tmp_path)) == expected()


def test_a_guess_is_shown_each_time(tmp_path, caplog):
    (tmp_path / "file").write_text(TIMED["time first"])
    data = mf.expand("1x1", source=tmp_path / "file")
    for origin in (data.config, data.recipe):
        caplog.clear()
        mf.expand(origin)
        assert caplog.text.count("no header, so the columns are read as") == 1


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


@pytest.mark.parametrize(
    "content",
    [
        pickle.dumps(Trap()),
        in_bytes(
            lambda x: np.savez(
                x, format="coo", shape=(1, 1), data=np.array([Trap()]), row=[0], col=[0]
            )
        ),
        in_bytes(
            lambda x: np.savez(x, format="csr", shape=(1, 1), data=[1], indices=[7], indptr=[0, 1])
        ),
        *(TIMED[form][:-30] for form in ("Feather", "an Arrow stream", "Zstandard", "JSON lines")),
        UNTIMED_FORMS["npz"][:-30],
        gzip.decompress(UNTIMED_FORMS["Matrix Market"])[:-30],
    ],
    ids=range(9),
)
def test_pickles_and_damage_are_refused(tmp_path, content):
    with pytest.raises(mf.Error, match=r"pickle|damaged|cut off"):
        opened(content, tmp_path)
