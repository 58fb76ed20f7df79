import dataclasses

import pytest

import movielens_fractal as mf
from movielens_fractal import config
from movielens_fractal.foundations import presets
from movielens_fractal.reading.events import ReadOptions
from tests import support


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"rows": 0}, "rows must be at least 1, got 0"),
        ({"cols": 2.5}, "cols must be an integer"),
        ({"rows": 10**4, "cols": 10**3}, "at most 4,194,304 blocks"),
        ({"rows": 2000, "cols": 2000}, "at most 1,024"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"shuffle": "simlar"}, "Did you mean 'similar'"),
        ({"mean_keep_rate": 1.0}, "between 0.01 and 0.95"),
        ({"mean_keep_rate": float("nan")}, "between 0.01 and 0.95"),
        ({"block_rate": 0}, "block_rate must be between"),
        ({"with_ratings": "no"}, "True or False"),
        ({"source": 3}, "source must be a name"),
        ({"columns": "user,user"}, "a role twice"),
        ({"columns": "user,itme"}, "Did you mean 'item'"),
        ({"encoding": "klingon"}, "text encoding"),
        ({"date_format": "dd/mm"}, "date_format must be like"),
        ({"gap": 60}, "set test_from too"),
        ({"test_from": "next week"}, "a date like '2014-01-31'"),
        ({"source": {"train": "a", "valid": "b"}}, "has 'train', 'test' and perhaps"),
        ({"source": {"train": "a", "test": "b"}, "test_from": 0.9}, "has its splits already"),
        (
            {"source": {"train": "a", "test": "b"}, "with_validation": True},
            "give it a 'validation'",
        ),
        ({"reduced": [[0, 0]]}, "not all zero"),
        ({"reduced": [[1, 2]], "rows": 3}, r"shape \(1, 2\)"),
    ],
)
def test_a_bad_config_is_refused_when_made(fields, message):
    with pytest.raises(mf.Error, match=message):
        mf.Config(**fields)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("16x32_synthetc", {}, "Did you mean '16x32_synthetic'"),
        ("demo", {"sed": 1}, "Did you mean 'seed'"),
        ("demo", {"source": "ml-20n"}, "Did you mean 'ml-20m'"),
        ("demo", {"rows": 1001, "cols": 1001}, "needs at least 1001 users"),
        ("demo", {"block_rate": 0.001}, "keeps none"),
    ],
)
def test_expand_names_the_cause(name, changes, message):
    with pytest.raises(mf.Error, match=message):
        mf.expand(name, **changes)


def test_a_config_is_a_frozen_value():
    assert {mf.Config(8, 16), mf.Config(8, 16), mf.Config(8, 16, seed=1)} == {
        mf.Config(rows=8, cols=16, seed=seed) for seed in (0, 1)
    }
    with pytest.raises(dataclasses.FrozenInstanceError):
        mf.Config().rows = 3


def test_the_papers_configs_have_its_size():
    """The paper's source has 19.79M train entries, and the mean keep rates follow from that."""
    per_entry = {
        name: x.rows * x.cols * x.mean_keep_rate
        for name, (x, _, large) in presets.presets().items()
        if not large and x.cols
    }
    assert per_entry["16x32"] / per_entry["4x16"] == pytest.approx(
        1_223_962_043 / 131_203_749, 1e-3
    )
    assert max(per_entry.values()) == per_entry["16x32"]  # a bare `tfds build` makes no giant


LOG, ITEMS, USERS = support.shop()
OTHER_VALUES = {
    "rows": 2,
    "cols": 2,
    "source": "synthetic-small",
    "seed": 1,
    "shuffle": "none",
    "mean_keep_rate": 0.5,
    "block_rate": 0.5,
    "with_ratings": True,
    "columns": "item,user,rating,timestamp",
    "min_rating": 1,
    "date_format": "%s",
    "encoding": "cp1251",
    "reduced": [[1, 2, 3, 4]] * 3,
    "keep": "histories",
    "with_timestamps": True,
    "drop_missing": True,
    "quotes": False,
    "with_validation": True,
    "test_from": 0.7,
    "validation_from": 0.5,
    "gap": 86_400,
    "ordered": True,
    "growth": "long_tail",
    "time_spread": 0.5,
    "num_users": 90,
    "num_items": "0.1k",
    "num_events": 2e3,
    "repeats": True,
    "carry": ["kind"],
    "item_table": ITEMS,
    "user_table": USERS,
    "time_unit": "h",
    "item_columns": "id=sku,cost=price",
    "user_columns": "id,-,age",
}
LONG_TAIL = {"growth": "long_tail", "with_timestamps": True}
NEEDS = {"time_spread": LONG_TAIL, "validation_from": {"test_from": 0.8}, "gap": {"test_from": 0.8}}
NEEDS |= {"time_unit": {"test_from": 0.8, "gap": 86_400}}
NEEDS |= dict.fromkeys(
    ("repeats", "carry", "item_table", "user_table"), LONG_TAIL | {"source": LOG}
)
NEEDS |= {"item_columns": LONG_TAIL | {"source": LOG, "item_table": ITEMS}}
NEEDS |= {"user_columns": LONG_TAIL | {"source": LOG, "user_table": USERS}}
SAME_RECORDS = {"date_format", "encoding", "drop_missing", "quotes"}  # of this file


@pytest.mark.parametrize("name", config.FIELDS)
def test_different_records_mean_different_identities(tiny_csv, tmp_path, name):
    """Otherwise the cache, or an earlier export, would be taken for data that it is not."""

    def opened(data_dir=None, **changes):
        data = mf.expand("3x4", data_dir=data_dir, **{"source": tiny_csv} | changes)
        records = [data.table(0, data.num_users, split) for split in data.source.splits]
        records += [getattr(data, f"{role}_features")([1]) for role in data.source.tables]
        return records, data._plan.recipe.identity()

    base = NEEDS.get(name, {})
    before, after = opened(**base), opened(**base | {name: OTHER_VALUES[name]})
    assert after == opened(tmp_path, **base | {name: OTHER_VALUES[name]})  # with an empty cache
    assert (before[0] == after[0]) == (name in SAME_RECORDS)
    assert before[0] == after[0] or before[1] != after[1]


def test_the_reader_is_given_the_fields_of_its_stage():
    fields = config.values_at(config.Stage.READING, mf.Config())
    assert ReadOptions()._asdict() == fields | {"misread": False, "key": None}
