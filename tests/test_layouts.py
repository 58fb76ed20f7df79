"""Research data as it is published: each layout gives the clean table's source, or a refusal."""

import contextlib
import csv
import gzip
import io
import json
import pickle
import random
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
TIMED = {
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


def saved_at_random(rng):
    """Returns the table in a random mix of layouts, and whether it still has its times."""
    table, timed, header = (
        TABLE.sample(frac=1, random_state=rng.randrange(99)),
        rng.random() < 0.8,
        rng.random() < 0.7,
    )
    table["timestamp"] = rng.choice(
        [
            TABLE.timestamp,
            TABLE.timestamp * 1000,
            WHEN.astype(str),
            WHEN.dt.strftime("%d.%m.%Y %H:%M"),
        ]
    )
    table = table.drop(columns=["rating"][: rng.randrange(2)] + ["timestamp"][timed:])
    extras = {
        "title": titled(*rng.sample(['"Open', 'a 12"', '"Both" of', "Plain"], 2)).title,
        "released": RELEASED,
        "Time": "Weekday",
        "review": "Fine, really\nand, more",
    }
    extras |= {"day": WHEN.dt.date.astype(str)} if timed else {}
    table = table.assign(
        **dict(rng.sample(sorted(extras.items(), key=lambda x: x[0]), rng.randrange(3)))
    )
    order = rng.sample(list(table), len(list(table)))
    if not header:  # no value says which of these is the user
        first, second = sorted(map(order.index, PAIRS))
        order[first], order[second] = PAIRS
    table = table[order].rename(
        columns={
            "timestamp": rng.choice(["timestamp", "date", "t_dat"]),
            "item_id": rng.choice(["item_id", "parent_asin"]),
        }
    )
    kind = rng.choice(["text"] * 5 + ["json", "parquet", "feather"] * header)
    if kind == "json":
        content = table.to_json(orient="records", lines=True).encode()
    elif kind != "text":
        content = in_bytes(getattr(table.reset_index(drop=True), f"to_{kind}"))
    else:
        sep = rng.choice([",", ";", "\t", "|", " "])
        if "review" in table or sep == " " or rng.random() < 0.5:
            quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
            rows = [
                written(table[k : k + 1], sep, header=False, quoting=quoting)
                for k in range(len(table))
            ]
        else:
            rows = unquoted(table, sep).splitlines(keepends=True)[1:]
        names = sep.join(table) + "\n" if header else ""
        if sep == " ":
            rows = [
                re.sub(r'("[^"]*")| ', lambda x: x[1] or rng.choice([" ", "\t", " \t "]), x)
                for x in rows
            ]
        if rng.random() < 0.2:
            rows, names = (
                [f"{k}{sep}{x}" for k, x in enumerate(rows)],
                names and f"index{sep}{names}",
            )
        for extra in rng.sample([names, "# a comment, of sorts\n", "%\n", "\n"], rng.randrange(3)):
            rows.insert(rng.randrange(len(rows)), extra)
        content = (
            (names + "".join(rows))
            .replace("\n", rng.choice(["\n", "\r\n"]))
            .encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))
        )
    return rng.choice([bytes, gzip.compress, lambda x: pa.compress(x, "zstd", asbytes=True)])(
        content
    ), timed


def test_any_mix_of_layouts_is_read_right_or_refused(tmp_path, blocks):
    right, read = {True: expected(), False: expected(PAIRS)}, 0
    for seed in range(150):
        content, timed = saved_at_random(random.Random(seed))
        with contextlib.suppress(mf.Error):
            assert matrices(opened(content, tmp_path)) == right[timed], seed
            read += 1
    assert read >= 135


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


UNREAD = {
    "the Netflix Prize": "".join(
        f"{item}:\n" + written(rows[["user_id", "rating", "timestamp"]], header=False)
        for item, rows in TABLE.groupby("item_id")
    ),
    "a wide table": UNTIMED.eval("rating = rating + 1")
    .pivot(index="user_id", columns="item_id", values="rating")
    .to_csv(),
    "a wide table of zeros": written(pd.crosstab(TABLE.user_id, TABLE.item_id), " ", header=False),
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
