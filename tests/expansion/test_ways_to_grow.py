"""What it takes to add a way to grow, and that nothing else needs to know of it."""

import ast
import json
import pathlib

import numpy as np
import pytest

import movielens_fractal as mf
from movielens_fractal.config import growths
from movielens_fractal.expansion import growth
from movielens_fractal.expansion.growth.copies.chooser import Chooser
from movielens_fractal.expansion.growth.copies.copying import Copying
from movielens_fractal.expansion.kernels.copies import Catalogue
from movielens_fractal.expansion.kernels.variants import Variants
from tests import support
from tests.source.test_logs import CUT
from tests.support import command

PACKAGE = pathlib.Path(mf.__file__).parent


class SameItems(Chooser):
    digest = "same items"

    def __init__(self, source):
        self.catalogue = Catalogue.of(np.ones(source.train.shape[1], np.int64))
        self.compiled = Variants(self.catalogue.spans, source.train.shape[0], 0)

    def codes(self, matrix):
        return matrix.indices.astype(np.int32)


class Echoes(Copying):
    """Copies that keep the source's items, a day apart. The first is a day early."""

    @classmethod
    def catalogue_sizes(cls, source, rows):
        return source.train.shape[1], source.train.shape[1]

    def chooser(self, source):
        return SameItems(source)

    def delays(self, source):
        return 86_400 * (np.arange(self.copies) - 1)

    def summary(self, source):
        return [("Expansion", f"{self.copies} echoes")]


@pytest.fixture
def declared(monkeypatch):
    traits = growths.GROWTHS["long_tail"]._replace(fields=(), short_name="{rows}echoes", since=5)
    monkeypatch.setitem(growths.GROWTHS, "echoes", traits)


def test_a_row_of_the_table_and_a_class_are_all_that_it_takes(
    declared, monkeypatch, tiny_csv, tmp_path, capsys
):
    monkeypatch.setitem(growth.CLASSES, "echoes", Echoes)
    data = mf.expand("3echoes", source=tiny_csv, with_timestamps=True)
    source, height = data.source, len(data.source.user_ids)
    np.testing.assert_array_equal(support.dense(data), np.tile(source.train.toarray(), (3, 1)))
    assert data.histories(0, height).timestamps.min() == source.timestamps["train"].min() - 86_400
    assert (
        len(data.histories_of([0, height], before=2**63 - 1).item_ids) == 2 * source.train[[0]].nnz
    )
    users, items, labels, weights = support.joined(mf.ncf.train_dataset(data, 512))
    np.testing.assert_array_equal(data.contains(users, items)[weights > 0], labels[weights > 0])
    features, _, _ = mf.sequences.event_batches(data, 8, period=86_400, times="seconds")[0]
    assert features["timestamp"].min() == 0

    assert data.recipe["format_version"] == 5
    (tmp_path / "recipe.json").write_text(json.dumps(data.recipe))
    flags = "3echoes", "--source", tiny_csv, "--data-dir", tmp_path / "data"
    assert command("build", *flags) == command("verify", *flags) == command("info", tmp_path) == 0
    assert command("report", tmp_path, "--out", tmp_path / "r.html") == 0
    assert "3 echoes" in capsys.readouterr().out
    with pytest.raises(mf.Error, match="time_spread has no meaning with growth='echoes'"):
        mf.expand(data, time_spread=0.5)


def test_a_row_without_a_class_gives_no_expansion(declared, tiny_csv):
    with pytest.raises(NotImplementedError, match="growth='echoes' has no class"):
        mf.expand(source=tiny_csv, growth="echoes")


def test_only_two_files_name_a_way_to_grow():
    def names_one(path):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        return any(isinstance(x, ast.Constant) and x.value in growths.GROWTHS for x in nodes)

    naming = {x.relative_to(PACKAGE).as_posix() for x in PACKAGE.rglob("*.py") if names_one(x)}
    exports_a_function = "kronecker.py"  # which is called fractal
    assert naming == {"config/growths.py", "expansion/growth/__init__.py", exports_a_function}
    assert growth.CLASSES.keys() == growths.GROWTHS.keys()


LOG = {"source": "events.csv", "with_timestamps": True, "repeats": True, "carry": "kind", **CUT}


@pytest.mark.parametrize(
    "fields",
    [
        *({"growth": name, "rows": 3} for name in growths.GROWTHS),
        *({"growth": name, "num_users": 140, "num_items": 70} for name in growths.GROWTHS),
        {"rows": 2, "cols": 3, "num_events": 900, "shuffle": "similar"},
        {"rows": 2, "cols": 3, "keep": "balanced", "mean_keep_rate": None},
        {"reduced": "ratings.csv", "block_rate": 0.1},
        {"growth": "long_tail", "cols": 2, "time_spread": 0.5, "item_table": "items.csv", **LOG},
    ],
    ids=str,
)
def test_the_config_of_a_recipe_gives_the_same_data(fields, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    support.write_sample_files()
    data = mf.expand(**{"source": "ratings.csv"} | fields)
    again = mf.expand(**json.loads(json.dumps(data.recipe["config"])))
    assert again.recipe == data.recipe
    assert again.table(0, again.num_users) == data.table(0, data.num_users)
