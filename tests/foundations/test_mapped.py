"""Large arrays, which processes share by mapping them from the cache."""

import contextlib
import errno
import mmap
import os
import sys

import numpy as np
import pytest
from etils import epath

import movielens_fractal as mf
from movielens_fractal.foundations import cache, mapped
from tests import support


def test_mapped_arrays_give_the_same_batches_and_are_made_again(tmp_path, monkeypatch, caplog):
    support.ratings().to_csv(source := tmp_path / "ratings.csv", index=False)

    def batches():
        fields = {"growth": "long_tail", "with_timestamps": True, "data_dir": tmp_path}
        data = mf.expand("3x4", source=source, **fields)
        return [*mf.sequences.event_batches(data, 512, 9, period=86_400, num_negatives=2)]

    expected = batches()
    monkeypatch.setattr(cache, "_LEAST_SHARED", 1)
    np.testing.assert_equal(batches(), expected)
    stamps = {x: x.stat().st_mtime_ns for x in tmp_path.rglob("*.arrays")}
    assert len(stamps) > 3
    np.testing.assert_equal(batches(), expected)
    assert stamps == {x: x.stat().st_mtime_ns for x in stamps}
    for k, path in enumerate(stamps):
        content = bytearray(path.read_bytes())
        content[-1] ^= 1
        path.unlink()
        path.write_bytes(content if k % 2 else content[: len(content) // 2])
    np.testing.assert_equal(batches(), expected)
    assert caplog.text.count("is damaged and will be rebuilt") == len(stamps)


ARRAYS = {"numbers": np.arange(1000)}
# Maps 256 MB where the process may have no more than 64 MB of data beyond what it has.
UNDER_A_LIMIT = """
import pathlib, re, resource, sys
from etils import epath
from movielens_fractal.foundations import cache
held = int(re.search(r"VmData:\\s+(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]) << 10
resource.setrlimit(resource.RLIMIT_DATA, (held + (64 << 20),) * 2)
print(cache.Cache(epath.Path(sys.argv[1])).shared("large", 1 << 30, None)["ones"].sum())
"""


def stored(folder, arrays=ARRAYS, name="entry"):
    """Returns a cache with one entry to map, and that file."""
    store = cache.Cache(epath.Path(folder))
    store.shared(name, 1 << 30, arrays.copy)
    return store, next(folder.rglob("*.arrays"))


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_limit_on_data_does_not_count_a_mapping(tmp_path):
    _, path = stored(tmp_path, {"ones": np.ones(1 << 28, np.uint8)}, "large")
    assert support.run("-c", UNDER_A_LIMIT, tmp_path).stdout.split() == [str(1 << 28)]
    path.unlink()


def refuse(code):
    def call(*arguments, **options):
        raise OSError(code, os.strerror(code)) if code else MemoryError

    return call


def test_a_file_that_cannot_be_mapped_is_read(tmp_path, monkeypatch, caplog):
    store, path = stored(tmp_path)
    before = path.stat().st_ino
    monkeypatch.setattr(mmap, "mmap", refuse(errno.ENODEV))
    np.testing.assert_equal(store.shared("entry", 1 << 30, None), ARRAYS)
    assert (path.stat().st_ino, caplog.text) == (before, "")


@pytest.mark.parametrize("code", [errno.EMFILE, errno.EACCES, errno.EIO, errno.ESTALE, None])
def test_a_file_that_cannot_be_read_is_neither_deleted_nor_replaced(tmp_path, monkeypatch, code):
    store, _ = stored(tmp_path)
    store.get("entry", ARRAYS.copy)
    stamps = {x: x.stat().st_mtime_ns for x in tmp_path.rglob("entry.*") if x.suffix != ".lock"}
    monkeypatch.setattr(mapped, "read", refuse(code))
    monkeypatch.setattr(np, "load", refuse(code))
    for fetch in (store.get, lambda name, compute: store.shared(name, 1 << 30, compute)):
        with contextlib.nullcontext() if code else pytest.raises(MemoryError):
            np.testing.assert_equal(fetch("entry", ARRAYS.copy), ARRAYS)
    assert len(stamps) == 2
    assert stamps == {x: x.stat().st_mtime_ns for x in stamps}
