"""Each export, read back by its consumer's rules."""

import ast
import csv
import shutil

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


def read_lines(folder, name):
    """Returns each line's user, items, ratings and any times, with the expansion's own ids."""
    if name == "sasrec":
        header, *rows = csv.reader((folder / "sasrec_format.csv").read_text().splitlines())
        assert header == [
            "user_id",
            *(f"sequence_{x}" for x in ("item_ids", "ratings", "timestamps")),
        ]
    else:
        paths = sorted(folder.glob("*_[0-9].csv"))
        shards = [list(csv.reader(path.read_text().splitlines())) for path in paths]
        counts = next(folder.glob("*_users.csv")).read_text().split()
        assert counts == [f"{i},{len(rows)}" for i, rows in enumerate(shards)]
        rows = [row for shard in shards for row in shard]
    lines = [[np.array(ast.literal_eval(field)) for field in row] for row in rows]
    return [(int(user), items - (name == "sasrec"), *rest) for user, items, *rest in lines]


@pytest.mark.parametrize("name", ["hstu", "sasrec"])
@pytest.mark.parametrize("flags", ["", "--with-timestamps", "--with-timestamps --keep histories"])
def test_a_line_is_train_items_and_then_one_held_out(tiny, tmp_path, name, flags):
    assert exported(tiny, name, tmp_path, *flags.split()) == command("verify", tmp_path) == 0
    data, lines = mf.expand(tmp_path), read_lines(tmp_path, name)
    train, test = (expected_records(data, split) for split in SPLITS)
    stars = sum(data.users(0, data.num_users, split).toarray() for split in SPLITS)
    for user, items, ratings, *times in lines:
        assert items[-1] in test[user]["item_ids"]
        np.testing.assert_array_equal(ratings, stars[user, items])
        if not flags:
            assert sorted(items[:-1]) == sorted(train[user]["item_ids"])
            assert all(x.tolist() == [*range(1, len(items) + 1)] for x in times)
            continue
        end = test[user]["timestamps"][test[user]["item_ids"].index(items[-1])]
        before = [time for time in train[user]["timestamps"] if time <= end]
        assert items[:-1].tolist() == train[user]["item_ids"][: len(before)]
        assert all(x.tolist() == [*before, end] for x in times)
    able = [k for k in range(data.num_users) if train[k]["item_ids"] and test[k]["item_ids"]]
    if flags == "--with-timestamps":  # a user's only test event may precede all of their train
        able = [k for k in able if test[k]["timestamps"][-1] >= train[k]["timestamps"][0]]
    assert [line[0] for line in lines] == able


def test_a_line_with_no_times_gives_no_next_item_away(tmp_path):
    assert command("export", "demo", "--format", "hstu", "--out", tmp_path) == 0
    steps = np.concatenate([np.diff(line[1][:-1]) for line in read_lines(tmp_path, "hstu")])
    assert np.mean(steps > 0) == pytest.approx(0.5, abs=0.01)


def test_sasrec_has_the_targets_of_the_batches_and_takes_times_before_1970(tmp_path):
    table = support.ratings()
    table.assign(timestamp=table.timestamp - 1_500_300_000).to_csv(tmp_path / "old.csv")
    flags = ("--source", tmp_path / "old.csv", "--keep", "histories", "--with-timestamps")
    assert command("export", "3x4", *flags, "--format", "sasrec", "--out", tmp_path / "out") == 0
    features, targets, _ = mf.sequences.eval_batches(tmp_path / "out", 256)[0]
    for k, (user, items, _, times) in enumerate(read_lines(tmp_path / "out", "sasrec")):
        assert (user, items[-1]) == (features["user_id"][k], targets[k])
        np.testing.assert_array_equal(times[:-1], features["timestamps"][k][features["mask"][k]])
    assert features["timestamps"].min() < 0 < k


def test_parquet_with_timestamps(tiny, tmp_path):
    assert exported(tiny, "parquet", tmp_path, "--with-timestamps", "--keep", "histories") == 0
    table, data = pd.read_parquet(tmp_path / "train"), mf.expand(tmp_path)
    indptr, items, times, ratings = data.histories(0, data.num_users)
    users = np.repeat(np.arange(data.num_users), np.diff(indptr))
    assert list(table) == ["user_id", "item_id", "rating", "timestamp"]
    np.testing.assert_array_equal(table.T, [users, items, ratings, times])
    assert command("verify", tmp_path) == 0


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


def test_verify_notices_a_part_that_a_reader_would_take_too(tiny, tmp_path, capsys):
    assert exported(tiny, "parquet", tmp_path) == 0
    (tmp_path / "train/_SUCCESS").touch()
    assert command("verify", tmp_path) == 0
    shutil.copy(tmp_path / "test/part-00000.parquet", tmp_path / "train/part-00001.parquet")
    assert command("verify", tmp_path) == 1
    assert "train/part-00001.parquet is no part of it" in capsys.readouterr().out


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
