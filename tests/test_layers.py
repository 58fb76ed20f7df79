"""Imports point one way, and the heavy ones wait until they are needed."""

import ast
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
    "profiling streams",
    "api report builds",
    "movielens_fractal_dataset_builder metrics ncf sequences",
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


def test_the_public_names():
    assert dir(mf) == [
        "Config",
        "Error",
        "Expansion",
        "expand",
        "kronecker",
        "metrics",
        "ncf",
        "sequences",
    ]
    assert all(getattr(mf, name) for name in dir(mf))
