"""Every export, of every kind of source."""

import json

import numpy as np
import pytest
import scipy.sparse

import movielens_fractal as mf
from tests import support
from tests.source.test_logs import CARRY, CUT, ITEMS, LOG, USERS
from tests.support import command

RATINGS = support.ratings()
GRID = {"mean_keep_rate": 0.7}
TIMED = {"growth": "long_tail", "with_timestamps": True}
REPEATS = TIMED | {"source": LOG, "repeats": True}
PUBLISHED = {"train": LOG[:1000], "validation": LOG[900:1200], "test": LOG[1200:]}
EXTREME = RATINGS.timestamp.mask(RATINGS.index == 3, -(2**63))
SOURCES = {
    "ratings": GRID | {"source": RATINGS, "with_timestamps": True},
    "no times": GRID | {"source": RATINGS.drop(columns="timestamp")},
    "a matrix": GRID | {"source": scipy.sparse.coo_array(np.tri(30, 40, 5))},
    "in order": TIMED | {"source": LOG[["customer", "sku"]], "ordered": True},
    "repeats": REPEATS,
    "repeats with no times": {"source": LOG, "growth": "long_tail", "repeats": True},
    "repeats on a grid": REPEATS | GRID | {"growth": "fractal", "keep": "balanced"},
    "validation": REPEATS | {"with_validation": True},
    "a cut, with tables": REPEATS
    | CUT
    | {"carry": CARRY, "item_table": ITEMS, "user_table": USERS},
    "natural, with tables": REPEATS
    | CUT
    | {"growth": "natural", "carry": CARRY, "item_table": ITEMS, "user_table": USERS},
    "natural, to times below zero": TIMED
    | {"growth": "natural", "source": LOG[["customer", "sku"]], "ordered": True},
    "published": TIMED | {"source": PUBLISHED},
    "published with repeats": REPEATS | {"source": PUBLISHED},
    "nothing held out": REPEATS | {"test_from": "never"},
    "an extreme time": TIMED | {"source": RATINGS.assign(timestamp=EXTREME), "time_spread": 0},
}


@pytest.mark.parametrize("kind", SOURCES)
@pytest.mark.parametrize("name", ["mlperf", "hstu", "sasrec", "dlrm_v4", "parquet"])
def test_it_verifies_or_names_what_it_needs(tmp_path, capsys, name, kind):
    data, out = mf.expand("3x2", **SOURCES[kind]), tmp_path / "out"
    (tmp_path / "recipe.json").write_text(json.dumps(data.recipe))
    status = command("export", tmp_path, "--format", name, "--out", out)
    if name == "dlrm_v4" and not data.config.with_timestamps:
        assert (status, "with_timestamps=True" in capsys.readouterr().err) == (2, True)
    elif name in ("mlperf", "hstu", "sasrec") and kind == "nothing held out":
        assert (status, "test_from='never'" in capsys.readouterr().err) == (2, True)
    else:
        assert (status, command("verify", out)) == (0, 0)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: x.sum(),
        lambda x: x.sum(axis=0),
        lambda x: x.mean(),
        lambda x: x.max(axis=1).toarray(),
        lambda x: x.argmax(),
        lambda x: x.count_nonzero(),
        lambda x: (x > 0).toarray(),
        lambda x: x.astype(int).toarray(),
        lambda x: x.power(2).toarray(),
        lambda x: x.minimum(1).toarray(),
        lambda x: (x.T @ x).toarray(),
        lambda x: scipy.sparse.csr_matrix(x).sum(),
    ],
)
@pytest.mark.parametrize("kind", ["ratings", "repeats"])
def test_scipy_works_on_the_source_and_leaves_it_whole(kind, call):
    source = mf.expand("3x2", **SOURCES[kind]).source
    expected = call(scipy.sparse.csr_array(source.train.toarray()))
    for matrix in (source.train, source.splits["train"]):
        np.testing.assert_allclose(call(matrix), expected, 1e-6)
    assert source.train.nnz == len(source.timestamps["train"])
