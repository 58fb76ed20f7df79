"""The cache of machine code."""

import os
import pathlib
import resource
import shutil

import pytest

import movielens_fractal as mf
from movielens_fractal.foundations import kernel_cache
from tests import reference, support

PACKAGE = pathlib.Path(mf.__file__).parent


HASHES = """
import numpy
from movielens_fractal.foundations.randomness import hashes, _hash_all
print(hashes(1, numpy.arange(2)).sum(), len(_hash_all.stats.cache_hits))
"""


@pytest.mark.slow
def test_the_kernel_cache_is_outside_the_package_and_survives_damage(tmp_path):
    def loaded(**options):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "NUMBA_CACHE_DIR": ""}
        words = "-B", "-c", HASHES  # under a size limit, Python would store byte code cut short
        total, hits = map(int, support.run(*words, env=environment, **options).stdout.split())
        assert total == sum(reference.absorb(reference.absorb(1, 0), x) for x in range(2))
        return hits

    assert not loaded(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)))
    assert not list(tmp_path.glob("movielens_fractal/*/*"))
    assert not loaded()
    (path,) = tmp_path.glob("movielens_fractal/*/*")
    content = path.read_bytes()
    for damaged in (b"", content[:500] + bytes(1000) + content[1500:]):
        path.write_bytes(damaged)
        assert not loaded()
    assert loaded()


@pytest.mark.slow
def test_with_no_writable_folder_all_is_done_in_memory(tmp_path):
    (tmp_path / "file").touch()  # not even root can make a folder in a file
    folders = dict.fromkeys(("XDG_CACHE_HOME", "HOME", "TFDS_DATA_DIR"), str(tmp_path / "file/x"))
    script = "import movielens_fractal as mf; print(mf.expand('demo').users(0, 1).nnz)"
    before = set(PACKAGE.rglob("*.nb?"))
    result = support.run("-c", script, env=os.environ | folders | {"NUMBA_CACHE_DIR": ""})
    assert int(result.stdout) == mf.expand("demo").users(0, 1).nnz
    assert set(PACKAGE.rglob("*.nb?")) == before


def test_a_constant_in_a_file_with_no_kernel_is_part_of_the_key(tmp_path, monkeypatch):
    copy = shutil.copytree(PACKAGE, tmp_path / "copy", ignore=shutil.ignore_patterns("*.pyc"))
    monkeypatch.setattr(kernel_cache, "__file__", str(copy / "foundations/kernel_cache.py"))
    before = kernel_cache._folder.__wrapped__()
    assert before == kernel_cache._folder()
    (copy / "epochs/ncf.py").write_text("ATTEMPTS = 1")
    assert kernel_cache._folder.__wrapped__() != before
