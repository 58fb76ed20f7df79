"""Large arrays, which processes share by mapping them from the cache."""

import numpy as np

import movielens_fractal as mf
from movielens_fractal.foundations import cache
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
