"""The `dlrm_v4` export, against the same events in pandas."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import movielens_fractal as mf
from movielens_fractal.output import staging
from movielens_fractal.output.formats import dlrm_v4, dlrm_v4_advice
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


def plays(**columns):
    """Returns a log with Yambda's columns, in which each event has a time of its own."""
    rng = np.random.RandomState(0)
    log = {
        "user": rng.randint(8, size=400),
        "item": rng.randint(30, size=400),
        "timestamp": 1_600_000_000 + 1000 * np.arange(400),
        "event_type": rng.choice(["listen", "like", "dislike"], 400, p=[0.6, 0.2, 0.2]),
        "played_ratio_pct": rng.randint(101, size=400),
    }
    return pd.DataFrame(log).assign(**columns)


def exported(log, folder, **fields):
    """Exports one copy of a log, and returns the status."""
    carry = [x for x in ("event_type", "played_ratio_pct") if x in log]
    options = {"growth": "long_tail", "repeats": True, "with_timestamps": True, "carry": carry}
    data = mf.expand("1x1", source=log, **options | fields)
    (folder / "recipe.json").write_text(json.dumps(data.recipe))
    return command("export", folder, "--format=dlrm_v4", "--out", folder / "out")


def outcomes(folder):
    """Returns what DLRMv4 makes of each event, in time order."""
    found = arrays(folder / "out")
    flags = [found[f"flat_is_{x}"] for x in ("listen_plus", "skip", "like")]
    assert np.array_equal(flags[0] | flags[1], found["flat_event_types"] == 0)
    return np.select(flags, ["+", "-", "like"], "")[np.argsort(found["flat_timestamps"])]


PLAYS = plays()
TYPES, PLAYED = PLAYS.event_type, PLAYS.played_ratio_pct
CODES = TYPES.map({"listen": 0, "like": 1, "dislike": 2})
NONE, SOME = np.zeros(len(PLAYS), bool), (PLAYS.index % 40 == 0) & (TYPES == "listen")


@pytest.mark.parametrize(
    ("columns", "unlabelled", "note"),
    [
        ({"played_ratio_pct": PLAYED / 100}, NONE, "taken for a share"),
        ({"played_ratio_pct": PLAYED >= 50}, NONE, "taken for a share"),
        ({"played_ratio_pct": PLAYED.astype(str)}, NONE, ""),
        ({"played_ratio_pct": PLAYED.mask(TYPES != "listen")}, NONE, ""),
        ({"played_ratio_pct": PLAYED.mask(SOME)}, SOME, f"{SOME.sum()} listens of the source have"),
        ({"played_ratio_pct": PLAYED.mask(SOME | (TYPES == "like")) / 100}, SOME, "have no played"),
        ({"event_type": TYPES.mask(SOME)}, SOME, f"event_type is missing in {SOME.sum()} source"),
        ({"event_type": TYPES.mask(SOME, "share")}, SOME, "event_type is 'share' in"),
        ({"event_type": TYPES.str.title()}, NONE, ""),
        ({"event_type": TYPES.replace("listen", "play")}, NONE, "'play' is taken for a listen"),
        ({"event_type": CODES}, NONE, "0 is listen, 1 is like, 2 is dislike"),
        ({"event_type": CODES.mask(SOME)}, SOME, "event_type is missing in"),
        ({"event_type": CODES.mask(SOME, 77)}, SOME, "event_type is 77 in"),
    ],
)
def test_labels_are_right_however_they_are_spelt(tmp_path, capsys, columns, unlabelled, note):
    assert exported(plays(**columns), tmp_path) == command("verify", tmp_path / "out") == 0
    kinds = [unlabelled | (TYPES == "dislike"), TYPES == "like", PLAYED >= 50]
    expected = np.select(kinds, ["", "like", "+"], "-")
    np.testing.assert_array_equal(outcomes(tmp_path), expected)
    printed = capsys.readouterr().out
    assert note in printed
    labels = expected[PLAYS.groupby("user").cumcount() >= setting("MIN_HISTORY", printed)]
    share = np.mean(labels[np.isin(labels, ["+", "-"])] == "+")
    assert f"{share:.1%} have a positive label" in printed
    assert "HARDLY" not in printed


@pytest.mark.parametrize("rated", [False, True])
def test_a_word_among_the_shares_played_is_quoted(tmp_path, capsys, rated):
    log = plays(played_ratio_pct=PLAYED.astype(str).mask(SOME, "full"))
    assert exported(log.assign(rating=3) if rated else log, tmp_path) == 2
    assert "played_ratio_pct, which holds 'full'" in capsys.readouterr().err


def test_an_items_share_played_is_no_label(tmp_path, capsys):
    table = pd.DataFrame({"item": range(30), "played_ratio_pct": 70})
    log = PLAYS.drop(columns="played_ratio_pct").assign(rating=PLAYED // 21)
    assert exported(log, tmp_path, item_table=table) == 0
    assert "percentile stands in" in capsys.readouterr().out


def test_labels_that_are_all_alike_get_a_warning(tmp_path, capsys):
    assert exported(plays(played_ratio_pct=PLAYED / 10), tmp_path) == 0
    assert re.search("HARDLY ANY LABELS DIFFER.* 0.0% have a positive", capsys.readouterr().out)


def setting(name, printed):
    return int(re.search(rf"\b{name}=(\d+)", printed)[1])


def test_the_advice_gives_the_steps_that_it_says(tmp_path, capsys):
    """The samples and their days are counted from the files, by the rules of its loader."""
    assert command(*LISTENS, tmp_path) == 0
    printed, found = capsys.readouterr().out, arrays(tmp_path)
    times = found["flat_timestamps"]
    earlier_events = np.arange(len(times)) - found["user_start"][found["flat_uid"]]
    is_sample = (earlier_events >= setting("MIN_HISTORY", printed)) & (
        found["flat_event_types"] == 0
    )
    daily = np.bincount((times[is_sample] - times[is_sample].min()) // 86_400)
    steps, day = daily // 8 // setting("BATCH_SIZE", printed), setting("EVAL_HOLDOUT_TS", printed)
    assert setting("NUM_TRAIN_TS", printed) == day > 0.8 * len(daily)
    assert steps[day] >= 4
    for words in (
        f"The events span {np.ptp(times) // 86_400 + 1} days, and its samples lie in {len(daily)},",
        f"Of its {is_sample.sum():,} samples, {found['flat_is_listen_plus'][is_sample].mean():.1%}",
        "with 8 GPU(s)",
        f"{steps[:day].sum():,} training steps and {steps[day]} evaluation steps",
    ):
        assert words in printed


@given(st.lists(st.just(0) | st.integers(1, 9) | st.integers(1, 10**7), min_size=1, max_size=30))
def test_any_two_days_with_samples_train_and_evaluate(daily):
    chosen = dlrm_v4_advice.schedule(np.array(daily))
    assert (chosen is None) == (np.count_nonzero(daily) < 2)
    if chosen:
        steps = [count // chosen.gpus // chosen.batch_size for count in daily]
        assert chosen.train_steps == sum(steps[: chosen.day]) > 0
        assert chosen.eval_steps == steps[chosen.day] > 0
        assert chosen.gpus * chosen.batch_size <= 8192


def test_samples_of_one_day_get_a_warning(tmp_path, capsys):
    assert exported(plays(timestamp=1_600_000_000 + np.arange(400)), tmp_path) == 0
    assert "IT CANNOT EVALUATE" in capsys.readouterr().out


@pytest.mark.parametrize(("unit", "per_second"), [("ms", 1000), ("us", 10**6), ("m", 1 / 60)])
def test_times_are_in_seconds(tmp_path, monkeypatch, unit, per_second):
    monkeypatch.setattr(dlrm_v4, "LENGTH", 0)  # so that every listen is a sample
    seconds = 1_599_999_960 + 6000 * np.arange(400)
    log = plays(timestamp=np.rint(seconds * per_second).astype(np.int64))
    assert exported(log, tmp_path, time_unit=unit) == 0
    found = arrays(tmp_path / "out")
    np.testing.assert_array_equal(np.sort(found["flat_timestamps"]), seconds)
    np.testing.assert_array_equal(np.sort(found["anchor_ts_L0"]), seconds[TYPES == "listen"])


def test_a_user_with_no_event_starts_and_ends_at_minus_1(tiny_csv, tmp_path):
    flags = ["--source", tiny_csv, "--keep=histories", "--with-timestamps", *support.TINY_FLAGS]
    assert command("export", "3x4", *flags, "--format=dlrm_v4", "--out", tmp_path) == 0
    found = arrays(tmp_path)
    users = np.arange(len(found["user_start"]))
    has_events = np.isin(users, found["flat_uid"])
    assert not has_events.all()
    np.testing.assert_array_equal(found["unique_uids"], users[has_events])
    for name, side in (("user_start", "left"), ("user_end", "right")):
        edges = np.searchsorted(found["flat_uid"], users, side)
        np.testing.assert_array_equal(found[name], np.where(has_events, edges, -1))
