"""The report's figures against dense arithmetic, and what each shuffle keeps of real data."""

import json
import re
import shutil

import numpy as np
import pytest
import scipy.sparse.linalg

import movielens_fractal as mf
from movielens_fractal.expansion.listing import chunking
from movielens_fractal.report import facts, measures, next_item, spectrum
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
    assert str(tmp_path) not in page + json.dumps(found)
    assert "With each history shuffled" in page
    assert page.count("data:image/") >= 3
    assert not re.search(r'(src|href)="(?!#|data:)', page)
    assert support.command(*words) == 2  # it would overwrite


@pytest.mark.slow
def test_similar_keeps_the_statistics_of_real_data(archive):
    plans = {x: mf.expand("8x16", source=archive, shuffle=x)._plan for x in ("similar", "none")}
    source = facts.measured(plans["none"].unexpanded(), "source")[0]
    similar, none = (
        facts.measured(plan, x)[0] | measures.kronecker_energy(plan.splits["train"])
        for x, plan in plans.items()
    )
    for figure, tolerance in (("gini_users", 0.05), ("gini_items", 0.05), ("s2_over_s1", 0.07)):
        assert similar[figure] == pytest.approx(source[figure], abs=tolerance)
    assert similar["kronecker_energy"] <= none["kronecker_energy"] / 2
    gains = [x["hit_rate_svd"] - x["hit_rate_popular"] for x in (similar, none)]
    assert gains[0] >= gains[1] / 2 > 0


def test_steps_on_samples_find_the_singular_values(monkeypatch):
    data = mf.expand("demo", rows=64)
    monkeypatch.setattr(chunking, "_CHUNK", 1 << 13)
    monkeypatch.setattr(spectrum, "_LEAST_SAMPLE", 1 << 17)
    train = data._plan.splits["train"]
    assert max(spectrum.strides(train)) > 16
    found, matrix = spectrum.measure(train, int), data.users(0, data.num_users)
    exact = scipy.sparse.linalg.svds(matrix, 16, return_singular_vectors=False)[::-1]
    np.testing.assert_allclose(found.values[:8], exact[:8], 0.01)
    np.testing.assert_allclose(found.values[:16], exact, 0.05)  # samples a hundredth of the usual
    np.testing.assert_array_equal(found.column_sums, matrix.sum(axis=0))


def plain_hit_rate(data):
    train = [x["item_ids"] for x in support.expected_records(data)]
    follows = np.zeros((data.num_items, data.num_items))
    for items in train:
        for gap in (1, 2, 3):
            for pair in zip(items, items[gap:], strict=False):
                follows[pair] += 1
    features, targets, weights = mf.sequences.eval_batches(data, data.num_users, 1)[0]
    hits, popularity = [], data.item_counts() / (1 + data.num_interactions())
    for user, target in zip(features["user_id"][weights > 0], targets[weights > 0], strict=True):
        scores = follows[train[user][-1]] + popularity
        scores[train[user]] = -1
        hits.append((scores >= scores[target]).sum() <= 10)
    return np.mean(hits)


def test_next_item_agrees_with_a_plain_model(timed):
    found = next_item.measure(timed._plan)
    assert found["expansion"] == pytest.approx(plain_hit_rate(timed))
    assert next_item.measure(mf.expand("1x1", source=support.ratings().iloc[:, :2])._plan) is None


@pytest.mark.parametrize("source", ["archive", "movietweetings"])
def test_whole_histories_keep_the_order_of_real_data(request, source):
    data = mf.expand("8x16", source=request.getfixturevalue(source), keep="histories")
    found = next_item.measure(data._plan)
    assert found["expansion"] >= 0.7 * found["source"] > 0
    assert found["shuffled"] <= (0.3 if source == "archive" else 0.8) * found["expansion"]


def test_recall_among_all_items_agrees_with_a_sort(tiny_csv):
    data = mf.expand("3x8", source=tiny_csv, mean_keep_rate=0.3, with_validation=True)
    found, spectrum = facts.measured(data._plan, "expansion")
    seen, test = (
        support.dense(data) | support.dense(data, "validation"),
        support.dense(data, "test"),
    )
    assert (found["recall_k"], found["validation_interactions"]) == (
        24,
        data.num_interactions("validation"),
    )
    models = {
        "recall_popular": np.broadcast_to(data.item_counts(), seen.shape),
        "recall_svd": seen @ spectrum.vectors @ spectrum.vectors.T,
    }
    for name, scores in models.items():
        scores = np.where(seen, -np.inf, scores)
        ranks = (scores[:, None, :] >= scores[:, :, None]).sum(axis=2)
        recalls = ((ranks <= 24) & test).sum(axis=1)[test.any(1)] / test.sum(axis=1)[test.any(1)]
        assert found[name] == pytest.approx(recalls.mean(), abs=0.005)
