"""Builds whose records have times."""

import json

import tensorflow_datasets as tfds

import movielens_fractal as mf
from movielens_fractal.output import beam
from movielens_fractal.output.formats import tfds_shards
from tests import support
from tests.support import SPLITS


def test_a_build_has_the_timestamps(timed, tmp_path):
    builder = tfds.builder("movielens_fractal", config=timed.config, data_dir=tmp_path)
    builder.download_and_prepare()
    for split in SPLITS:
        expected = support.expected_records(timed, split)
        assert support.records(builder.as_dataset(split)) == expected
        plain = builder.as_dataset(split, decoders={"user_id": tfds.decode.SkipDecoding()})
        assert support.records(plain) == expected
    assert support.command("verify", builder.data_dir) == 0
    assert (
        mf.expand(builder.data_dir).recipe["format_version"] == timed.recipe["format_version"] > 1
    )


def test_tables_that_differ_only_in_their_times_have_their_own_builds(timed):
    tables = support.ratings(), support.ratings().eval("timestamp = timestamp + 1")
    builders = (tfds.builder("movielens_fractal", config=timed.config, source=x) for x in tables)
    assert len({builder.data_dir for builder in builders}) == 2


def test_a_beam_worker_writes_the_same_shard(timed, tmp_path):
    job = tfds_shards.job(timed._plan, "tfrecord", timed.num_users, {"train": 1, "test": 1})
    order = json.dumps([timed.recipe, str(timed._plan.workspace.root), job.format, job.options])
    beam._write_part(job.parts[0].name, order, str(tmp_path))
    here = b"".join(piece["bytes"].tobytes() for piece in job.parts[0].content([]))
    assert (tmp_path / job.parts[0].name).read_bytes() == here
