"""Files in random mixes of layouts: each is read right, at once or by the remedies it is given."""

import ast
import csv
import gzip
import random
import re

import pandas as pd
import pyarrow as pa
import pytest

import movielens_fractal as mf
from tests.reading import test_kinds_of_file as layouts
from tests.reading.test_kinds_of_file import PAIRS, TABLE, WHEN, blocks, written  # noqa: F401

ROLES = {"user_id": "user", "item_id": "item", "rating": "rating", "timestamp": "timestamp"}
CLOCKS = {  # each with its date_format
    "seconds": (TABLE.timestamp, None),
    "milliseconds": (TABLE.timestamp * 1000, None),
    "nanoseconds": (layouts.NANOSECONDS.mask(TABLE.index == 5, layouts.NANOSECONDS + ".0"), None),
    "ISO": (WHEN.astype(str), None),
    "German": (WHEN.dt.strftime("%d.%m.%Y %H:%M"), "%d.%m.%Y %H:%M"),
    "zones": (layouts.ZONED + " " + layouts.ZONES, "%Y-%m-%d %H:%M:%S %Z"),
    "days of the year": (WHEN.dt.strftime("%Y/%j/%H%M"), "%Y/%j/%H%M"),
}


def columns_at_random(rng, timed, header):
    """Returns the table with its columns changed, and the format of its dates."""
    table = TABLE.sample(frac=1, random_state=rng.randrange(99))
    table["timestamp"], date_format = CLOCKS[rng.choice([*CLOCKS])]
    table = table.drop(columns=["rating"][: rng.randrange(2)] + ["timestamp"][timed:])
    titles = rng.sample(['"Open', 'a 12"', '"Both" of', "Plain", "#1 Crush", "//Go"], 2)
    extras = {
        "title": layouts.titled(*titles).title,
        "released": layouts.RELEASED,
        "Time": "Weekday",
        "review": "Fine, really\nand, more",
        "click": TABLE.item_id % 2,
        "customer_id": TABLE.user_id % 5 + 900,
        "score": TABLE.timestamp % 977 + 101,
    }
    extras |= {"day": WHEN.dt.date.astype(str)} if timed else {}
    table = table.assign(**{x: extras[x] for x in rng.sample([*extras], rng.randrange(3))})
    order = rng.sample([*table], len([*table]))
    if not header:  # no value says which of these is the user
        first, second = sorted(map(order.index, PAIRS))
        order[first], order[second] = PAIRS
        order.sort(key=lambda x: x == "score")  # nor whether this is the item, if it comes first
    return table[order], date_format


def text_at_random(rng, table, header):
    sep = rng.choice([",", ";", "\t", "|", " "])
    if "review" in table or sep == " " or len(table) < len(TABLE) or rng.random() < 0.5:
        options = {"header": False, "quoting": rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])}
        rows = [written(table[k : k + 1], sep, **options) for k in range(len(table))]
    else:
        rows = layouts.unquoted(table, sep).splitlines(keepends=True)[1:]
    names = sep.join(table) + "\n" if header else ""
    if sep == " ":
        gaps = [" ", "\t", " \t "]
        rows = [re.sub(r'("[^"]*")| ', lambda x: x[1] or rng.choice(gaps), row) for row in rows]
    if header and rng.random() < 0.2:
        rows, names = [f"{k}{sep}{x}" for k, x in enumerate(rows)], f"index{sep}{names}"
    for extra in rng.sample([names, "# a comment, of sorts\n", "%\n", "\n"], rng.randrange(3)):
        rows.insert(rng.randrange(len(rows)), extra)
    text = (names + "".join(rows)).replace("\n", rng.choice(["\n", "\r\n"]))
    return text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))


def saved_at_random(rng):
    """Returns a file's bytes, whether it has times, and the options that its owner would know."""
    timed, header = rng.random() < 0.8, rng.random() < 0.7
    table, date_format = columns_at_random(rng, timed, header)
    kind = rng.choice(["text"] * 5 + ["json", "parquet", "feather"] * header)
    roles = dict(ROLES)
    if nested := rng.random() < 0.25:
        lists = table[[x for x in table if x in ROLES]].groupby("user_id").agg(list).reset_index()
        table = layouts.in_cells(lists, rng.choice(",;|")) if kind == "text" else lists
        roles["item_id"] = "items"
    names = {
        "user_id": rng.choice(["user_id", "uid", "uid" if "customer_id" in table else "who"]),
        "item_id": rng.choice(["item_id", "parent_asin", "item_ids" if nested else "what"]),
        "timestamp": rng.choice(["timestamp", "date", "t_dat"]),
    }
    known = {
        roles[x]: names.get(x, x) if header else at for at, x in enumerate(table) if x in roles
    }
    table = table.rename(columns=names).reset_index(drop=True)
    if nested and kind != "text" and rng.random() < 0.5:
        user, rest = names["user_id"], [x for x in table if x != names["user_id"]]
        table = layouts.as_records(table.explode(rest), user)
    if kind == "text":
        content = text_at_random(rng, table, header)
    elif kind == "json":
        content = table.to_json(orient="records", lines=True).encode()
    else:
        content = layouts.in_bytes(getattr(table, f"to_{kind}"))
    pack = rng.choice([bytes, gzip.compress, lambda x: pa.compress(x, "zstd", asbytes=True)])
    return (
        pack(content),
        timed,
        {"columns": {"timestamp": None} | known, "date_format": date_format},
    )


def remedies(advice, known):
    """Yields the options that some advice spells out, and the file's owner's where it asks."""
    for name, value in re.findall(r"(\w+)=('[^']*'|{.*?}|True|False|None)", advice):
        if "does not fit" not in advice:
            yield {name: ast.literal_eval(value)}, True
    yield from (({x: known[x]}, False) for x in known if re.search(f"{x}=(?![\\w'{{])", advice))


def readings(content, folder, known, options, refusal=None, steps=3):
    """Yields what each remedy leads to. Every option that is spelt out must settle its refusal."""
    try:
        source = layouts.opened(content, folder, **options)
        advice = " ".join(
            x for x in source.reading.notes if re.match("MOST|NO ITEM|if .* is the time", x)
        )
        yield layouts.matrices(source)
    except mf.Error as error:
        advice = str(error)
        assert advice != refusal, options
    for remedy, spelt in remedies(advice, known):
        if options | remedy != options and steps:
            yield from readings(
                content, folder, known, options | remedy, spelt and advice, steps - 1
            )


def test_any_mix_of_layouts_is_read_right_or_has_remedies_that_work(tmp_path, blocks):  # noqa: F811
    right = {True: layouts.expected(), False: layouts.expected(PAIRS)}
    for seed in range(150):
        content, timed, known = saved_at_random(random.Random(seed))
        assert right[timed] in [*readings(content, tmp_path, known, {})], seed


SESSIONS = layouts.IN_TIME.assign(
    session_id=TABLE.user_id,
    user_id=TABLE.user_id.where(TABLE.user_id < 12).astype("Int64"),
    timeframe=TABLE.timestamp - TABLE.groupby("user_id").timestamp.transform("min"),
    eventdate=pd.to_datetime(TABLE.user_id + 17_000 + (TABLE.index == 3), unit="D"),
)[["session_id", "user_id", "item_id", "timeframe", "eventdate"]]
REFUSED = {
    "Diginetica's": (written(SESSIONS, ";", na_rep="NA"), {}),
    "Diginetica's, by session": (written(SESSIONS, ";"), {"columns": "user=session_id"}),
    "Meta's, as lines": (layouts.TIMED["Meta's lists"], {"columns": "user,items"}),
    "JODIE's": (
        "user_id,item_id,timestamp,state_label,features\n"
        + layouts.bare(*PAIRS, TABLE.timestamp % 10**8 / 1, *[TABLE.rating / 8] * 4),
        {},
    ),
}


@pytest.mark.parametrize("form", REFUSED)
def test_the_first_remedy_for_a_public_layout_reads_it_whole(tmp_path, form):
    content, options = REFUSED[form]
    with pytest.raises(mf.Error):
        layouts.opened(content, tmp_path, **options)
    assert next(readings(content, tmp_path, {}, options)) == layouts.expected()
