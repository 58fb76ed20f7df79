"""An outline as a source: how much it gives, how like the real log that is, and its recipe."""

import json
import pickle
import shutil
import zlib

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
import tensorflow_datasets as tfds

import movielens_fractal as mf
from movielens_fractal.source.outlines.inventing import size
from tests import support
from tests.outlines import shop
from tests.outlines.shop import DAY, HOUR, INVENTED, WHOLE
from tests.support import command


def sizes(data):
    return np.array([data.num_users, data.num_items, data.num_interactions()])


def share_of_repeats(data):
    return 1 - data.users(0, data.num_users).nnz / data.num_interactions()


def nearness(data):
    """Returns the mean cosine between some users and their nearest neighbours."""
    rows = data.users(0, data.num_users)
    rows = scipy.sparse.csr_array(rows / np.sqrt(rows.sum(axis=1))[:, None])
    some = np.random.RandomState(0).permutation(data.num_users)[:500]
    cosines = (rows[some] @ rows.T).toarray()
    cosines[np.arange(len(some)), some] = 0
    return cosines.max(axis=1).mean()


def test_pinned_digests_of_format_5():
    """The outline is written out, so that only inventing is pinned."""
    numbers = {"type": "numbers", "fields": ["from", "to", "total"], "gaps": 10}
    ids = {"type": "text ids", "fields": ["count", "size"], "gaps": 0}
    outline = {
        "outline_format": 1,
        "users": {
            "fields": ["count", "items", "repeats", "sessions", "life"],
            "rows": [[10, 40, 12, 6.5, 0.8], [100, 4.5, 0.3, 1.5, 0.1]],
        },
        "items": {
            "fields": ["count", "users", "repeats", "life"],
            "rows": [[5, 60, 0.5, 1], [50, 7, 0.1, 0.5], [50, 2, 0, 0.3], [100, 1, 0, 0]],
        },
        "rare_items": {"one_user": 100, "two_users": 50},
        "traffic": {
            "days_in_a_total": 7,
            "days": {"2024-01-01": [300, 0, 200], "2024-06-03": [500]},
            "weekdays": [100, 100, 100, 200, 200, 300, 0],
            "hours": [0, 100, 600, 300],
        },
        "columns": [{"name": "price", "rows": [[1, 1, 50], [1, 2, 70]], **numbers}],
        "item_table": [{"name": "brand", "rows": [[3, 40], [20, 4]], **ids}],
    }
    digests = []
    for users in (40, 110, 777):
        fields = WHOLE | {"carry": "price", "item_table": True, "growth": "natural", "seed": 3}
        data = mf.expand(source=outline, num_users=users, **fields)
        digests.append(zlib.crc32("".join(data.source.digests).encode()))
        assert data.recipe["format_version"] == 5
    assert digests == [519594997, 2967900299, 1603318415]


def test_at_its_own_size_it_is_like_the_shop(real, outline):
    data = mf.expand("1x", source=outline, **WHOLE)
    np.testing.assert_allclose(sizes(data), sizes(real), rtol=0.04)
    assert share_of_repeats(data) == pytest.approx(share_of_repeats(real), abs=0.03)
    for counts in (mf.Expansion.item_counts, mf.Expansion.user_counts):
        top, real_top = (np.sort(counts(x))[-40:].sum() / 12_000 for x in (data, real))
        assert top == pytest.approx(real_top, abs=0.03)
    other = mf.expand("1x", source=outline, seed=1, **WHOLE)
    assert other.source.digest != data.source.digest


def test_grown_it_has_new_people_in_the_sources_own_days_and_hours(real, outline):
    data = mf.expand("20x", source=outline, **WHOLE)
    assert data.num_users == 20 * 400
    assert data.num_items == pytest.approx(mf.expand(real, rows=20).num_items, rel=0.1)
    assert len({tuple(sorted(items)) for items in support.lists(data)}) > 0.999 * data.num_users
    times, real_times = (shop.frame(x).timestamp for x in (data, real))
    for cells in (lambda x: x // DAY, lambda x: x // HOUR % 24):
        shares, real_shares = (cells(x).value_counts(normalize=True) for x in (times, real_times))
        assert set(shares.index) == set(real_shares.index)
        assert (shares - real_shares).abs().sum() / 2 < 0.03


@pytest.mark.parametrize("users", [60, 399, 401, 1000])
def test_any_number_of_users(real, outline, users):
    data = mf.expand(source=outline, growth="natural", num_users=users, **WHOLE)
    assert data.num_users == users
    assert data.num_interactions() == pytest.approx(30 * users, rel=0.1)
    if users < 400:
        samples = (np.random.RandomState(seed).permutation(400)[:users] for seed in range(9))
        expected = [np.count_nonzero(real.users(0, 400)[x].sum(axis=0)) for x in samples]
        assert data.num_items == pytest.approx(np.mean(expected), rel=0.1)


def test_targets_allow_for_the_split(movietweetings):
    outline = mf.expand("1x", source=movietweetings, **WHOLE).outline()
    data = mf.expand(source=outline, growth="natural", num_users="20k", num_items="25k")
    np.testing.assert_allclose(sizes(data)[:2], [20_000, 25_000], rtol=0.1)
    data = mf.expand(source=outline, growth="natural", num_events="50k")
    assert data.num_interactions() == pytest.approx(50_000, rel=0.04)


def test_a_named_catalogue_is_met_or_refused(outline):
    assert mf.expand("5x", source=outline, num_items=9000, **WHOLE).num_items == 9000
    for factor, items, cause in ((5, 100, "outline alone"), (1, 9000, "need more users")):
        with pytest.raises(mf.Error, match=cause):
            mf.expand(f"{factor}x", source=outline, num_items=items)


def test_past_the_limit_the_invented_people_are_copied(outline, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(size, "MOST_EVENTS", 50_000)
    data = mf.expand("12x", source=outline, num_items=20_000, **INVENTED)
    assert (data.num_users, data.num_items) == (4800, 20_000)
    assert data.source.train.nnz <= 50_000
    assert len(data.source.user_ids) == 1600
    (tmp_path / "recipe.json").write_text(json.dumps(data.recipe))
    assert shop.frame(mf.expand(tmp_path)).equals(shop.frame(data))
    assert command("info", tmp_path) == 0
    assert "1,600 distinct people, each copied 3 times" in capsys.readouterr().out

    monkeypatch.setattr(size, "MOST_EVENTS", 10_000)
    with pytest.raises(mf.Error, match="Natural growth, as in '1x'"):
        mf.expand("2x2", source=outline)
    assert mf.expand("1x", source=outline, **WHOLE).num_users == 400


@pytest.mark.parametrize("fields", [{}, {"growth": "long_tail"}, {"keep": "histories"}], ids=str)
def test_another_growth_takes_it_at_its_own_size(outline, fields):
    data = mf.expand("3x2", source=outline, **fields)
    assert data.source.digest == mf.expand("1x", source=outline).source.digest
    assert data.num_users == 3 * len(data.source.user_ids)


def test_columns_keep_their_distributions_types_and_gaps(real, outline):
    data = mf.expand("3x", source=outline, with_ratings=True, **INVENTED)
    events, real_events = shop.frame(data), shop.frame(real)
    for name in ("rating", "price", "quantity", "gift"):
        values, real_values = (x[name].astype(float) for x in (events, real_events))
        assert values.isna().mean() == pytest.approx(real_values.isna().mean(), abs=0.01)
        assert scipy.stats.ks_2samp(values.dropna(), real_values.dropna()).statistic < 0.03
    assert set(events.rating) == set(real_events.rating)
    assert set(events.quantity.dropna()) == set(range(-2, 40))
    shares = (x.kind.value_counts(normalize=True) for x in (events, real_events))
    assert (next(shares) - next(shares)).abs().max() < 0.01
    assert data.table(0, 1).schema.types[2:5] == real.table(0, 1).schema.types[2:5]
    assert abs(np.corrcoef(events.gift, events.kind == "view")[0, 1]) < 0.03
    alone = shop.frame(mf.expand("3x", source=outline, carry="price", **WHOLE))
    assert alone.price.equals(events.price)


def test_ids_keep_their_number_and_skew(real, outline):
    def columns(data):
        items = data.item_features(np.arange(data.num_items)).to_pandas()
        events = shop.frame(data)
        return events.session_id, events.page, items.brand_id

    data = mf.expand("1x", source=outline, **INVENTED)
    for ids, real_ids in zip(columns(data), columns(real), strict=True):
        counts, real_counts = (x.value_counts().to_numpy() for x in (ids, real_ids))
        assert len(counts) == pytest.approx(len(real_counts), rel=0.05)
        tenth = len(real_counts) // 10
        top, real_top = (x[:tenth].sum() / x.sum() for x in (counts, real_counts))
        assert top == pytest.approx(real_top, abs=0.03)
        assert ids.isna().mean() == pytest.approx(real_ids.isna().mean(), abs=0.01)
        assert not set(ids.dropna()) & set(real_ids.dropna())
    people = data.user_features(np.arange(400)).to_pandas()
    assert set(people.country) == {"DE", "FR", "(other)"}
    assert people.age.median() == pytest.approx(49, abs=4)


def test_an_item_keeps_its_row_when_others_are_dropped(outline):
    def rows(**fields):
        data = mf.expand("1x", source=outline, item_table=True, **WHOLE | fields)
        grams = data.item_features(np.arange(data.num_items))["grams"].to_pylist()
        return set(zip(data.source.item_ids, grams, strict=True))

    assert rows(min_rating=4) < rows()


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"carry": "knid"}, "Did you mean 'kind'"),
        ({"item_table": "items.csv"}, "no table has the ids of invented items"),
        ({"source": "synthetic-small", "user_table": True}, "only an outline comes with one"),
    ],
)
def test_what_it_lacks_is_refused(outline, fields, message):
    with pytest.raises(mf.Error, match=message):
        mf.expand("1x", **{"source": outline} | fields)


def test_the_recipe_alone_verifies_an_export(outline, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "acme.json").write_text(json.dumps(outline), "utf-16")
    flags = ["3x", "--source=acme.json", "--repeats", "--with-timestamps", "--carry=kind,page"]
    flags += ["--item-table=true", "--user-table=true", "--seed=5", "--data-dir=owner"]
    assert command("export", *flags, "--format=parquet", "--out=out") == 0
    assert "anonymous" not in caplog.text
    assert "acme" not in (tmp_path / "out" / "recipe.json").read_text()
    (tmp_path / "acme.json").unlink(), shutil.rmtree("owner")
    monkeypatch.setenv("MOVIELENS_FRACTAL_THREADS", "1")
    assert command("verify", "out", "--data-dir=vendor") == 0
    data = mf.expand("out", data_dir="vendor")
    assert mf.expand(**data.recipe["config"]).recipe == data.recipe
    assert pickle.loads(pickle.dumps(data)).table(0, 9) == data.table(0, 9)


def test_everything_else_works_on_it(outline, tmp_path, capsys):
    (file := tmp_path / "shop.json").write_text(json.dumps(outline, sort_keys=True, indent=2))
    fields = {"source": str(file), "with_timestamps": True, "with_validation": True}
    data = mf.expand("2x", **fields)
    built = tfds.load("movielens_fractal/2x", split="test", builder_kwargs=fields)
    assert support.records(built) == support.expected_records(data, "test")
    users, items, labels, weights = support.joined(mf.ncf.train_batches(data, 8192))
    np.testing.assert_array_equal(data.contains(users, items)[weights > 0], labels[weights > 0])
    batches = mf.sequences.event_batches(data, 64, period=HOUR)
    np.testing.assert_equal(pickle.loads(pickle.dumps(batches))[3], batches[3])
    assert command("report", "2x", "--source", file, "--out", tmp_path / "r.html") == 0
    capsys.readouterr()
    assert command("profile", "2x", "--source", file, "--test-from=never", "--json") == 0
    sides = json.loads(capsys.readouterr().out)
    assert (sides["expansion"]["num_users"], sides["source"]["num_users"]) == (800, 400)
    assert command("info", file) == 2
    assert "is an outline; pass it as source=" in capsys.readouterr().err


def knn_hit_rate(data):
    """Of item-kNN with 100 neighbours, for one test item of each of some users."""
    train, test = (data.users(0, data.num_users, name) for name in ("train", "test"))
    columns = scipy.sparse.csr_array(train / np.sqrt(np.maximum(train.sum(axis=0), 1)))
    cosines = (columns.T @ columns).astype(np.float32).toarray()
    np.fill_diagonal(cosines, 0)
    cosines[cosines < np.partition(cosines, -100)[:, [-100]]] = 0
    rng = np.random.RandomState(0)
    users = rng.permutation(data.num_users)[:3000]
    targets = test.indices[rng.randint(test.indptr[users], test.indptr[users + 1])]
    scores = np.where(train[users].toarray() > 0, -1, train[users] @ cosines)
    return np.mean((scores >= scores[np.arange(len(users)), targets][:, None]).sum(axis=1) <= 10)


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["ml-*/*.zip", "movietweetings*/*.dat", "online*/*.csv*"])
def test_it_is_like_real_logs(real_data, pattern):
    (file,) = real_data.glob(pattern)
    real = mf.expand("1x", source=file, drop_missing=True, **WHOLE)
    data = mf.expand("1x", source=real.outline(), **WHOLE)
    np.testing.assert_allclose(sizes(data), sizes(real), rtol=0.04)
    assert share_of_repeats(data) == pytest.approx(share_of_repeats(real), abs=0.03)
    assert nearness(data) < nearness(real) + 0.1
    rows = real.num_items // 10
    for period, most in ((None, 0.03), (DAY, 0.1)):
        ours, theirs = (x.profile(1024, period, [rows])["expansion"] for x in (data, real))
        for measure in (lambda x: x["distinct_items"], lambda x: x["lru"][rows]):
            assert measure(ours) == pytest.approx(measure(theirs), abs=most)
    split = (mf.expand(x, test_from=None, repeats=False) for x in (data, real))
    assert knn_hit_rate(next(split)) > 2 / 3 * knn_hit_rate(next(split))
