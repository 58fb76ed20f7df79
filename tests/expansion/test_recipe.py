"""Recipes rebuild the data, and wrong ones are refused."""

import json

import pytest

import movielens_fractal as mf
from movielens_fractal.expansion.method import algorithm3_reduction
from tests import support
from tests.expansion.test_growth import digest


def test_a_recipe_rebuilds_the_data_with_no_svd(each_mode, tmp_path, monkeypatch):
    monkeypatch.delattr(algorithm3_reduction, "leading_triplets")
    (tmp_path / "recipe.json").write_text(json.dumps(each_mode.recipe))
    again = mf.expand(tmp_path / "recipe.json", data_dir=tmp_path / "elsewhere")
    assert digest(again) == digest(each_mode)


def test_a_source_that_is_named_beside_a_recipe_is_read_and_checked(
    tiny, tiny_csv, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "moved.csv").write_bytes(tiny_csv.read_bytes())
    assert mf.expand(tiny.recipe, source="moved.csv").config.source == str(tmp_path / "moved.csv")
    with pytest.raises(mf.Error, match="not the one that the recipe was made from"):
        mf.expand(tiny.recipe, source=support.ratings(seed=1))
    with pytest.raises(mf.Error, match="a recipe fixes seed"):
        mf.expand(tiny.recipe, seed=1)


def test_a_stored_recipe_of_format_1_opens(request, tmp_path):
    data = mf.expand(request.path.parents[1] / "recipe_format_1.json", data_dir=tmp_path)
    assert digest(data) == "c6b2b5be814eecf2"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 6}, "format version 6; upgrade"),
        ({"keep_rate_numerators": [[1]]}, "keep rates do not fit"),
        ({"source_digest": "0" * 64}, "not the one that the recipe was made from"),
        ({"config": {"rowz": 1}}, "not a usable recipe"),
    ],
)
def test_a_wrong_recipe_is_refused(tiny, change, message):
    with pytest.raises(mf.Error, match=message):
        mf.expand(tiny.recipe | change)
