"""A bucket as users reach it, through `tf.io.gfile`. A local folder takes its place."""

import os
import pathlib
import sys

import pytest
import tensorflow as tf
import tensorflow_datasets as tfds
from etils.epath import backend, gpath

from movielens_fractal.foundations import storage
from tests import support


@pytest.fixture
def bucket(tmp_path, monkeypatch):
    def inside(path):
        return os.fspath(path).startswith(str(tmp_path / "bucket"))

    backends = {True: backend.tf_backend, False: backend.os_backend}
    monkeypatch.setattr(gpath._GPath, "_backend", property(lambda path: backends[inside(path)]))
    monkeypatch.setattr(storage, "is_local", lambda path: not inside(path))
    return tmp_path / "bucket"


@pytest.fixture
def flags(tiny):
    return ["3x4", "--source", tiny.config.source, *support.TINY_FLAGS]


def test_a_data_source_reads_each_file_once(tiny, bucket, flags, monkeypatch):
    assert support.command("build", *flags, "--data-dir", bucket, "--num-shards", "2") == 0
    (folder,) = bucket.glob("*/3x4*/1.0.0")
    assert support.command("verify", folder, "--data-dir", bucket) == 0
    fields = {"source": tiny.config.source, **support.TINY}
    source = tfds.data_source("movielens_fractal/3x4", data_dir=bucket, builder_kwargs=fields)
    opened, usual = [], tf.io.gfile.GFile
    monkeypatch.setattr(tf.io.gfile, "GFile", lambda *x: opened.append(x) or usual(*x))
    assert support.records(source["train"]) == support.expected_records(tiny)
    assert len(opened) == 2


@pytest.mark.parametrize("call", ["makedirs", "exists", "GFile", "rename"])
def test_a_refused_permission_is_no_bug(bucket, flags, monkeypatch, capsys, call):
    def refuse(*_, **__):
        raise tf.errors.PermissionDeniedError(None, None, "403 Forbidden")

    monkeypatch.setattr(tf.io.gfile, call, refuse)
    assert support.command("export", *flags, "--format", "parquet", "--out", bucket / "out") == 2
    assert "403 Forbidden" in capsys.readouterr().err


def test_array_record_where_it_has_no_wheel(flags, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "array_record.python", None)
    words = ["--data-dir", tmp_path, "--file-format", "array_record"]
    assert support.command("build", *flags, *words) == 2
    assert "on Linux only" in capsys.readouterr().err


def test_text_has_the_same_line_ends_on_windows(flags, tmp_path, monkeypatch):
    def as_on_windows(path, text, **_):
        path.write_bytes(text.replace("\n", "\r\n").encode())

    monkeypatch.setattr(pathlib.Path, "write_text", as_on_windows)
    assert support.command("export", *flags, "--format", "hstu", "--out", tmp_path) == 0
    text = (tmp_path / "3x4_users.csv").read_bytes()
    assert b"\r" not in text
    (tmp_path / "3x4_users.csv").write_bytes(text.replace(b"\n", b"\r\n"))  # as releases did
    assert support.command("verify", tmp_path) == 0
