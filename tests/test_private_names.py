"""Each private name of another library that the package leans on, as in docs/architecture.md."""

import ast
import io
import pathlib
import pkgutil
import re
import zipfile

import llvmlite.binding
import numba
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_datasets as tfds

import movielens_fractal as mf
from movielens_fractal.foundations import compiler, intrinsics, kernel_cache, tfds_internals
from movielens_fractal.streams.graph import slow_kernels

PACKAGE = pathlib.Path(mf.__file__).parent
PAGE = pathlib.Path(__file__).parents[1] / "docs/architecture.md"


def test_the_page_lists_every_private_name_that_is_not_ours():
    ours, used = {"_asdict", "_replace", "_fields", "_delta_log"}, set()  # those are public
    for path in PACKAGE.rglob("*.py"):
        nodes = [*ast.walk(ast.parse(path.read_text("utf-8")))]
        pieces = {x for node in nodes if isinstance(node, ast.JoinedStr) for x in node.values}
        for node in set(nodes) - pieces:  # the end of f"{split}_size" is no name
            if isinstance(node, ast.FunctionDef) and path.name != "tfds_internals.py":
                ours.add(node.name)
            elif isinstance(node, ast.Attribute):
                (ours if ast.unparse(node.value) == "self" else used).add(node.attr)
            elif isinstance(node, ast.Constant) and isinstance(node.value, str):
                used.add(node.value)
    private = {name for name in used - ours if re.fullmatch(r"_[a-z]\w+[a-z]", name)}
    private |= {name.rpartition(".")[2] for name in tfds_internals.NAMES}
    assert "_compressor" in private
    assert private - set(re.findall(r"\w+", PAGE.read_text("utf-8"))) == set()


@pytest.mark.parametrize("name", tfds_internals.NAMES)
def test_the_private_names_of_tfds_are_where_they_were(name):
    try:
        pkgutil.resolve_name(f"tensorflow_datasets.{name}")
    except (AttributeError, ImportError):
        pytest.fail(f"TFDS {tfds.__version__} has moved {name}; see foundations/tfds_internals.py")


def test_tfds_takes_features_that_are_set_later():
    info = tfds.builder("movielens_fractal/demo").info
    tfds_internals.set_features(info, tfds.features.FeaturesDict({"other": np.int64}))
    assert list(info.features) == ["other"], "TFDS has moved DatasetInfo._features"


def test_zipfile_writes_through_its_compressor():
    archive = zipfile.ZipFile(io.BytesIO(), "w", zipfile.ZIP_DEFLATED)
    with archive, archive.open("x", "w") as file:
        assert hasattr(vars(file).get("_compressor"), "compress"), "see output/containers.py"


def test_tensorflow_takes_the_attribute_that_forbids_forwarding():
    with tf.Graph().as_default(), slow_kernels.out_of_place():
        op = tf.bitwise.right_shift(tf.constant([4]), 1).op
    assert op.get_attr("_forward_input") == [-2, 0], "see streams/graph/slow_kernels.py"


def compiled(function, *arguments):
    """Returns the code that LLVM made of a function with our options, once it has run."""
    dispatcher = numba.njit(**compiler._OPTIONS)(function)
    dispatcher(*arguments)
    return dispatcher.inspect_llvm(dispatcher.signatures[0])


def test_numba_takes_our_options():
    assert "@cfunc." not in compiled(lambda x: x + 1, 1), "Numba ignores no_cfunc_wrapper"
    with pytest.raises(Exception, match="NRT"):  # or Numba ignores _nrt
        compiled(lambda x: np.zeros(x), 1)


def test_numba_stores_and_loads_through_our_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_folder", lambda: tmp_path)
    first, second = (compiler.kernel(lambda x: x + 1) for _ in range(2))
    assert (first(1), second(1)) == (2, 2)
    assert second.stats.cache_hits, "Numba has moved what foundations/kernel_cache.py uses"


def test_numba_gives_an_intrinsic_the_memory_of_an_array():
    def put(out, table):
        intrinsics.put_eight(out, 1, table, 1, 10)

    compiled(put, out := np.zeros(9, np.int32), np.arange(16, dtype=np.int32).reshape(2, 8))
    assert out.tolist() == [0, *range(18, 26)], "Numba has changed context.make_array"


def test_the_hint_to_interleave_reaches_the_loop():
    def double(x):
        for t in range(len(x)):
            x[t] *= 2
            intrinsics.interleave()

    modules, dispatcher = [], numba.njit(**compiler._OPTIONS)(double)
    with pytest.MonkeyPatch.context() as patch:
        parse = llvmlite.binding.parse_assembly
        patch.setattr(llvmlite.binding, "parse_assembly", lambda x: modules.append(x) or parse(x))
        dispatcher(values := np.arange(100, dtype=np.int32))
    assert values.sum() == 9900
    (module,) = (x for x in modules if "llvm.loop.interleave.count" in x)
    loop = re.search(r"br label .*, !llvm\.loop (!\d+)", module)
    assert loop, "Numba no longer ends a loop with builder.branch; see foundations/intrinsics.py"
    assert re.search(rf"{loop[1]} = !{{ {loop[1]},", module), "llvmlite has changed MDValue"
