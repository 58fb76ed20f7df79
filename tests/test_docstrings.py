"""Each public function has an example in its docstring, which runs."""

import doctest
import inspect

import numpy as np
import pytest
import scipy.sparse

import movielens_fractal as mf
from movielens_fractal.batches.batches import Batches
from tests import support

MODULES = mf.ncf, mf.sequences, mf.metrics, mf.kronecker
PUBLIC = [mf.expand, *(getattr(module, name) for module in MODULES for name in module.__all__)]
PUBLIC += [
    method
    for kind in (mf.Expansion, Batches)
    for name, method in inspect.getmembers(kind, inspect.isfunction)
    if not name.startswith("_")
]


@pytest.mark.parametrize("function", PUBLIC, ids=lambda x: f"{x.__module__}.{x.__name__}")
def test_the_example_runs(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    support.write_sample_files()
    names = {"mf": mf, "np": np, "scipy": scipy, "data": mf.expand("demo_sequences")}
    example = doctest.DocTestParser().get_doctest(function.__doc__, names, "", None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed
