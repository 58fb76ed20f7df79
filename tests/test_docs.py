"""Runs the examples, and the code in the README and the docs, with `demo` for the large configs."""

import functools
import os
import pathlib
import re
import shlex

import numpy as np
import pytest
import tensorflow as tf

from tests import support

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


SMALL = {
    r"\b(16x32|4x16)(_synthetic|_small|(_sequences|_realistic))?\b": r"demo\3",
    r"\b100x10(?=_listens)": "demo",
    r"\b64x\b": "demo_natural",
    r"\b(ml-latest-small|synthetic-20m)\b": "synthetic-small",
    r"\b50M\b": "50k",
    r"\b5M\b": "5k",
}


def blocks(page, language):
    """Those marked "py" need a process of their own."""
    found = re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    return functools.reduce(lambda code, x: re.sub(x, SMALL[x], code), SMALL, "\n".join(found))


def run(code, folder):
    """Runs code, and returns its names."""
    script, names = folder / "page.py", {}  # AutoGraph reads a function's source from its file
    script.write_text(code, "utf-8")
    exec(compile(code, script, "exec"), names)
    return names


def commands(page):
    lines = blocks(page, "sh").replace("\\\n", "").replace(".venv/bin/", "").splitlines()
    return [shlex.split(x, comments=True)[1:] for x in lines if x.startswith("movielens-fractal ")]


@pytest.mark.parametrize(
    "page", [x for x in PAGES if blocks(x, "python") or commands(x)], ids=lambda page: page.name
)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    support.use_data_dir(monkeypatch, tmp_path / "data")
    support.write_sample_files(customers=120 if page.name == "outlines.md" else 30)
    for words in commands(page):
        assert support.command(*words) == 0, words
    run(blocks(page, "python"), tmp_path)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "benchmarks/README.md"], ids=lambda x: x.name)
def test_links_lead_somewhere(page):
    for file, section in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        target = page.parent / (file or page.name)
        assert target.exists(), file
        if section:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert section in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in titles]


@pytest.mark.slow
def test_the_first_command_prints_results_and_progress_alone(tmp_path):
    environment = {name: x for name, x in os.environ.items() if not name.startswith("TF_")}
    environment["TFDS_DATA_DIR"] = str(tmp_path)
    result = support.run(ROOT / "examples/load_tfds.py", env=environment)
    assert result.stdout.startswith("4,000 users and 12,000 items")
    progress = ("Writing", "Generating", "Splitting", "Computing")
    assert [x for x in result.stderr.splitlines() if x and not x.startswith(progress)] == []


def test_the_keras_snippet_learns_nothing_from_a_weight_of_0(tmp_path):
    names = run(blocks(ROOT / "docs/ncf.md", "python"), tmp_path)
    model, (ids, label, weight) = names["model"], next(iter(names["train"]))
    model.compile("sgd", model.loss)  # Adam's momentum would move the weights by itself

    def after(weight):
        batch = tf.data.Dataset.from_tensors((ids, label, weight))
        model.fit(batch.map(names["as_columns"]), verbose=0, shuffle=False)
        return model.get_weights()[0]

    before = model.get_weights()[0]
    np.testing.assert_array_equal(after(0 * weight), before)
    changed = (after(weight * (ids["user_id"].numpy() % 2)) != before).any(axis=1)
    assert changed[1::2].any()
    assert not changed[0::2].any()


def test_the_k_core_and_the_sample_are_what_they_are_called(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ratings = support.ratings(users=60, items=60, density=0.13)
    ratings.to_csv("ratings.csv", index=False)
    names = run(blocks(ROOT / "docs/own-data.md", "python"), tmp_path)
    log, sampled = names["log"], names["sample"].source
    assert 0 < len(log) < len(ratings)
    assert min(log[role].value_counts().min() for role in ("userId", "movieId")) == 5
    assert sampled.train.nnz + sampled.test.nnz == log.userId.isin(sampled.user_ids).sum()


def test_the_error_bar_of_16_copies_is_about_that_of_their_source(tmp_path):
    names = run(blocks(ROOT / "docs/baselines.md", "python"), tmp_path)
    over_all_users = np.std(names["hits"]) / np.sqrt(len(names["hits"]))
    assert 3 < names["standard_error"] / over_all_users < 4.1  # copies that were equal give 4


@pytest.mark.slow
def test_keras_on_jax_needs_no_tensorflow():
    support.needs("jax")
    start = "import sys; sys.modules['tensorflow'] = None; import movielens_fractal as mf"
    model = re.search(
        r"import keras\n.*?compile.*?\n", blocks(ROOT / "docs/ncf.md", "python"), re.S
    )
    code = [start, "data = mf.expand('demo')", model[0], blocks(ROOT / "docs/tpu.md", "py")]
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "KERAS_BACKEND": "jax"}
    printed = support.run("-c", "\n".join(code), env=environment).stdout
    assert float(re.findall(r"loss: ([\d.]+)", printed)[-1]) < 0.68


@pytest.mark.slow
def test_the_pytorch_snippets_and_the_shops_ranker_run(tmp_path, monkeypatch):
    support.needs("torch", "torchrec")
    code = [blocks(page, "py") for page in PAGES if page.name != "tpu.md"]
    assert "torchrec.KeyedJaggedTensor" in "".join(code)
    support.run("-c", "\n".join(code))
    monkeypatch.chdir(tmp_path)
    support.write_sample_files()
    script, *flags = shlex.split(blocks(ROOT / "docs/logs.md", "sh").split("\npython ")[1])
    printed = support.run(ROOT / script, *filter(str.strip, flags)).stdout
    assert printed.count("test AUC 0.") == 8
