"""The TFDS builder, through TFDS's own functions and command."""

import json
import os
import pathlib
import pickle

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_datasets as tfds

import movielens_fractal as mf
from tests import support
from tests.support import SPLITS, expected_records, records

TFDS_COMMAND = ("-m", "tensorflow_datasets.scripts.cli.main", "build")


def built(data, folder, file_format=None, **settings):
    builder = tfds.builder("movielens_fractal", config=data.config, data_dir=folder)
    settings = tfds.download.DownloadConfig(**settings)
    builder.download_and_prepare(download_config=settings, file_format=file_format)
    return builder


@pytest.fixture(scope="module")
def builder(tiny, tmp_path_factory):
    return built(tiny, tmp_path_factory.mktemp("built"), num_shards=7)


@pytest.mark.parametrize("split", SPLITS)
def test_records_are_those_of_the_stream(tiny, builder, split):
    dataset = builder.as_dataset(split)
    assert records(dataset) == expected_records(tiny, split)
    assert dataset.cardinality() == tiny.num_users
    assert dataset.element_spec == tiny.as_dataset(split).element_spec


def test_reading_options_that_go_through_tfds_own_parser(tiny, builder):
    expected = expected_records(tiny)
    with_ids = builder.as_dataset("train", read_config=tfds.ReadConfig(add_tfds_id=True))
    assert [{name: x[name] for name in expected[0]} for x in records(with_ids)] == expected
    only_users = tfds.decode.PartialDecoding({"user_id"})
    mixed = records(builder.as_dataset("train", decoders=only_users, shuffle_files=True))
    assert sorted(record["user_id"] for record in mixed) == list(range(tiny.num_users))


def test_batches_and_hosts(tiny, builder):
    batch = next(iter(builder.as_dataset("train", batch_size=5)))
    assert batch["item_ids"].shape == [5, max(map(len, support.lists(tiny)[:5]))]
    hosts = [tfds.ReadConfig(input_context=tf.distribute.InputContext(2, k, 2)) for k in range(2)]
    found = [x for host in hosts for x in records(builder.as_dataset("train", read_config=host))]
    assert sorted(found, key=lambda record: record["user_id"]) == expected_records(tiny)


def test_every_host_of_a_pod_gets_shards_of_a_large_build(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr("movielens_fractal.builds.write._USERS_FOR_A_POD", tiny.num_users)
    builder = built(tiny, tmp_path)
    assert [split.num_shards for split in builder.info.splits.values()] == [32, 32]
    last = tfds.ReadConfig(input_context=tf.distribute.InputContext(32, 31, 32))
    assert (
        records(builder.as_dataset("test", read_config=last))[-1]
        == (expected_records(tiny, "test")[-1])
    )


def test_one_line_load(tmp_path):
    test = tfds.load("movielens_fractal/demo", split="test", data_dir=tmp_path)
    assert records(test) == expected_records(mf.expand("demo"), "test")


@pytest.mark.parametrize("shards", [1, 12])
def test_shard_count_changes_no_byte(tiny, builder, tmp_path, shards):
    def content(builder):
        return [path.read_bytes() for path in sorted(builder.data_path.glob("*-train.*"))]

    other = content(built(tiny, tmp_path, num_shards=shards))
    assert len(other) == shards
    assert b"".join(other) == b"".join(content(builder))


def test_info(tiny, builder):
    info = tfds.builder_from_directory(builder.data_dir).info
    assert dict(info.metadata) == {
        "num_users": tiny.num_users,
        "num_items": tiny.num_items,
        "num_interactions": {split: tiny.num_interactions(split) for split in SPLITS},
        "recipe": tiny.recipe,
    }
    assert "Belletti" in info.citation
    assert "Harper" in info.citation
    assert "Kronecker" in info.description
    assert "GroupLens" in tfds.builder("movielens_fractal").info.redistribution_info.license


def test_slices_and_shuffled_files(tiny, builder):
    expected = expected_records(tiny)
    assert records(builder.as_dataset("train[10:50]")) == expected[10:50]
    parts = [records(builder.as_dataset(part)) for part in tfds.even_splits("train", 4)]
    assert [record for part in parts for record in part] == expected
    seeded = tfds.ReadConfig(shuffle_seed=1)
    mixed = records(builder.as_dataset("train", shuffle_files=True, read_config=seeded))
    assert mixed != expected
    assert sorted(mixed, key=lambda record: record["user_id"]) == expected
    assert records(builder.as_dataset("train", read_config=seeded)) == expected


@pytest.mark.parametrize("file_format", ["tfrecord", "array_record", "parquet"])
def test_any_build_is_a_data_source_and_a_data_set(tiny, tmp_path, file_format):
    builder, expected = built(tiny, tmp_path, file_format, num_shards=3), expected_records(tiny)
    source = builder.as_data_source("train")
    assert records(source[k] for k in range(len(source))) == expected
    assert support.command("verify", builder.data_dir) == 0
    stored = tfds.builder_from_directory(builder.data_dir)
    for opened in (builder, stored):
        assert records(opened.as_data_source("train[10:50]")) == expected[10:50]
        assert records(opened.as_dataset("train[10:50]")) == expected[10:50]
    parts = builder.as_data_source(tfds.even_splits("train", 4))
    assert [x for part in parts for x in records(pickle.loads(pickle.dumps(part)))] == expected
    assert records(builder.as_data_source()["test"]) == expected_records(tiny, "test")


@pytest.mark.parametrize("calls", [("load", "data_source"), ("data_source", "load")], ids=str)
def test_load_and_data_source_share_a_build(tmp_path, monkeypatch, calls):
    support.use_data_dir(monkeypatch, tmp_path)
    for options in ({}, {"seed": 1}):
        expected = expected_records(mf.expand("demo", **options), "test")[-9:]
        for call in calls:
            found = getattr(tfds, call)(
                "movielens_fractal/demo", split="test[-9:]", builder_kwargs=options or None
            )
            assert records(found) == expected
    assert len(list(tmp_path.glob("movielens_fractal/*/1.0.0"))) == 2


@pytest.mark.parametrize(
    "damage", [lambda x: x[:-5] + b"?" + x[-4:], lambda x: x[:-1], lambda x: b""]
)
def test_a_data_source_refuses_a_damaged_record(tiny, tmp_path, damage):
    builder = built(tiny, tmp_path, num_shards=1)
    (path,) = builder.data_path.glob("*-train.*")
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(mf.Error, match="is damaged"):
        builder.as_data_source("train")[-1]


def test_a_build_in_another_format_is_not_passed_off(builder):
    with pytest.raises(mf.Error, match="holds a tfrecord build"):
        builder.download_and_prepare(file_format="array_record")


def test_data_source_in_one_line(tmp_path):
    options = {"data_dir": tmp_path, "builder_kwargs": {"file_format": "array_record"}}
    source = tfds.data_source("movielens_fractal/demo", split="test", **options)
    assert records([source[3999]]) == expected_records(mf.expand("demo"), "test")[-1:]


def test_any_shape_is_a_config(tiny_csv, tmp_path):
    assert tfds.builder("movielens_fractal/5x9", data_dir=tmp_path).data_dir.endswith("5x9/1.0.0")
    options = {"source": str(tiny_csv), "seed": 3}
    train = tfds.load(
        "movielens_fractal/5x9", split="train", data_dir=tmp_path, builder_kwargs=options
    )
    assert records(train) == expected_records(mf.expand("5x9", **options))
    with pytest.raises(mf.Error, match="Did you mean 'demo'"):
        tfds.builder("movielens_fractal", config="dem", data_dir=tmp_path)


def test_different_configs_and_sources_never_share_a_folder(tmp_path):
    def folder(**changes):
        return tfds.builder(
            "movielens_fractal/2x2", data_dir=tmp_path, **{"source": path, **changes}
        ).data_dir

    path = tmp_path / "ratings.csv"
    support.ratings().to_csv(path)
    changes = [{}, {"seed": 1}, {"shuffle": "none"}, {"min_rating": 1}, {"with_ratings": True}]
    changes += [{"reduced": [[1, x], [1, 1]]} for x in (2, 3)]
    changes += [{"source": support.ratings(seed=seed)} for seed in (1, 2)]
    folders = [folder(**change) for change in changes]
    assert folder() == folders[0]
    support.ratings(seed=1).to_csv(path)
    assert len({*folders, folder()}) == len(changes) + 1


def test_a_custom_folder_keeps_its_name(tmp_path):
    """Builds are found by this name, so it is part of the format."""
    assert (
        tfds.builder("movielens_fractal/demo", seed=1, data_dir=tmp_path).builder_config.name
        == "4x8_5471cc084385fc36"
    )


def test_a_users_own_reduced_matrix_and_table(tmp_path):
    data = mf.expand(source=support.ratings(), reduced=[[1, 0], [2, 3]])
    builder = built(data, tmp_path)
    assert records(builder.as_dataset("train")) == expected_records(data)
    assert support.lists(mf.expand(builder)) == support.lists(data)


def test_the_ncf_stream_from_a_builder_or_its_info(tiny, builder):
    stored = tfds.builder_from_directory(builder.data_dir)
    for origin in (builder, builder.info, stored, stored.info, builder.data_dir):
        assert mf.expand(origin).recipe == tiny.recipe
    batches = [
        tf.nest.flatten(next(iter(mf.ncf.train_dataset(x, 64)))) for x in (tiny, stored.info)
    ]
    np.testing.assert_array_equal(*batches)
    assert mf.expand(tfds.builder("movielens_fractal/demo").info).num_users == 4000


@pytest.mark.slow
def test_loads_without_the_package(tiny, builder):
    script = f"""
import json, sys
sys.modules["movielens_fractal"] = None
import tensorflow_datasets as tfds
name = "movielens_fractal/{builder.builder_config.name}"
train, info = tfds.load(name, split="train", data_dir=sys.argv[1], with_info=True)
print(json.dumps([info.metadata["num_items"], [x["item_ids"].numpy().tolist() for x in train]]))
"""
    printed = support.run("-c", script, builder.data_dir_root).stdout
    assert json.loads(printed) == [tiny.num_items, support.lists(tiny)]


@pytest.mark.slow
def test_tfds_build_by_name_and_by_folder(archive, tmp_path):
    common = ("--data_dir", tmp_path, "--manual_dir", archive.parent)
    folder = tmp_path / "movielens_fractal" / "4x16_small" / "1.0.0"
    by_name = ("movielens_fractal/4x16_small", "--imports=movielens_fractal")
    flags = ("--file_format=array_record", "--num_shards=3", "--max_examples_per_split=10")
    support.run(*TFDS_COMMAND, *by_name, *common, *flags, cwd=tmp_path)
    info = tfds.builder_from_directory(folder).info
    assert (info.file_format.value, info.splits["test"].shard_lengths) == (
        "array_record",
        [3, 3, 4],
    )

    package = pathlib.Path(mf.__file__).parent
    support.run(*TFDS_COMMAND, package, "--config=4x16_small", "--overwrite", *common, cwd=tmp_path)
    assert not list(folder.glob("*array_record*"))
    train = tfds.builder_from_directory(folder).as_dataset("train")
    assert records(train) == expected_records(mf.expand("4x16_small", data_dir=tmp_path))


@pytest.mark.slow
def test_tfds_build_on_beam_survives_a_dead_worker(tmp_path):
    """Each Python process loads the spy, which notes who writes, and kills one worker once."""
    (tmp_path / "sitecustomize.py").write_text("""
import os, signal, sys, wrapt

@wrapt.when_imported("movielens_fractal.output.staging")
def spy(staging):
    write_part = staging.write_part

    def watched(folder, part):
        assert "apache_beam.runners.worker.sdk_worker_main" in sys.orig_argv
        if len(list(folder.glob("*.receipt"))) >= 5 and not os.path.exists("killed"):
            os.mkdir("killed")
            os.kill(os.getpid(), signal.SIGKILL)
        write_part(folder, part)
        with open("written", "a") as log:
            print(part.name, file=log)

    staging.write_part = watched
""")
    runner = "runner=FnApiRunner,direct_running_mode=multi_processing,direct_num_workers=2"
    words = [*TFDS_COMMAND, "movielens_fractal/demo", "--imports=movielens_fractal"]
    words += ["--data_dir=beam", "--num_shards=13", f"--beam_pipeline_options={runner}"]
    paths = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": paths}}
    on_beam = tmp_path / "beam" / "movielens_fractal" / "demo" / "1.0.0"
    with support.started(*words, **options) as process:
        support.wait_for((tmp_path / "killed").exists, process)
    assert not support.files(on_beam)
    finished = [path.stem for path in on_beam.rglob("*.receipt")]

    support.run(*words, **options)
    written = (tmp_path / "written").read_text().split()
    assert len(finished) >= 5
    assert all(written.count(name) <= 1 for name in finished)
    local = built(mf.expand("demo"), tmp_path / "local", num_shards=13)
    assert len(set(local.info.splits["train"].shard_lengths)) > 1
    assert support.files(on_beam) == support.files(pathlib.Path(local.data_dir))


def test_download_config_with_a_beam_runner(tiny, builder, tmp_path):
    on_beam = built(tiny, tmp_path, num_shards=7, beam_runner="FnApiRunner")
    assert support.files(pathlib.Path(on_beam.data_dir)) == support.files(
        pathlib.Path(builder.data_dir)
    )


@pytest.mark.parametrize("growth", ["long_tail", "natural"])
def test_copies_on_beam(tiny_csv, tmp_path, growth):
    fields = {"source": str(tiny_csv), "growth": growth, "with_timestamps": True}
    builder = tfds.builder("movielens_fractal/3x4", data_dir=tmp_path, **fields)
    settings = tfds.download.DownloadConfig(num_shards=2, beam_runner="FnApiRunner")
    builder.download_and_prepare(download_config=settings)
    assert records(builder.as_dataset("train")) == expected_records(mf.expand("3x4", **fields))


def test_a_file_system_that_is_not_local(tiny, tmp_path):
    """The path layer sends s3:// to fsspec, where a store in memory takes the bucket's place."""
    script = """
import json, os, sys
os.environ["EPATH_USE_TF"] = "0"
import fsspec, fsspec.implementations.memory

class Bucket(fsspec.implementations.memory.MemoryFileSystem):
    protocol = "s3"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(str(path).removeprefix("s3://"))

fsspec.register_implementation("s3", Bucket, clobber=True)
from movielens_fractal import cli
flags = ["3x4", "--data-dir", "s3://bucket/data", *sys.argv[1:]]
assert cli.main(["build", *flags, "--num-shards", "2"]) == 0
assert cli.main(["export", *flags, "--format", "parquet", "--out", "s3://bucket/out"]) == 0
(info,) = Bucket().glob("/bucket/data/*/*/*/dataset_info.json")
for folder in ("s3:/" + os.path.dirname(info), "s3://bucket/out"):
    assert cli.main(["verify", folder, "--data-dir", "s3://bucket/data"]) == 0
assert not os.listdir()
Bucket().get(os.path.dirname(info), "copy", recursive=True)
"""
    support.run("-c", script, "--source", tiny.config.source, *support.TINY_FLAGS, cwd=tmp_path)
    copy = tfds.builder_from_directory(tmp_path / "copy")
    assert records(copy.as_dataset("train")) == expected_records(tiny)


@pytest.mark.parametrize("version", ["", ":1.*.*", ":1.0.0"])
def test_shuffled_files_by_any_name(tiny, builder, version):
    name = f"movielens_fractal/{builder.builder_config.name}{version}"
    options = {"shuffle_files": True, "read_config": tfds.ReadConfig(shuffle_seed=1)}
    mixed = records(tfds.load(name, split="train", data_dir=builder.data_dir_root, **options))
    assert mixed != expected_records(tiny)
    assert sorted(mixed, key=lambda record: record["user_id"]) == expected_records(tiny)


def test_mock_data_builds_nothing():
    with tfds.testing.mock_data(num_examples=5):
        found = records(tfds.load("movielens_fractal/16x32", split="train"))
        assert len(tfds.data_source("movielens_fractal/16x32", split="train")) == 5
    assert [sorted(record) for record in found] == 5 * [["item_ids", "user_id"]]


def test_a_symbolic_checkpoint_resumes_a_build(builder, tmp_path):
    settings = tfds.ReadConfig(options=support.symbolic(), try_autocache=False)
    support.check_resumes(builder.as_dataset("train", read_config=settings), tmp_path)
