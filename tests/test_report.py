"""The report's figures against dense arithmetic, and what each shuffle keeps of real data."""

import json
import re
import shutil

import numpy as np
import pytest

import movielens_fractal as mf
from movielens_fractal.report import facts, measures
from tests import support


def gini(counts):
    return np.abs(np.subtract.outer(counts, counts)).mean() / (2 * counts.mean())


def test_report(tiny, tiny_csv, tmp_path):
    source = shutil.copy(tiny_csv, tmp_path / "<b>&.csv")
    words = ("report", "3x4", "--source", source, *support.TINY_FLAGS, "--out", tmp_path / "r.html")
    assert support.command(*words) == 0
    found, page = (
        json.loads((tmp_path / "r.json").read_text()),
        (tmp_path / "r.html").read_text("utf-8"),
    )

    train, original = support.dense(tiny).astype(float), tiny.source.train.toarray()
    matrices = {
        "expansion": train,
        "source": original,
        "predicted": np.kron(tiny.keep_rates, original),
    }
    for name, matrix in matrices.items():
        curves = {"row_sums": matrix.sum(1), "column_sums": matrix.sum(0)}
        curves["singular_values"] = np.linalg.svd(matrix, compute_uv=False)
        for curve, numbers in curves.items():
            drawn = found[name][curve]
            expected = np.sort(numbers)[::-1][np.array(drawn["rank"]) - 1]
            np.testing.assert_allclose(drawn["value"], expected, 0.02 if "sing" in curve else 1e-9)
    expansion = found["expansion"]
    assert expansion["gini_users"] == pytest.approx(gini(train.sum(1)))
    assert expansion["gini_items"] == pytest.approx(gini(train.sum(0)))
    flattened = train.reshape(3, len(original), 4, -1).transpose(0, 2, 1, 3).reshape(12, -1)
    assert expansion["kronecker_energy"] == pytest.approx(
        np.linalg.norm(flattened, 2) ** 2 / train.sum()
    )

    assert "&lt;b&gt;&amp;.csv" in page
    assert "<b>&" not in page
    assert page.count("data:image/") >= 3
    assert not re.search(r'(src|href)="(?!#|data:)', page)
    assert support.command(*words) == 2  # it would overwrite


def test_similar_keeps_the_statistics_of_real_data(archive):
    plans = {x: mf.expand("16x32", source=archive, shuffle=x)._plan for x in ("similar", "none")}
    source = facts.measured(facts._unexpanded(plans["none"]), "source")
    similar, none = (
        facts.measured(plan, x) | measures.kronecker_energy(plan.splits["train"])
        for x, plan in plans.items()
    )
    for figure, tolerance in (("gini_users", 0.05), ("gini_items", 0.05), ("s2_over_s1", 0.07)):
        assert similar[figure] == pytest.approx(source[figure], abs=tolerance)
    assert similar["kronecker_energy"] <= none["kronecker_energy"] / 2
    gains = [x["hit_rate_svd"] - x["hit_rate_popular"] for x in (similar, none)]
    assert gains[0] >= gains[1] / 2 > 0
