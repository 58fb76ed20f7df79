"""The columns and tables of a log, in builds and exports."""

import json

import numpy as np
import pyarrow.parquet as pq
import pytest
import tensorflow_datasets as tfds

from tests import support
from tests.batches.test_columns import numbers
from tests.output.test_exports import arrays
from tests.source.test_logs import CARRY, CUT, shop
from tests.support import command


@pytest.fixture(scope="module")
def data():
    return shop(**CUT)


def exported(data, folder, name, *flags):
    (folder / "recipe.json").write_text(json.dumps(data.recipe))
    assert command("export", folder, "--format", name, "--out", folder / "out", *flags) == 0
    check_tables(data, folder / "out")
    return folder / "out"


def check_tables(data, folder):
    assert command("verify", folder) == 0
    for role, count in (("item", data.num_items), ("user", data.num_users)):
        expected = getattr(data, f"{role}_features")(np.arange(count))
        assert pq.read_table(folder / f"{role}s.parquet").to_pydict() == expected.to_pydict()


def test_a_build_has_every_column(data, tmp_path):
    builder = tfds.builder("movielens_fractal", config=data.config)
    builder.download_and_prepare()
    check_tables(data, builder.data_path)
    table, by_tfds = data.table(0, data.num_users, "test"), {"user_id": tfds.decode.SkipDecoding()}
    readers = builder.as_dataset("test"), builder.as_dataset("test", decoders=by_tfds)
    for reader in (*readers, builder.as_data_source("test"), data.as_dataset("test")):
        records = support.records(reader)
        for name in CARRY:
            found = np.concatenate([x[name] for x in records])
            np.testing.assert_array_equal(found, numbers(data, name, table[name]))
    words = json.loads((builder.data_path / "vocabularies.json").read_text())
    assert words == {x: data.vocabulary(x) for x in ("kind", "device")}


def test_parquet_has_the_sources_own_values_in_as_many_parts_as_are_asked(data, tmp_path, capsys):
    out = exported(data, tmp_path, "parquet", "--parts", 4)
    for split in data.source.splits:
        assert len(list((out / split).iterdir())) == 4
        assert (
            pq.read_table(out / split).to_pydict()
            == data.table(0, data.num_users, split).to_pydict()
        )
    table = pq.read_table(out / "items.parquet")
    pq.write_table(table.set_column(3, table.field(3), table["tags"][::-1]), out / "items.parquet")
    assert command("verify", out) == 1
    assert "items.parquet differs" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["mlperf", "hstu", "sasrec"])
def test_a_fixed_format_says_what_it_leaves_out(data, tmp_path, capsys, name):
    out = exported(data, tmp_path, name)
    assert f"{name} has no room for kind, dwell, device, quantity, gift" in capsys.readouterr().out
    if name == "mlperf":
        known = support.dense(data) | support.dense(data, "validation")
        pairs = np.argwhere(known[arrays(out, "users", "3x2")])
        assert sorted(arrays(out, "train", "3x2").tolist()) == pairs.tolist()


def test_the_report_counts_a_pair_once(data, tmp_path):
    (tmp_path / "recipe.json").write_text(json.dumps(data.recipe))
    assert command("report", tmp_path, "--out", tmp_path / "r.html") == 0
    found, train = json.loads((tmp_path / "r.json").read_text())["expansion"], support.dense(data)
    assert found["row_sums"]["value"][0] == train.sum(axis=1).max()
    assert found["singular_values"]["value"][0] == pytest.approx(np.linalg.norm(train, 2), 0.01)


def test_mlperf_says_how_many_test_events_repeat_a_pair(data, tmp_path, capsys):
    exported(data, tmp_path, "mlperf")
    users, items = data.interactions(np.arange(data.num_interactions("test")), "test")
    share = (data.contains(users, items) | data.contains(users, items, "validation")).mean()
    assert f"{share:.0%} of the test events repeat" in capsys.readouterr().out
