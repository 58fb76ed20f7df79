"""The cache of sources."""

import os
import pathlib
import shutil

import numpy as np
import pytest

import movielens_fractal as mf
from movielens_fractal.expansion.method import algorithm3_reduction
from movielens_fractal.reading import archives, read
from movielens_fractal.reading.formats import detect
from movielens_fractal.reading.roles import decide
from movielens_fractal.reading.values import ids_and_ratings
from tests import support


def test_a_second_expand_reads_no_file_and_runs_no_svd(tiny_csv, tmp_path, monkeypatch):
    first = mf.expand("3x4", source=tiny_csv, data_dir=tmp_path)
    monkeypatch.delattr(read, "from_path")
    monkeypatch.delattr(algorithm3_reduction, "leading_triplets")
    renamed = shutil.copy(tiny_csv, tmp_path / "renamed.csv")
    assert support.lists(mf.expand("3x4", source=renamed, data_dir=tmp_path)) == support.lists(
        first
    )


def test_a_changed_file_is_never_served_stale(tiny_csv, tmp_path):
    path = pathlib.Path(shutil.copy2(tiny_csv, tmp_path))
    before = mf.expand("3x4", source=path).source
    path.write_text(path.read_text().replace("\n1,", "\n2,"))
    shutil.copystat(tiny_csv, path)  # the same size and time
    assert (before.user_ids[0], mf.expand("3x4", source=path).source.user_ids[0]) == (1, 2)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content, _: b"",
        lambda content, _: content[: len(content) // 2],
        lambda content, _: content[:200] + bytes([content[200] ^ 1]) + content[201:],
        lambda _, another_entry: another_entry,
    ],
)
def test_a_damaged_cache_is_noticed_and_rebuilt(tiny_csv, tmp_path, caplog, damage):
    def lists():
        return support.lists(
            mf.expand("3x4", source=tiny_csv, shuffle="similar", data_dir=tmp_path)
        )

    expected = lists()
    entries = {path: path.read_bytes() for path in tmp_path.rglob("*.npz")}
    assert len(entries) == 5
    first, *others = entries.values()
    for (path, content), other in zip(entries.items(), [*others, first], strict=True):
        path.write_bytes(damage(content, other))
    assert lists() == expected
    assert caplog.text.count("is damaged and will be rebuilt") == 5
    for path in entries:
        with np.load(path, allow_pickle=False) as stored:
            assert all(array.dtype != object for array in stored.values())


STUCK_WRITER = """
import sys, time
import numpy as np
from etils import epath
from movielens_fractal.foundations import cache
np.savez = lambda *arguments, **arrays: time.sleep(600)
cache.Cache(epath.Path(sys.argv[1])).get("entry", dict)
"""


def test_a_killed_writers_file_goes_and_a_live_ones_stays(tiny_csv, tmp_path):
    def temporaries():
        return [*tmp_path.rglob(".tmp-*")]

    with support.started("-c", STUCK_WRITER, tmp_path) as writer:
        support.wait_for(temporaries, writer)
        os.utime(*temporaries(), (0, 0))  # however long it has been at work
        recipe = mf.expand("3x4", source=tiny_csv, data_dir=tmp_path).recipe
        (left,) = temporaries()
    mf.expand(recipe, data_dir=tmp_path)
    assert not temporaries()

    old, fresh = (left.with_name(f".tmp-{digit * 32}") for digit in "01")  # with no owner
    old.touch(), fresh.touch()
    os.utime(old, (0, 0))
    mf.expand("3x4", source=tiny_csv, data_dir=tmp_path)
    assert temporaries() == [fresh]


@pytest.mark.parametrize("field", ["source", "item_table"])
@pytest.mark.parametrize("suffix", [".csv", ".csv.gz", ".parquet"])
@pytest.mark.parametrize(
    "moment",
    [(archives, "head"), (detect, "table_of"), (decide, "decide"), (ids_and_ratings, "ids")],
    ids=lambda moment: moment[1],
)
def test_a_file_that_is_removed_while_it_is_read(tmp_path, monkeypatch, field, suffix, moment):
    tables = dict(zip(("source", "item_table"), support.shop(), strict=False))
    paths = {name: tmp_path / f"{name}{suffix}" for name in tables}
    for name, table in tables.items():
        (table.to_parquet if suffix == ".parquet" else table.to_csv)(paths[name], index=False)
    step = getattr(*moment)

    def then_removed(*arguments):
        result = step(*arguments)
        paths[field].unlink(missing_ok=True)
        return result

    monkeypatch.setattr(*moment, then_removed)
    with pytest.raises(mf.Error, match=r"was removed while it was read|is no file"):
        mf.expand("2x1", growth="long_tail", data_dir=tmp_path, **paths)
