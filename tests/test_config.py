import dataclasses

import pytest

import movielens_fractal as mf
from movielens_fractal.foundations import presets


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
        name: config.rows * config.cols * config.mean_keep_rate
        for name, (config, _) in presets.presets().items()
    }
    assert per_entry["16x32"] / per_entry["4x16"] == pytest.approx(
        1_223_962_043 / 131_203_749, 1e-3
    )
    assert max(per_entry.values()) == per_entry["16x32"]  # a bare `tfds build` makes no giant
