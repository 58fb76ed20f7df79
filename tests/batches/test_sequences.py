"""The batches of next-item models."""

import zlib

import numpy as np
import pytest

import movielens_fractal as mf
from tests import support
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
    width, users = support.catalogue(timed), []
    for features, target, weight in real_rows(mf.sequences.eval_batches(timed, 32, 6)):
        users.append(user := features["user_id"])
        check_features(features, train[user], 6)
        own = [x for x in test[user]["item_ids"] if x // width == features["item_ids"][-1] // width]
        assert weight == bool(own)
        assert own or support.is_thinned(timed)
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
