"""Imports point one way, and the heavy ones wait until they are needed."""

import ast
import os
import pathlib

import pytest

import movielens_fractal as mf
from tests import support

# A module may import from its own name and from the lines above its own.
LAYERS = [
    "errors",
    "config",
    "foundations",
    "reading",
    "source",
    "expansion",
    "epochs output kronecker",
    "batches",
    "streams",
    "api report builds",
    "movielens_fractal_dataset_builder ncf sequences",
    "cli",
    "__init__ __main__",
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
PACKAGE = pathlib.Path(mf.__file__).parent


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for top, *rest in imported(path):
            if top == "movielens_fractal" and rest and rest[0] != own:
                assert LEVELS[rest[0]] < LEVELS[own], f"{path} imports {rest[0]}"
            assert top != "pickle"
            assert top != "tensorflow" or own in ("streams", "api", "ncf", "sequences"), path


@pytest.mark.parametrize(
    ("script", "absent"),
    [
        ("import movielens_fractal.cli", "tensorflow tensorflow_datasets numba scipy pyarrow"),
        ("import movielens_fractal as mf; mf.expand('demo').users(0, 9)", "tensorflow"),
        (
            "import tensorflow_datasets, movielens_fractal",
            "tensorflow numba",
        ),
    ],
)
def test_heavy_imports_wait(script, absent):
    loaded = support.run("-c", f"{script}\nimport sys; print(*sys.modules)").stdout.split()
    assert "movielens_fractal" in loaded
    assert not set(absent.split()) & set(loaded)


def test_compiled_code_is_cached_outside_the_package(tmp_path):
    """There it would outlive an uninstall, as a namespace package that hides the next install."""
    script = "from movielens_fractal.foundations.randomness import hashes, _hash_all as f\n"
    script += "import numpy; hashes(1, numpy.arange(2)); print(len(f.stats.cache_hits))"
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "NUMBA_CACHE_DIR": ""}
    assert [support.run("-c", script, env=environment).stdout for _ in range(2)] == ["0\n", "1\n"]
    assert list(tmp_path.glob("movielens_fractal/*/*/*.nbi"))


def test_with_no_writable_folder_all_is_done_in_memory(tmp_path):
    (tmp_path / "file").touch()  # not even root can make a folder in a file
    folders = dict.fromkeys(("XDG_CACHE_HOME", "HOME", "TFDS_DATA_DIR"), str(tmp_path / "file/x"))
    script = "import movielens_fractal as mf; print(mf.expand('demo').users(0, 1).nnz)"
    before = set(PACKAGE.rglob("*.nb?"))
    result = support.run("-c", script, env=os.environ | folders | {"NUMBA_CACHE_DIR": ""})
    assert int(result.stdout) == mf.expand("demo").users(0, 1).nnz
    assert set(PACKAGE.rglob("*.nb?")) == before


def test_the_public_names():
    assert dir(mf) == ["Config", "Error", "Expansion", "expand", "kronecker", "ncf", "sequences"]
    assert all(getattr(mf, name) for name in dir(mf))
