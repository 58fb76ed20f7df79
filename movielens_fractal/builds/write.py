"""Writing a build, in place of TFDS's own `download_and_prepare`.

That deletes earlier data first, and its finished shards after a failure.
"""

import functools
import json
import logging
import math
import os
from collections.abc import Mapping
from typing import Any

import tensorflow_datasets as tfds
from etils import epath

from movielens_fractal.builds import info
from movielens_fractal.config import Config
from movielens_fractal.errors import Error, check_int
from movielens_fractal.expansion import opening, plan
from movielens_fractal.foundations import presets, storage, tfds_internals
from movielens_fractal.output import beam, formats, publish, staging
from movielens_fractal.output.formats import tfds_shards
from movielens_fractal.output.job import Job
from movielens_fractal.source import prepare as sources
from movielens_fractal.source.inputs import BUILT_IN
from movielens_fractal.source.prepare import Workspace

_log = logging.getLogger(__name__)

# TFDS gives each host whole shards, so those of a large build come in multiples of a pod's hosts.
_USERS_FOR_A_POD, _HOSTS_OF_A_POD = 1_000_000, 32


def prepare(
    builder: Any,
    config: Config,
    download_dir: storage.PathLike | None,
    settings: tfds.download.DownloadConfig,
    file_format: Any,
    permissions: Any,
) -> None:
    """Builds the data, or continues a build that was cut off."""
    file_format = getattr(file_format, "value", file_format)
    reused = not _is_wanted(builder, settings)
    if not reused:
        workspace = Workspace.at(builder.data_dir_root, settings.manual_dir, download_dir)
        opened = opening.from_config(config, workspace)
        if info.folder_name(config, builder.data_dir_root) != builder.builder_config.name:
            raise Error("the source has changed since this builder was made; make a new one")
        job = _job(opened, settings, file_format or builder.info.file_format.value)
        _write(builder, job, settings)
        if getattr(permissions, "mode", None) and storage.is_local(builder.data_dir):
            os.chmod(builder.data_dir, permissions.mode)
    info.reload(builder.info, builder.data_dir)
    if reused:
        _check_reading(builder, config)
    built = builder.info.file_format.value
    if file_format and file_format != built:
        raise Error(
            f"{builder.data_dir} holds a {built} build; overwrite it, or use another data_dir"
        )


def _check_reading(builder: Any, config: Config) -> None:
    """A build is found by its file's bytes, which an earlier release may have read otherwise."""
    if isinstance(config.source, str) and config.source in BUILT_IN:
        return
    try:
        source = sources.prepare(config, Workspace.at(builder.data_dir_root))
        sources.announce(source, config)
        same, cause = source.digest == builder.info.metadata["recipe"]["source_digest"], ""
    except Error as error:
        same, cause = False, f" Today it is refused: {error}"
    if not same:
        _log.warning(
            "%s was built from another reading of its source, which may be a misreading. "
            "`movielens-fractal build --overwrite` replaces it.%s",
            builder.data_dir,
            cause,
        )


def _is_wanted(builder: Any, settings: tfds.download.DownloadConfig) -> bool:
    return settings.download_mode.overwrite_dataset or not builder.is_prepared()


def _job(opened: plan.Plan, settings: tfds.download.DownloadConfig, file_format: str) -> Job:
    records = opened.splits["train"].shape.num_users
    if (most := settings.max_examples_per_split) is not None:
        records = min(records, check_int("max_examples_per_split", most, 1))
    counts = {
        name: _shard_count(settings, tfds_shards.size(opened, name, 0, records), records)
        for name in opened.splits
    }
    return formats.job(
        opened, "tfds", {"file_format": file_format, "records": records, "num_shards": counts}
    )


def _shard_count(settings: tfds.download.DownloadConfig, size: int, records: int) -> int:
    if settings.num_shards is not None:
        return settings.num_shards
    usual = settings.get_shard_config().get_number_shards(size, records)
    count = max(usual, math.ceil(size / settings.max_shard_size))
    if records >= _USERS_FOR_A_POD:
        count += -count % _HOSTS_OF_A_POD
    return min(records, count)


def _write(builder: Any, job: Job, settings: tfds.download.DownloadConfig) -> None:
    write: publish.Writer = staging.write_here
    if settings.beam_runner or settings.beam_options:
        write = functools.partial(beam.write, settings.beam_runner, settings.beam_options)
    with publish.claim(builder.data_path):
        if _is_wanted(builder, settings):  # still, now that no other process is at work
            default = json.dumps({"default_config_name": presets.DEFAULT})
            storage.write_text(builder.data_path.parent.parent / ".config/metadata.json", default)
            publish.run(job, builder.data_path, write, functools.partial(_describe, builder, job))


def _describe(
    builder: Any, job: Job, folder: epath.Path, receipts: Mapping[str, staging.Receipt]
) -> list[str]:
    """Writes TFDS's own files about the shards, and returns their names."""
    config, train = builder.builder_config.expansion, job.plan.splits["train"]
    described = info.dataset_info(builder, config)
    tfds_internals.set_features(described, info.features(train.schema, train.shape.dtype))
    described.set_file_format(job.options["file_format"])
    splits = []
    for name in job.plan.splits:
        shards = [receipt for file, receipt in receipts.items() if f"-{name}." in file]
        lengths, size = [shard.records for shard in shards], sum(shard.bytes for shard in shards)
        splits.append(tfds.core.SplitInfo(name, lengths, size))
    described.set_splits(tfds.core.SplitDict(splits))
    described.metadata.update(tfds_shards.metadata(job, staging.tallies(receipts)))
    described.write_to_directory(folder)
    return ["features.json", "metadata.json", "LICENSE", publish.TFDS_INFO]
