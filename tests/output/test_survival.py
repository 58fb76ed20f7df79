"""Builds, exports and caches that are killed, interrupted, starved of disk or damaged."""

import collections
import json
import resource
import shutil
import signal
import subprocess

import pytest
import tensorflow_datasets as tfds

import movielens_fractal as mf
from tests import support
from tests.support import command, files

BUILD = ("build", "demo", "--num-shards", "12")
VERSION_FOLDER = "movielens_fractal/demo/1.0.0"

# Runs the command, and sends itself a signal as the given file is about to get its name.
SIGNALLED = """
import os, signal, sys
from movielens_fractal import cli

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
number, fatal = int(sys.argv[1]), sys.argv[2]

def watch(event, arguments):
    if event == "os.rename" and fatal in os.fspath(arguments[1]):
        os.kill(os.getpid(), number)

sys.addaudithook(watch)
sys.exit(cli.main(sys.argv[3:]))
"""


def signalled(number, fatal, *words):
    with support.started(
        "-c", SIGNALLED, int(number), fatal, *words, stderr=subprocess.PIPE
    ) as process:
        message = process.communicate()[1]
        return process.returncode, message


def inodes(folder):
    """A file that is moved keeps its inode and its time; one that is written again does not."""
    finished = [path.with_suffix("") for path in folder.rglob("*.receipt")]
    return {path.name: stamp(path) for path in finished if path.exists()}


def stamp(path):
    return path.stat().st_ino, path.stat().st_mtime_ns


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    assert command(*BUILD, "--data-dir", folder) == 0
    return folder


@pytest.mark.parametrize(
    ("number", "fatal", "status"),
    [
        (signal.SIGKILL, "train.tfrecord-00008-of-00012.receipt", -signal.SIGKILL),
        (signal.SIGINT, "train.tfrecord-00008-of-00012.receipt", 130),
        (signal.SIGKILL, "1.0.0/movielens_fractal-test.tfrecord-00003", -signal.SIGKILL),
    ],
)
def test_a_build_that_is_cut_off_never_loads_and_then_continues(
    whole, tmp_path, number, fatal, status
):
    words, folder = (*BUILD, "--data-dir", tmp_path), tmp_path / VERSION_FOLDER
    found, message = signalled(number, fatal, *words)
    assert found == status
    assert "Traceback" not in message
    assert not tfds.builder("movielens_fractal/demo", data_dir=tmp_path).is_prepared()
    with pytest.raises(Exception, match=r"dataset_info\.json"):
        tfds.builder_from_directory(folder)
    finished = inodes(folder)
    assert len(finished) >= 4
    assert command(*words) == 0
    assert {name: stamp(folder / name) for name in finished} == finished
    assert files(folder) == files(whole / VERSION_FOLDER)
    assert [path.name for path in folder.glob(".*")] in ([], [".lock"])


def test_tfds_load_finishes_a_build_that_was_killed(tmp_path):
    words = ("build", "demo", "--data-dir", tmp_path)
    assert signalled(signal.SIGKILL, "1.0.0/metadata.json", *words)[0] == -signal.SIGKILL
    test = tfds.load("movielens_fractal/demo", split="test", data_dir=tmp_path)
    assert support.records(test) == support.expected_records(mf.expand("demo"), "test")


def test_an_overwrite_that_is_killed_leaves_the_earlier_build(whole, tmp_path):
    shutil.copytree(whole, tmp_path, dirs_exist_ok=True)
    words = ("build", "demo", "--num-shards", "5", "--overwrite", "--data-dir", tmp_path)
    assert signalled(signal.SIGKILL, "00004-of-00005.receipt", *words)[0] == -signal.SIGKILL
    assert files(tmp_path / VERSION_FOLDER) == files(whole / VERSION_FOLDER)


@pytest.mark.parametrize(
    "fatal",
    ["4x8_2.csv.receipt", "out/4x8_2.csv", "out/manifest.json", "out/recipe.json", "/source-"],
)
def test_an_export_that_is_killed_continues(tmp_path, fatal):
    words = ("export", "demo", "--format", "hstu", "--data-dir", tmp_path, "--out")
    assert signalled(signal.SIGKILL, fatal, *words, tmp_path / "out")[0] == -signal.SIGKILL
    assert command("verify", tmp_path / "out") == 2
    assert (
        not (tmp_path / "out" / "4x8_users.csv").exists()
        or len(list(tmp_path.glob("out/*.csv"))) == 5
    )
    assert command(*words, tmp_path / "out") == command(*words, tmp_path / "clean") == 0
    assert files(tmp_path / "out") == files(tmp_path / "clean")


def test_an_export_by_day_that_is_killed_keeps_its_days(tmp_path):
    words = "export", "demo_natural", "--format=parquet", "--by-day", "--out"
    assert signalled(signal.SIGKILL, "/test+day", *words, tmp_path / "out")[0] == -signal.SIGKILL
    finished = inodes(tmp_path / "out")
    assert len(finished) > 20
    assert command(*words, tmp_path / "out") == command(*words, tmp_path / "clean") == 0
    assert {x: stamp(tmp_path / "out" / x.replace("+", "/")) for x in finished} == finished
    assert files(tmp_path / "out") == files(tmp_path / "clean")


@pytest.mark.parametrize("name", ["mlperf", "hstu", "parquet"])
def test_a_write_that_the_disk_refuses(tmp_path, name):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))

    words = ("export", "demo", "--format", name, "--out")
    assert command(*words, tmp_path / "clean") == 0
    program = ("-B", "-m", "movielens_fractal", *words, tmp_path / "out")  # -B: no cut byte code
    with support.started(*program, preexec_fn=limit, stderr=subprocess.PIPE) as process:
        message = process.communicate()[1]
    assert process.returncode == 2
    assert "Make room and run the same command" in message
    assert not files(tmp_path / "out")
    assert command(*words, tmp_path / "out") == 0
    assert files(tmp_path / "out") == files(tmp_path / "clean")


def test_free_space_is_checked_before_writing(whole, tmp_path, monkeypatch, capsys):
    size = sum(map(len, files(whole / VERSION_FOLDER).values()))
    usage = collections.namedtuple("usage", "free")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage(0.95 * size))
    assert command(*BUILD, "--data-dir", tmp_path) == 2
    assert "free, and this needs about" in capsys.readouterr().err
    assert not list(tmp_path.rglob("*tfrecord*"))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage(1.05 * size))
    assert command(*BUILD, "--data-dir", tmp_path) == 0


def test_two_processes_build_at_once(whole, tmp_path):
    program = ("-m", "movielens_fractal", *BUILD, "--data-dir", tmp_path)
    with support.started(*program) as first, support.started(*program) as second:
        assert (first.wait(), second.wait()) == (0, 0)
    assert files(tmp_path / VERSION_FOLDER) == files(whole / VERSION_FOLDER)


@pytest.mark.parametrize(
    ("name", "damage", "fault"),
    [
        (
            "movielens_fractal-train.tfrecord-00010-of-00012",
            lambda x: x[:-9] + b"\xff" + x[-8:],
            "differs",
        ),
        ("movielens_fractal-test.tfrecord-00000-of-00012", lambda x: x[:-1], "differs"),
        ("movielens_fractal-test.tfrecord-00001-of-00012", None, "is missing"),
        (
            "dataset_info.json",
            lambda x: x.replace(b'"333"', b'"332"', 1),
            "does not list the shards",
        ),
        ("metadata.json", lambda x: x.replace(b"12000", b"11000"), "differs"),
        ("metadata.json", lambda x: x.replace(b'"seed": 0', b'"seed": 1'), "differs"),
        ("features.json", lambda x: x.replace(b"int32", b"int64"), "does not describe"),
        ("manifest.json", lambda x: json.dumps(json.loads(x) | {"files": {}}).encode(), "does not"),
    ],
)
def test_verify_names_the_file_that_differs(whole, tmp_path, capsys, name, damage, fault):
    shutil.copytree(whole, tmp_path, dirs_exist_ok=True)
    assert command("verify", "demo", "--data-dir", tmp_path) == 0
    path = tmp_path / VERSION_FOLDER / name
    path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
    capsys.readouterr()
    assert command("verify", "demo", "--data-dir", tmp_path) == 1
    (line,) = capsys.readouterr().out.splitlines()
    assert line.startswith(f"{path} {fault}")


@pytest.mark.parametrize("name", ["metadata.json", "features.json", "dataset_info.json"])
def test_a_build_repairs_an_emptied_description(whole, tmp_path, name):
    shutil.copytree(whole, tmp_path, dirs_exist_ok=True)
    (tmp_path / VERSION_FOLDER / name).write_bytes(b"")
    assert command("verify", "demo", "--data-dir", tmp_path) == 1
    assert command(*BUILD, "--overwrite", "--data-dir", tmp_path) == 0
    assert files(tmp_path / VERSION_FOLDER) == files(whole / VERSION_FOLDER)
