"""The cache of sources."""

import pathlib
import shutil

import numpy as np
import pytest

import movielens_fractal as mf
from movielens_fractal.expansion.method import algorithm3_reduction
from movielens_fractal.reading import read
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
