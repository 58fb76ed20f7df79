"""Each export, read back by its consumer's rules."""

import csv

import numpy as np
import pandas as pd
import pytest

import movielens_fractal as mf
from tests import support
from tests.support import SPLITS, command, expected_records, files


def exported(tiny, name, folder, *flags):
    source = ("3x4", "--source", tiny.config.source, *support.TINY_FLAGS)
    return command("export", *source, "--format", name, "--out", folder, *flags)


def arrays(folder, kind, shape="3x4", count=3):
    return np.concatenate(
        [np.load(folder / f"{kind}x{shape}_{i}.npz")["arr_0"] for i in range(count)]
    )


def test_mlperf(tiny, tmp_path):
    assert exported(tiny, "mlperf", tmp_path) == 0
    train, test, original = (arrays(tmp_path, kind) for kind in ("train", "test", "users"))
    assert train.dtype == test.dtype == np.int64
    np.testing.assert_array_equal(test[:, 0], np.arange(len(original)))
    assert test[:, 1].max() <= train[:, 1].max()
    assert tiny.contains(original, test[:, 1], "test").all()
    has_both = support.dense(tiny).any(axis=1) & support.dense(tiny, "test").any(axis=1)
    np.testing.assert_array_equal(original, np.flatnonzero(has_both))
    records = expected_records(tiny)
    assert train.tolist() == [
        [new, item] for new, old in enumerate(original) for item in records[old]["item_ids"]
    ]
    for split, pairs in zip(SPLITS, (train, test), strict=True):
        ratings = tiny.users(0, tiny.num_users, split).toarray()[original[pairs[:, 0]], pairs[:, 1]]
        np.testing.assert_array_equal(arrays(tmp_path, f"ratings_{split}"), ratings)


def test_mlperf_keeps_test_items_inside_the_item_table(tiny_csv, tmp_path):
    """The consumer sizes its table by the highest train item."""
    table = pd.read_csv(tiny_csv)
    late = table.groupby("userId").head(1).assign(movieId=9999, timestamp=1_600_000_000)
    pd.concat([table, late[::3]]).to_csv(tmp_path / "late.csv", index=False)
    flags = ("--source", tmp_path / "late.csv", "--shuffle", "none", "--mean-keep-rate", "0.9")
    assert command("export", "2x1", *flags, "--format", "mlperf", "--out", tmp_path / "out") == 0
    train, test = (arrays(tmp_path / "out", kind, "2x1", 2) for kind in SPLITS)
    assert test[:, 1].max() <= train[:, 1].max() < table.movieId.nunique()
    np.testing.assert_array_equal(np.unique(train[:, 0]), test[:, 0])


def test_hstu(tiny, tmp_path):
    assert exported(tiny, "hstu", tmp_path) == 0
    shards = [
        list(csv.reader((tmp_path / f"3x4_{i}.csv").read_text().splitlines())) for i in range(3)
    ]
    assert (tmp_path / "3x4_users.csv").read_text().split() == [
        f"{i},{len(rows)}" for i, rows in enumerate(shards)
    ]
    found = [
        (int(user), [*map(int, items.split(","))], [*map(float, ratings.split(","))])
        for rows in shards
        for user, items, ratings in rows
    ]
    expected = [
        (early["user_id"], early["item_ids"] + late["item_ids"], early["ratings"] + late["ratings"])
        for early, late in zip(*(expected_records(tiny, split) for split in SPLITS), strict=True)
    ]
    assert found == [user for user in expected if len(user[1]) >= 2]


@pytest.mark.parametrize("split", SPLITS)
def test_parquet(tiny, tmp_path, split):
    assert exported(tiny, "parquet", tmp_path) == 0
    rows = tiny.users(0, tiny.num_users, split).tocoo()
    expected = pd.DataFrame({"user_id": rows.row, "item_id": rows.col, "rating": rows.data})
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / split), expected)
    assert mf.expand(tmp_path).recipe == tiny.recipe


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("mlperf", "trainx3x4_1.npz"),
        ("hstu", "3x4_users.csv"),
        ("parquet", "test/part-00000.parquet"),
    ],
)
def test_verify(tiny, tmp_path, capsys, name, file):
    assert exported(tiny, name, tmp_path) == command("verify", tmp_path) == 0
    content = bytearray((tmp_path / file).read_bytes())
    content[min(120, len(content) - 2)] ^= 1
    (tmp_path / file).write_bytes(content)
    assert command("verify", tmp_path) == 1
    assert str(tmp_path / file) in capsys.readouterr().out


def test_nothing_is_overwritten_unasked(tiny, tmp_path, capsys):
    assert exported(tiny, "hstu", tmp_path) == 0
    (tmp_path / "notes.txt").write_text("mine")
    before = files(tmp_path)
    assert exported(tiny, "hstu", tmp_path) == 0
    assert "Already exported" in capsys.readouterr().out
    assert (
        exported(tiny, "hstu", tmp_path, "--seed", "8") == exported(tiny, "mlperf", tmp_path) == 2
    )
    assert files(tmp_path) == before
    assert exported(tiny, "mlperf", tmp_path, "--overwrite") == 0
    assert not list(tmp_path.glob("*.csv"))
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_an_export_with_a_cut_file_does_not_pass_for_done(tiny, tmp_path):
    assert exported(tiny, "hstu", tmp_path) == 0
    (tmp_path / "3x4_0.csv").write_text("")
    assert exported(tiny, "hstu", tmp_path) == 2


def test_brackets_in_the_folder_name_match_no_other_folder(tiny, tmp_path):
    (tmp_path / "run1" / ".incomplete-other").mkdir(parents=True)
    assert exported(tiny, "parquet", tmp_path / "run[1]") == 0
    assert [path.parent.name for path in tmp_path.rglob(".incomplete-*")] == ["run1"]
