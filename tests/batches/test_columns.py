"""The columns, tables and labels of a log, in batches."""

import pickle

import numpy as np
import pandas as pd
import pytest

import movielens_fractal as mf
from movielens_fractal.foundations import caveats
from tests import support
from tests.source.test_logs import CARRY, CUT, ITEMS, LOG, USERS, shop

OF_ITEMS, BUY = ["brand", "price", "tags"], {"kind": ["buy", "cart"]}


@pytest.fixture(scope="module", params=["long_tail", "natural", "histories"])
def data(request):
    grid = {"growth": "fractal", "keep": "histories", "mean_keep_rate": 0.7, "user_table": None}
    return shop(**CUT, **grid if request.param == "histories" else {"growth": request.param})


def numbers(data, name, column):
    """Returns an Arrow column as batches should have it."""
    words = data.vocabulary(name) if "string" in str(column.type) else None
    cells = column.to_pylist()
    if name == "tags":
        return np.array(
            [[words.index(x) for x in [*(own or ()), None, None, None][:3]] for own in cells]
        ).reshape(-1, 3)
    gap = 0 if name == "age" else np.nan
    return np.array([words.index(x) if words else gap if x is None else x for x in cells])


@pytest.mark.parametrize("split", ["train", "test"])
def test_an_event_has_its_label_its_tables_and_its_history(data, split):
    splits = ["train", "validation", "test"][: 1 if split == "train" else 3]
    tables = [data.table(0, data.num_users, x) for x in splits]
    columns = {
        x: np.concatenate([numbers(data, x, y[x]) for y in tables]) for x in tables[0].column_names
    }
    columns |= {x: numbers(data, x, data.item_features(columns["item_id"])[x]) for x in OF_ITEMS}
    options = {"label": BUY, "known": ["device"], "num_negatives": 2, "layout": "jagged"}
    seen = []
    for x, label, weight in mf.sequences.event_batches(data, 64, 7, split, 86_400, **options):
        assert not {"kind", "dwell", "quantity", "gift"} & x.keys()
        assert not label[:, :-1].any()
        for name in OF_ITEMS:
            expected = numbers(data, name, data.item_features(x["item_id"])[name])
            np.testing.assert_array_equal(x[name].reshape(expected.shape), expected)
        for k in np.flatnonzero(weight):
            user, time, end = x["user_id"][k], x["timestamp"][k], x["lengths"][: k + 1].sum()
            seen.append((user, x["item_id"][k, -1], time, x["device"][k], label[k, -1]))
            own = np.flatnonzero(columns["user_id"] == user)
            assert not data.contains(user, x["item_id"][k, :-1], split).any()
            own = own[np.argsort(columns["timestamp"][own], kind="stable")]
            own = own[columns["timestamp"][own] < time][-7:]
            for name in (*CARRY, *OF_ITEMS):
                np.testing.assert_array_equal(
                    x[f"history_{name}"][end - x["lengths"][k] : end], columns[name][own]
                )
    last = tables[-1]
    bought = [x in BUY["kind"] for x in last["kind"].to_pylist()]
    expected = [numbers(data, x, last[x]) for x in ("user_id", "item_id", "timestamp", "device")]
    assert sorted(seen) == sorted(zip(*expected, bought, strict=True))


@pytest.mark.parametrize("kind", ["train_batches", "eval_batches", "event_batches"])
def test_every_layout_and_tf_data_have_the_columns(kind):
    data = shop()
    made = [
        getattr(mf.sequences, kind)(data, 64, 9, layout=x) for x in ("padded", "spread", "jagged")
    ]
    padded, spread, jagged = (batches[-1][0] for batches in made)
    for name in (f"history_{x}" for x in (*CARRY, *OF_ITEMS)):
        np.testing.assert_array_equal(padded[name][padded["mask"]], jagged[name], strict=True)
        np.testing.assert_array_equal(padded[name], spread[name])
        assert not padded[name][~padded["mask"]].any()
    real = padded["mask"].any(axis=1)
    for name in ("country", "age"):
        expected = numbers(data, name, data.user_features(padded["user_id"])[name])
        np.testing.assert_array_equal(padded[name][real], expected[real])
    for batches in (made[0][:2], pickle.loads(pickle.dumps(made[2][:2]))):
        np.testing.assert_equal(
            list(mf.sequences.as_dataset(batches).as_numpy_iterator()), list(batches)
        )


def test_a_value_is_a_label_and_a_gap_has_no_weight(data):
    _, _, labels, weights = support.joined(mf.sequences.event_batches(data, 64, 1, label="dwell"))
    dwell = data.table(0, data.num_users)["dwell"].drop_null().to_numpy()
    np.testing.assert_array_equal(np.sort(labels[weights > 0, 0]), np.sort(dwell).astype("f4"))
    assert not np.isnan(labels).any()


def test_a_gap_is_none_of_a_labels_values_and_gets_a_warning(data, caplog):
    caveats.once.cache_clear()
    mf.sequences.event_batches(data, 64, 1, label=BUY)
    assert "gaps" not in caplog.text
    batches = mf.sequences.event_batches(data, 64, 1, label={"device": "phone"})
    assert "device has gaps, and those events get the label 0" in caplog.text
    _, _, labels, weights = support.joined(batches)
    devices = data.table(0, data.num_users)["device"].to_pylist()
    assert (labels.sum(), weights.sum()) == (devices.count("phone"), len(devices))


@pytest.mark.parametrize(
    ("name", "wanted", "query"),
    [
        ("rating", range(4, 6), "4 <= rating < 6"),
        ("rating", range(3, 1, -1), "2 <= rating < 4"),
        ("rating", range(1, 6, 2), "rating in (1, 3, 5)"),
        ("dwell", range(30, 10**12), "dwell >= 30"),
        ("quantity", range(-3, 9, 3), "quantity in (-3, 0, 3, 6)"),
        ("gift", range(1, 2), "gift == True"),
    ],
)
def test_a_range_is_an_interval(name, wanted, query):
    data = shop(source=LOG.assign(rating=LOG.index % 11 / 2), with_ratings=True)
    labels = support.joined(mf.sequences.event_batches(data, 512, 1, label={name: wanted}))[2]
    assert labels.sum() == len(data.table(0, data.num_users).to_pandas().query(query)) > 0


def test_a_label_of_two_columns_needs_both(data):
    label = {"kind": ["buy"], "gift": [True]}
    labels = support.joined(mf.sequences.event_batches(data, 512, 1, label=label))[2]
    events = data.table(0, data.num_users).to_pandas()
    assert labels.sum() == ((events.kind == "buy") & events.gift).sum() > 0


def test_an_outcome_is_no_feature_by_default():
    data = shop(source=LOG.assign(rating=LOG.gift * 4.0), with_ratings=True)

    def names(**options):
        return set(mf.sequences.event_batches(data, 8, **options)[0][0])

    assert names() & {"rating", *CARRY} == {"rating"}
    assert (
        names(label="rating") & {"rating", "ratings"}
        == names(label=BUY) & {"rating", "ratings"}
        == {"ratings"}
    )
    assert "rating" in names(label=BUY, known=["rating"])
    assert names(features=["brand"]) - names(features=[]) == {"brand", "history_brand"}
    assert names(features=[]) == {
        "user_id",
        "item_id",
        "timestamp",
        "item_ids",
        "timestamps",
        "mask",
    }
    spellings = {"kind": "buy"}, {"kind": ("buy",)}, {"kind": ["view"]}
    assert len({repr(mf.sequences.event_batches(data, 8, label=x)) for x in spellings}) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"label": {"kind": ["buy", "veiw"]}}, "kind is never 'veiw'.*Did you mean 'view'"),
        ({"label": {"quantity": [77]}}, "quantity is never 77"),
        ({"label": {"quantity": range(50, 99)}}, "quantity is never range"),
        ({"label": {"kind": [["buy"]]}}, "must list single values"),
        ({"label": "kind"}, "kind is text, with .*; name its positive values"),
        ({"label": "rating"}, "with_ratings=True"),
        ({"label": "dwell", "known": ["dwell"]}, "dwell is the label"),
        ({"known": ["devise"]}, "Did you mean 'device'"),
        ({"features": ["brnad"]}, "Did you mean 'brand'"),
    ],
)
def test_bad_columns(data, options, message):
    with pytest.raises(mf.Error, match=message):
        mf.sequences.event_batches(data, 8, **options)


def test_ncf_has_each_event_as_a_positive_and_true_negatives(data):
    users, items, labels, weights = support.joined(mf.ncf.train_batches(data, 512))
    assert labels.sum() == data.num_interactions() > data.users(0, data.num_users).nnz
    np.testing.assert_array_equal(
        support.dense(data)[users, items][weights > 0], labels[weights > 0]
    )


def test_negatives_exist_by_distinct_items_and_not_by_events():
    log = pd.DataFrame({"user": [1] * 9 + [2] * 2, "item": [1] * 9 + [2, 2], "time": range(11)})
    options = {"growth": "long_tail", "repeats": True}
    assert mf.ncf.eval_batches(mf.expand("1x1", source=log, **options), 2, 1)[0][0][
        "item_id"
    ].tolist() == [[1, 0], [0, 1]]
    with pytest.raises(mf.Error, match="user 0 has every item"):
        mf.ncf.train_batches(mf.expand("1x1", source=log.assign(user=1), **options), 2)


def test_an_id_that_a_table_lacks_has_nan_for_a_float_and_0_for_all_else():
    users = USERS.assign(score=USERS.age / 4)
    data = shop(item_table=ITEMS[ITEMS.sku != "s0"], user_table=users)
    x, _, _ = mf.sequences.event_batches(data, 2048, 1)[0]
    rows, columns = data.origins(x["user_id"], x["item_id"][:, 0])
    lacks_user, lacks_item = data.source.user_ids[rows] == 0, data.source.item_ids[columns] == "s0"
    assert lacks_user.any()
    assert lacks_item.any()
    np.testing.assert_array_equal(np.isnan(x["score"]), lacks_user)
    np.testing.assert_array_equal(np.isnan(x["price"][:, 0]), lacks_item)
    np.testing.assert_array_equal([x["age"] == 0, x["country"] == 0], [lacks_user] * 2)
    assert not x["tags"][lacks_item].any()
