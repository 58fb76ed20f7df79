"""Whole histories, their times, and the batches of next-item models."""

import json
import zlib

import numpy as np
import pandas as pd
import pytest
import tensorflow_datasets as tfds

import movielens_fractal as mf
from movielens_fractal.output import beam
from movielens_fractal.output.formats import tfds_shards
from tests import reference, support
from tests.support import SPLITS


def real_rows(batches):
    """Yields the features, label and weight of each row that has an event."""
    for features, labels, weights in batches:
        assert not weights[~features["mask"].any(axis=1)].any()
        for k in np.flatnonzero(features["mask"].any(axis=1)):
            yield {name: x[k] for name, x in features.items()}, labels[k], weights[k]


def check_features(features, record, length):
    for name in ("item_ids", "timestamps"):
        assert features[name].tolist() == ([0] * length + record[name])[-length:]
    assert features["mask"].tolist() == ([0] * length + [1] * len(record["item_ids"]))[-length:]


@pytest.mark.parametrize("split", SPLITS)
def test_histories_agree_with_the_plain_version(each_mode, split):
    data = mf.expand(each_mode, with_timestamps=True)
    assert support.lists(data, split) == support.lists(each_mode, split)
    records, stars = support.expected_records(data, split), data.users(0, data.num_users, split)
    for record, events in zip(records, reference.histories(data, split), strict=True):
        assert list(zip(record["item_ids"], record["timestamps"], strict=True)) == events
        assert record["ratings"] == [stars[record["user_id"], item] for item, _ in events]


def test_a_block_keeps_a_user_whole_and_items_keep_their_names(tiny_csv):
    data, table = (
        mf.expand("3x4", source=tiny_csv, keep="histories", with_timestamps=True),
        support.ratings(),
    )
    found = pd.DataFrame(
        (x["user_id"], *event)
        for split in SPLITS
        for x in support.expected_records(data, split)
        for event in zip(x["item_ids"], x["timestamps"], strict=True)
    )
    rows, columns = data.origins(found[0], found[1])
    width = len(data.source.item_ids)
    np.testing.assert_array_equal(columns, found[1] % width)
    found["userId"], found["movieId"] = data.source.user_ids[rows], data.source.item_ids[columns]
    for _, copy in found.groupby([0, found[1] // width]):
        own = table[table.userId == copy.userId.iloc[0]]
        assert sorted(zip(copy.movieId, copy[2], strict=True)) == sorted(
            zip(own.movieId, own.timestamp, strict=True)
        )


def test_equal_times_are_not_in_the_order_of_ids():
    table = support.ratings(200, 60, 0.5)
    table["timestamp"] = table.movieId == table.groupby("userId").movieId.transform("min")
    table = table.astype({"timestamp": int})
    data = mf.expand(
        "2x8", source=table, keep="histories", with_timestamps=True, mean_keep_rate=0.5
    )
    steps = np.concatenate([np.diff(x["item_ids"]) for x in support.expected_records(data)])
    across = np.abs(steps) >= 60
    for chosen in (steps[across], steps[~across]):
        assert np.mean(chosen > 0) == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("length", [1, 6, 100])
def test_an_epoch_has_each_users_latest_events_once(timed, length):
    records = support.expected_records(timed)
    batches = mf.sequences.train_batches(timed, 32, length, epochs=2)
    orders = []
    for epoch in (batches[: len(batches) // 2], batches[len(batches) // 2 :]):
        orders.append([])
        for features, following, weight in real_rows(epoch):
            orders[-1].append(features["user_id"])
            check_features(features, records[features["user_id"]], length)
            assert weight.tolist() == [*features["mask"][:-1], 0]
            np.testing.assert_array_equal(
                following[weight > 0], features["item_ids"][features["mask"]][1:]
            )
        assert sorted(orders[-1]) == [x["user_id"] for x in records if x["item_ids"]]
    assert np.equal(*orders).mean() < 0.1


def test_a_target_follows_the_last_event_and_no_copy_of_it_is_in_train(timed):
    train, test = (support.expected_records(timed, split) for split in SPLITS)
    trained_on = set(zip(*timed.origins(*support.dense(timed).nonzero()), strict=True))
    width, users = len(timed.source.item_ids), []
    for features, target, weight in real_rows(mf.sequences.eval_batches(timed, 32, 6)):
        users.append(user := features["user_id"])
        check_features(features, train[user], 6)
        own = [x for x in test[user]["item_ids"] if x // width == features["item_ids"][-1] // width]
        assert weight == bool(own)
        assert own or timed.config.keep == "interactions"
        if own:
            assert target in own
            assert (
                test[user]["timestamps"][test[user]["item_ids"].index(target)]
                > features["timestamps"][-1]
            )
            assert tuple(map(int, timed.origins(user, target))) not in trained_on
    assert users == [x["user_id"] for x in train if x["item_ids"]]


def test_pinned_digests_of_format_2():
    data = mf.expand("demo_sequences")
    features, targets, _ = mf.sequences.eval_batches(data, 512, 20)[1]
    arrays = [*data.histories(0, data.num_users)[:3], features["item_ids"], targets]
    arrays.append(mf.sequences.train_batches(data, 512, 20, seed=3, epochs=2)[-2][1])
    found = [zlib.crc32(x.astype("<i8").tobytes()) for x in arrays]
    assert found == [793691813, 116408844, 2417861949, 3752312559, 3965499904, 2049207917]


def test_the_data_set_has_the_batches(timed):
    batches = mf.sequences.train_batches(timed, 32, 6)
    dataset = mf.sequences.as_dataset(batches)
    assert dataset.element_spec[0]["item_ids"].shape == [32, 6]
    assert dataset.cardinality() == len(batches)
    np.testing.assert_equal(list(dataset.as_numpy_iterator()), list(batches))


def test_a_build_has_the_timestamps(timed, tmp_path):
    builder = tfds.builder("movielens_fractal", config=timed.config, data_dir=tmp_path)
    builder.download_and_prepare()
    for split in SPLITS:
        expected = support.expected_records(timed, split)
        assert support.records(builder.as_dataset(split)) == expected
        plain = builder.as_dataset(split, decoders={"user_id": tfds.decode.SkipDecoding()})
        assert support.records(plain) == expected
    assert support.command("verify", builder.data_dir) == 0
    assert mf.expand(builder.data_dir).recipe["format_version"] == 2


def test_times_leave_the_source_and_its_digest_as_they_are():
    plain, timed = (mf.expand("demo", with_timestamps=x) for x in (False, True))
    assert plain.source.digest == timed.source.digest
    assert (plain.recipe["format_version"], timed.recipe["format_version"]) == (1, 2)


def test_a_recipe_pins_the_timestamps(timed):
    later = support.ratings().eval("timestamp = timestamp + 1")
    with pytest.raises(mf.Error, match="but other timestamps"):
        mf.expand(timed.recipe, source=later)


@pytest.mark.parametrize(
    ("times", "expected", "unit"),
    [
        ([-5, 2**60], [-5, 2**60], "the source's own numbers"),
        ([1.5, 2.25], [1500, 2250], "thousandths of the source's own numbers"),
        (["1970-01-02", "1970-01-03"], [86_400, 172_800], "seconds since 1970"),
        (["1970-01-01T00:00:01.5", "1970-01-01T00:00:02"], [1500, 2000], "milliseconds since 1970"),
        (pd.to_datetime([3, 4], unit="s"), [3, 4], "seconds since 1970"),
    ],
)
def test_the_unit_of_time(times, expected, unit):
    table = pd.DataFrame({"user": 1, "item": [1, 2], "timestamp": times})
    source = mf.expand("1x1", source=table, with_timestamps=True).source
    assert [source.timestamps[split].item() for split in SPLITS] == expected
    assert source.reading.time_unit == unit


def test_a_source_with_no_times_is_refused(tiny):
    with pytest.raises(mf.Error, match="no column of the table holds the time"):
        mf.expand("1x1", source=support.ratings().drop(columns="timestamp"), with_timestamps=True)
    with pytest.raises(mf.Error, match="histories needs each event's time"):
        tiny.histories(0, 1)


def test_tables_that_differ_only_in_their_times_have_their_own_builds(timed):
    tables = support.ratings(), support.ratings().eval("timestamp = timestamp + 1")
    builders = (tfds.builder("movielens_fractal", config=timed.config, source=x) for x in tables)
    assert len({builder.data_dir for builder in builders}) == 2


def test_a_beam_worker_writes_the_same_shard(timed, tmp_path):
    job = tfds_shards.job(timed._plan, "tfrecord", timed.num_users, {"train": 1, "test": 1})
    order = json.dumps([timed.recipe, str(timed._plan.workspace.root), job.format, job.options])
    beam._write_part(job.parts[0].name, order, str(tmp_path))
    here = b"".join(piece["bytes"].tobytes() for piece in job.parts[0].content([]))
    assert (tmp_path / job.parts[0].name).read_bytes() == here
