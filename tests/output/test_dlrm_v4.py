"""The `dlrm_v4` export, against the same events in pandas."""

import numpy as np
import pandas as pd

import movielens_fractal as mf
from movielens_fractal.output import staging
from movielens_fractal.output.formats import dlrm_v4
from tests import support
from tests.support import command

LISTENS = "export", "demo_listens", "--format=dlrm_v4", "--rows=2", "--out"


def arrays(folder):
    return {x.stem: np.load(x, mmap_mode="r") for x in (folder / dlrm_v4.FOLDER).glob("*.npy")}


def events(data):
    tables = (data.table(0, data.num_users, x).to_pandas() for x in data.source.splits)
    return pd.concat(tables).sort_values(["user_id", "timestamp"], kind="stable")


def test_a_log_with_yambdas_columns_resumes_and_verifies(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(dlrm_v4, "LENGTH", 300)
    written, write_part = [], staging.write_part

    def stopping(folder, part, *others):
        written.append(part.name)
        if len(written) == 6:
            raise KeyboardInterrupt
        return write_part(folder, part, *others)

    monkeypatch.setattr(staging, "write_part", stopping)
    assert [command(*LISTENS, tmp_path) for _ in range(2)] == [130, 0]
    assert written.count(written[0]) == 1

    data, found = mf.expand("demo_listens", rows=2), arrays(tmp_path)
    log = events(data)
    listen, played = log.event_type == "listen", log.played_ratio_pct.fillna(0)
    samples = np.flatnonzero(listen & (log.groupby("user_id").cumcount() >= 300))
    ends = log.groupby("user_id").size().cumsum()
    expected = {
        "flat_uid": log.user_id,
        "flat_item_ids": log.item_id,
        "flat_timestamps": log.timestamp,
        "flat_played_ratio": played,
        "flat_is_organic": log.is_organic,
        "flat_is_listen_plus": listen & (played >= 50),
        "flat_is_skip": listen & (played < 50),
        "flat_is_like": log.event_type == "like",
        "user_start": ends.shift(fill_value=0),
        "user_end": ends,
        "positions_L4086": samples,
        "anchor_ts_L300": log.timestamp.iloc[samples],
    }
    for name, values in expected.items():
        np.testing.assert_array_equal(found[name], values, name)
    assert np.array_equal(found["flat_event_types"] == 0, listen)
    artists = pd.read_parquet(tmp_path / "shared_metadata/artist_item_mapping.parquet")
    assert (
        artists.artist_id.tolist() == data.item_features(artists.item_id)["artist_id"].to_pylist()
    )
    assert f"uid=800, item_id={len(artists)}," in capsys.readouterr().out

    np.save(tmp_path / dlrm_v4.FOLDER / "positions_L4086_m50.npy", samples)  # as its loader does
    assert command("verify", tmp_path) == 0
    np.load(tmp_path / dlrm_v4.FOLDER / "flat_item_ids.npy", mmap_mode="r+")[7] += 1
    assert command("verify", tmp_path) == 1


def test_ratings_stand_in_for_the_share_played(tiny_csv, tmp_path, capsys):
    flags = ["3x4", "--source", tiny_csv, "--format=dlrm_v4", "--out", tmp_path]
    assert command("export", *flags) == 2
    assert "with_timestamps=True" in capsys.readouterr().err
    assert command("export", *flags, "--with-timestamps", *support.TINY_FLAGS) == 0
    printed, found = capsys.readouterr().out, arrays(tmp_path)
    for words in ("THERE IS NO SAMPLE", "MIN_HISTORY=", "every event is a listen"):
        assert words in printed
    log = events(mf.expand("3x4", source=tiny_csv, with_timestamps=True, **support.TINY))
    ratings = support.ratings().rating
    least = ratings[ratings.rank(pct=True) >= 0.5].min()
    assert f"a rating of at least {least:g}," in printed
    assert sorted(
        zip(found["flat_uid"], found["flat_item_ids"], found["flat_is_skip"], strict=True)
    ) == sorted(zip(log.user_id, log.item_id, log.rating < least, strict=True))
