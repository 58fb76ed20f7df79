"""What each release stored, from made-up ratings, opens and verifies in every later one.

An archive is as the commit in its name wrote it, and must never be written again. A release that
adds a format adds an archive of its own.
"""

import json
import pathlib
import shutil
import zlib

import numpy as np
import pandas as pd
import pytest
import tensorflow_datasets as tfds

import movielens_fractal as mf
from tests import support
from tests.support import SPLITS, command

FIELDS = {"mean_keep_rate": 0.6, "seed": 3, "with_ratings": True}
BUILD = "tensorflow_datasets/movielens_fractal/2x2_cdd97b2f2886e025/1.0.0"
PUBLISHED = "train=train.csv,validation=validation.csv,test=test.csv"
SHOP = "--source", "events.csv", "--item-table", "items.csv", "--user-table", "users.csv"
MISREAD_BY_FORMAT_4 = [
    *("table_two_ids", "table_commas", "table_thousands", "table_two_lines", "table_comment"),
    *("table_backslashes", "table_gaps", "table_typed", "table_other_column"),
    *("log_zeros", "log_two_units", "log_cookies", "log_seconds_of_days"),
]


def unpack(commit, folder, monkeypatch):
    shutil.unpack_archive(pathlib.Path(__file__).with_name(f"stored_by_{commit}.tar.xz"), folder)
    monkeypatch.chdir(folder)
    support.use_data_dir(monkeypatch, folder / "tensorflow_datasets")


@pytest.fixture
def with_cache(tmp_path, monkeypatch):
    unpack("7517be9", tmp_path, monkeypatch)


@pytest.fixture
def format_2(tmp_path, monkeypatch):
    unpack("5388615", tmp_path, monkeypatch)


@pytest.fixture
def format_3(tmp_path, monkeypatch):
    unpack("c1abe8d", tmp_path, monkeypatch)


@pytest.fixture
def format_4(tmp_path, monkeypatch):
    unpack("ca7baab", tmp_path, monkeypatch)


@pytest.fixture
def format_5(tmp_path, monkeypatch):
    unpack("ca2cfaf", tmp_path, monkeypatch)


@pytest.fixture
def stored(with_cache):
    shutil.rmtree("tensorflow_datasets/movielens_fractal/.cache")


@pytest.mark.parametrize("folder", ["mlperf", "hstu", "parquet", BUILD])
def test_it_verifies_and_its_config_gives_the_same_data(stored, folder):
    assert command("verify", folder, "--source", "ratings.csv") == 0
    today, then = (
        mf.expand("2x2", source="ratings.csv", **FIELDS),
        mf.expand(f"{folder}/recipe.json"),
    )
    for split in SPLITS:
        assert support.expected_records(today, split) == support.expected_records(then, split)


def test_a_build_is_found_under_its_name_and_loads(stored, caplog):
    before = support.files(pathlib.Path(BUILD))
    options = {"source": "ratings.csv", **FIELDS}
    found = tfds.load("movielens_fractal/2x2", split="train", builder_kwargs=options)
    assert support.records(found) == support.expected_records(mf.expand("2x2", **options))
    assert support.files(pathlib.Path(BUILD)) == before
    assert len(list(pathlib.Path(BUILD).parents[1].glob("2x2_*"))) == 1
    assert "misreading" not in caplog.text


@pytest.mark.parametrize("name", ["mlperf", "parquet"])
def test_the_same_export_is_known_to_be_there(stored, name, capsys):
    flags = ("--source", "ratings.csv", "--mean-keep-rate", 0.6, "--seed", 3, "--with-ratings")
    assert command("export", "2x2", *flags, "--format", name, "--out", name) == 0
    assert "Already exported" in capsys.readouterr().out


def test_its_cache_does_not_bring_a_misreading_back(with_cache, caplog):
    assert mf.expand("1x1", source="unknown_time.csv").source.reading.columns["timestamp"] == "seen"
    assert mf.expand("1x1", source="stray_quotes.tsv").source.reading.rows == len(
        pd.read_csv("ratings.csv")
    )
    assert command("verify", "misread_space_and_tab") == 0  # its recipe still finds its source
    assert command("build", "1x1", "--source", "unknown_time.csv", "--mean-keep-rate", 0.6) == 0
    assert "was built from another reading of its source" in caplog.text


@pytest.mark.parametrize("file", ["unknown_time.csv", "stray_quotes.tsv"])
def test_a_misread_file_is_read_as_recorded(stored, file, caplog):
    assert command("verify", f"misread_{file[:-4]}", "--source", file) == 0
    assert "read as its recipe recorded" in caplog.text


def test_a_misreading_that_cannot_be_repeated_is_explained(stored, capsys):
    assert command("verify", "misread_space_and_tab", "--source", "space_and_tab.txt") == 2
    message = capsys.readouterr().err
    assert "user from column 1, item from column 2, and the digest" in message
    assert "rating from column 3" in message


@pytest.mark.parametrize(
    "folder", ["hstu", "hstu_untimed", "sasrec", "sasrec_dropout", "mlperf", "parquet"]
)
def test_an_export_of_format_2_verifies(format_2, folder):
    assert command("verify", folder, "--source", "ratings.csv") == 0


@pytest.mark.parametrize(
    ("folder", "source"),
    [
        *((x, "ratings.csv") for x in ("hstu", "sasrec_validation", "mlperf", "parquet")),
        *((x, "ratings.csv") for x in ("hstu_cut", "mlperf_cut")),
        *((x, PUBLISHED) for x in ("hstu_published", "sasrec_published")),
        ("misread_float_ids", "float_ids.csv"),
        ("misread_padded", "padded.parquet"),
        ("misread_day_and_clock", "day_and_clock.csv"),
    ],
)
def test_an_export_of_the_third_release_verifies(format_3, folder, source):
    assert command("verify", folder, "--source", source) == 0


@pytest.mark.parametrize(
    ("release", "fields"),
    [
        ("format_2", {"keep": "histories"}),
        ("format_3", {"keep": "balanced", "with_validation": True}),
    ],
)
def test_a_later_build_is_found_under_its_name_and_verifies(request, release, fields):
    request.getfixturevalue(release)
    (folder,) = pathlib.Path().resolve().glob("tensorflow_datasets/*/2x2_*/1.0.0")
    options = {"source": "ratings.csv", "with_timestamps": True, **fields, **FIELDS}
    builder = tfds.builder("movielens_fractal/2x2", **options)
    assert builder.data_dir == str(folder)
    expected = support.expected_records(mf.expand("2x2", **options))
    assert support.records(builder.as_dataset("train")) == expected
    assert command("verify", folder, "--source", "ratings.csv") == 0


@pytest.mark.parametrize(
    ("folder", "flags"),
    [
        *((x, SHOP) for x in ("mlperf", "hstu", "sasrec", "parquet", "dlrm_v4")),
        *(
            (f"dlrm_v4_{x}", ("--source", f"{x}.csv"))
            for x in ("plays", "ratings", "shares_and_gaps", "a_word")
        ),
        *(
            (f"{x}_overlap", ("--source", "train=train.csv,test=test.csv"))
            for x in ("mlperf", "hstu", "sasrec", "dlrm_v4")
        ),
    ],
)
def test_an_export_of_the_fourth_release_verifies(format_4, folder, flags):
    assert command("verify", folder, *flags) == 0


@pytest.mark.parametrize("name", MISREAD_BY_FORMAT_4)
def test_what_the_fourth_release_misread_verifies(tmp_path, monkeypatch, caplog, name):
    unpack("ca7baab_misread", tmp_path, monkeypatch)
    is_table = name.startswith("table")
    files = (
        ("--item-table", f"{name}.csv", "--source", "log.csv")
        if is_table
        else ("--source", f"{name}.csv")
    )
    assert command("verify", name, *files) == 0
    assert "may be a misreading" in caplog.text


def test_an_export_of_overlapping_files_is_not_taken_for_a_new_one(format_4, capsys):
    flags = ["--source", "train=train.csv,test=test.csv", "--format=mlperf", "--out=mlperf_overlap"]
    assert command("export", "mlperf_overlap", *flags) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_a_build_of_a_log_is_found_under_its_name_and_verifies(format_4):
    (folder,) = pathlib.Path().resolve().glob("tensorflow_datasets/*/2x2_*/1.0.0")
    fields = json.loads((folder / "recipe.json").read_text())["config"]
    fields |= {"source": "events.csv", "item_table": "items.csv", "user_table": "users.csv"}
    builder = tfds.builder("movielens_fractal", config=mf.Config(**fields))
    assert builder.data_dir == str(folder)
    today = mf.expand(mf.Config(**fields)).as_dataset("test")
    np.testing.assert_equal(support.records(builder.as_dataset("test")), support.records(today))
    assert command("verify", folder, *SHOP) == 0


def test_a_dlrm_v4_export_whose_labels_were_right_is_known_to_be_there(format_4, capsys):
    flags = ["--source=plays.csv", "--growth=long_tail", "--with-timestamps", "--repeats"]
    flags += ["--seed=3", "--carry=event_type,played_ratio_pct,is_organic", "--format=dlrm_v4"]
    assert command("export", "2x2", *flags, "--out=dlrm_v4_plays") == 0
    assert "Already exported" in capsys.readouterr().out


@pytest.mark.parametrize("folder", ["days", "mlperf", "sasrec", "invented", "*/*/2x*/1.0.0"])
def test_what_format_5_stored_verifies(format_5, capsys, folder):
    (path,) = pathlib.Path().resolve().glob(folder)
    assert command("verify", path, *(() if folder == "invented" else SHOP)) == 0
    assert "agree with the recipe" in capsys.readouterr().out


@pytest.mark.parametrize("release", ["format_2", "format_3", "format_4", "format_5"])
def test_batches_keep_their_repr_and_their_arrays(request, release):
    """Grain's checkpoints hold the repr."""
    request.getfixturevalue(release)
    for then in json.loads(pathlib.Path("batches.json").read_text()):
        data = mf.expand(then["config"], **then["fields"])
        batches = eval(f"mf.{then['call']}", {"mf": mf, "data": data})
        features, label, weight = batches[1]
        arrays = features | {"label": label, "weight": weight}
        assert repr(batches) == then["repr"]
        assert {name: zlib.crc32(arrays[name].tobytes()) for name in then["crc32"]} == then["crc32"]
