"""Whatever is tested on a split sees nothing of a later one."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import tensorflow_datasets as tfds

import movielens_fractal as mf
from tests import support
from tests.conftest import grown
from tests.output.test_exports import arrays, read_lines
from tests.source.test_splits import CUT, SPLITS
from tests.support import command, joined


@pytest.fixture(
    scope="module",
    params=[
        (keep, rule)
        for keep in ("interactions", "balanced", "long_tail", "natural")
        for rule in ("last", "cut")
    ],
    ids="-".join,
)
def data(request, tiny_csv):
    keep, rule = request.param
    options = CUT if rule == "cut" else {"with_validation": True}
    return grown(tiny_csv, keep, with_timestamps=True, **options)


def test_no_copy_of_a_held_out_event_is_in_an_earlier_split(data):
    origins = [
        set(zip(*data.origins(*support.dense(data, x).nonzero()), strict=True)) for x in SPLITS
    ]
    assert all(origins)
    assert len(set.union(*origins)) == sum(map(len, origins))
    assert data.recipe["format_version"] == {"long_tail": 4, "natural": 5}.get(
        data.config.growth, 3
    )


@pytest.mark.parametrize("split", SPLITS[1:])
def test_ncf_evaluates_on_either_split(data, split):
    held = support.dense(data, split)
    taken = sum(support.dense(data, x) for x in SPLITS[: SPLITS.index(split) + 1])
    batches = mf.ncf.eval_batches(data, 16, 200, split=split)
    users, items, _, weights = (x := joined(pickle.loads(pickle.dumps(batches))))
    users, items = users[weights[:, 0] > 0], items[weights[:, 0] > 0]
    np.testing.assert_array_equal(users[:, 0], np.flatnonzero(held.any(axis=1)))
    assert held[users[:, -1], items[:, -1]].all()
    assert not taken[users[:, :-1], items[:, :-1]].any()
    assert split == "test" or support.dense(data, "test")[users, items].any()  # or they would tell
    modes = [{"local": True}] + [{"xla": False}] * (
        data.config.with_validation and split == "test" and data.config.growth == "fractal"
    )
    for mode in modes:
        np.testing.assert_equal(joined(mf.ncf.eval_dataset(data, 16, 200, split=split, **mode)), x)


@pytest.mark.parametrize("split", SPLITS[1:])
def test_a_sequence_is_tested_on_what_follows_all_that_is_known(data, split):
    *known, held = (support.events(data, x) for x in SPLITS[: SPLITS.index(split) + 1])
    features, targets, weights = mf.sequences.eval_batches(data, data.num_users, 7, split=split)[0]
    width = support.catalogue(data)
    for k in np.flatnonzero(features["mask"].any(axis=1)):
        user = features["user_id"][k]
        context = sorted((x for own in known for x in own[user]), key=lambda x: x[1])[-7:]
        real = (features[x][k][features["mask"][k]] for x in ("item_ids", "timestamps"))
        assert list(zip(*real, strict=True)) == [x[:2] for x in context]
        if data.config.test_from:
            allowed = [x for x in held[user] if x[1] == held[user][0][1]]
        else:
            allowed = [x for x in held[user] if x[0] // width == context[-1][0] // width]
        assert weights[k] == bool(allowed)
        assert not allowed or dict(x[:2] for x in allowed)[targets[k]] > context[-1][1]
    assert weights.sum() > 20


@pytest.mark.parametrize("split", SPLITS[1:])
@pytest.mark.parametrize("name", ["mlperf", "hstu", "sasrec"])
def test_an_export_ends_on_its_split_and_holds_nothing_later(data, tmp_path, capsys, name, split):
    (tmp_path / "recipe.json").write_text(json.dumps(data.recipe))
    out, flags = tmp_path / "out", ("--format", name, "--split", split)
    assert command("export", tmp_path, *flags, "--out", out) == command("verify", out) == 0
    known = sum(support.dense(data, x) for x in SPLITS[: SPLITS.index(split)]) > 0
    sizes = {"num_users": data.num_users, "num_items": data.num_items}
    if name == "mlperf":
        train, test, users = (arrays(out, kind) for kind in ("train", "test", "users"))
        assert set(map(tuple, train)) == set(zip(*known[users].nonzero(), strict=True))
        assert data.contains(users, test[:, 1], split).all()
        sizes = {"num_users": len(users), "num_items": train[:, 1].max() + 1}
    else:
        lines = {user: items for user, items, *_ in read_lines(out, name)}
        assert all(
            known[user, x[:-1]].all() and data.contains(user, x[-1], split)
            for user, x in lines.items()
        )
        batches = mf.sequences.eval_batches(
            data, data.num_users, seed=data.config.seed, split=split
        )
        features, targets, weights = batches[0]
        for k in np.flatnonzero(weights):
            expected = [*features["item_ids"][k][features["mask"][k]], targets[k]]
            assert lines[features["user_id"][k]].tolist() == expected
    assert json.loads((out / "manifest.json").read_text()).items() >= sizes.items()
    assert "num_users={num_users}, num_items={num_items}".format(**sizes) in capsys.readouterr().out


def test_a_build_and_parquet_have_all_three_splits(data, tmp_path):
    builder = tfds.builder("movielens_fractal", config=data.config, data_dir=tmp_path)
    builder.download_and_prepare()
    assert command("export", builder.data_dir, "--format=parquet", "--out", tmp_path / "out") == 0
    for split in SPLITS:
        assert support.records(builder.as_data_source(split)) == support.expected_records(
            data, split
        )
        assert len(pd.read_parquet(tmp_path / "out" / split)) == data.num_interactions(split)
    assert command("verify", builder.data_dir) == command("verify", tmp_path / "out") == 0


def test_a_split_that_is_not_there_says_how_to_get_it(tiny):
    for call in (tiny.num_interactions, lambda x: mf.ncf.eval_batches(tiny, 8, split=x)):
        with pytest.raises(mf.Error, match="with_validation=True"):
            call("validation")
    with pytest.raises(mf.Error, match="split must be one of 'validation', 'test'"):
        mf.ncf.eval_batches(tiny, 8, split="train")
