"""The TFDS builder. `tfds build` on the package's folder finds it by this file's name."""

import dataclasses
import functools
import json
import logging
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
from etils import epath
from tensorflow_datasets.core import reader

from movielens_fractal import credits, presets, storage
from movielens_fractal.config import Config
from movielens_fractal.errors import Error, check_int

_log = logging.getLogger(__name__)
_PARSED_BYTES = 1 << 20  # at once


@dataclasses.dataclass(eq=False)
class _BuilderConfig(tfds.core.BuilderConfig):
    expansion: Config = dataclasses.field(default_factory=Config)


class _AnyShape(dict[str, _BuilderConfig]):
    """Claims every "MxN", or `tfds.load` would take one for data that has no code."""

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or bool(presets.SHAPE.fullmatch(str(name)))


class _Metadata(tfds.core.MetadataDict):
    """Before there is a recipe, `config` lets `expand` take the builder's info."""

    config: Config


class MovielensFractal(tfds.core.dataset_builder.FileReaderBuilder):
    """MovieLens grown by a randomized Kronecker product, with one record for each user."""

    VERSION = tfds.core.Version("1.0.0")
    RELEASE_NOTES = {"1.0.0": "Recipe format 1."}  # noqa: RUF012
    # A bare `tfds build` builds all of these, so none is larger than the paper's.
    BUILDER_CONFIGS = [  # noqa: RUF012
        _BuilderConfig(name, description=preset.description, expansion=preset.config)
        for name, preset in presets.presets().items()
    ]
    builder_configs = _AnyShape({config.name: config for config in BUILDER_CONFIGS})
    builder_config_cls = Config  # what `tfds build --config='{"rows": 8}'` makes

    def __init__(
        self,
        *,
        config: str | Config | _BuilderConfig | None = None,
        data_dir: storage.PathLike | None = None,
        version: Any = None,
        file_format: Any = None,
        **overrides: Any,
    ) -> None:
        """Takes a config name, any "MxN" or a `Config`, and fields of `Config` to change."""
        if isinstance(config, _BuilderConfig):
            config = config.expansion
        if isinstance(config, str) and ":" in config:
            config, _, version = config.partition(":")
        expansion = presets.resolve(config or presets.DEFAULT, overrides)
        data_dir = data_dir and storage.absolute(data_dir)
        name = _folder_name(expansion, data_dir)
        known = self.builder_configs.get(name)
        chosen = known or _BuilderConfig(name, description="A custom config.", expansion=expansion)
        super().__init__(config=chosen, data_dir=data_dir, version=version, file_format=file_format)

    def _create_builder_config(self, builder_config: _BuilderConfig, version: Any) -> Any:
        return builder_config  # TFDS would warn of any that is not in BUILDER_CONFIGS

    @property
    def _expansion(self) -> Config:
        return self.builder_config.expansion

    @property
    def url_infos(self) -> dict[str, Any]:
        """What `tfds build --download_only` gets."""
        from movielens_fractal.source import download

        release = credits.release_of(self._expansion)
        return download.url_infos(release) if release else {}

    def _info(self) -> tfds.core.DatasetInfo:
        metadata, features = _Metadata(), _features(self._expansion, np.dtype(np.int32))
        metadata.config = self._expansion
        if self.is_prepared():
            metadata.load_metadata(self.data_dir)
            features = tfds.features.FeatureConnector.from_config(self.data_dir)
        return tfds.core.DatasetInfo(
            builder=self,
            description=credits.description(self._expansion),
            features=features,
            homepage=credits.HOMEPAGE,
            citation=credits.CITATIONS,
            license=credits.terms(self._expansion),
            metadata=metadata,
            disable_shuffling=True,
        )

    def is_prepared(self) -> bool:
        """Tells whether the data is whole: this file is the last to be moved in."""
        return (self.data_path / "dataset_info.json").exists()

    def download_and_prepare(
        self,
        *,
        download_dir: storage.PathLike | None = None,
        download_config: tfds.download.DownloadConfig | None = None,
        file_format: Any = None,
        permissions: Any = None,
    ) -> None:
        """Builds the data, or continues a build that was cut off.

        TFDS's own version deletes earlier data first, and its finished shards after a failure.
        """
        settings = download_config or tfds.download.DownloadConfig()
        if settings.download_mode == tfds.GenerateMode.UPDATE_DATASET_INFO:
            self._update_dataset_info()
            return
        if settings.download_mode.overwrite_dataset or not self.is_prepared():
            self._build(download_dir, settings, file_format or self.info.file_format)
            if getattr(permissions, "mode", None) and storage.is_local(self.data_dir):
                os.chmod(self.data_dir, permissions.mode)
        self._reload()
        found = self.info.file_format.value
        if file_format and getattr(file_format, "value", file_format) != found:
            raise Error(
                f"{self.data_dir} holds a {found} build; overwrite it, or use another data_dir"
            )

    def _build(self, download_dir: Any, settings: Any, file_format: Any) -> None:
        from movielens_fractal.expansion import plan
        from movielens_fractal.output import beam, publish, shards, staging
        from movielens_fractal.source.prepare import Workspace

        workspace = Workspace.at(self.data_dir_root, settings.manual_dir, download_dir)
        opened = plan.from_config(self._expansion, workspace)
        if _folder_name(self._expansion, self.data_dir_root) != self.builder_config.name:
            raise Error("the source has changed since this builder was made; make a new one")
        records = opened.splits["train"].num_users
        if (most := settings.max_examples_per_split) is not None:
            records = min(records, check_int("max_examples_per_split", most, 1))
        counts = {
            name: _shard_count(settings, shards.size(split, 0, records), records)
            for name, split in opened.splits.items()
        }
        job = shards.job(opened, getattr(file_format, "value", file_format), records, counts)
        write: publish.Writer = staging.write_here
        if settings.beam_runner or settings.beam_options:
            write = functools.partial(beam.write, settings.beam_runner, settings.beam_options)
        with publish.claim(self.data_path):
            if settings.download_mode.overwrite_dataset or not self.is_prepared():
                default = json.dumps({"default_config_name": presets.DEFAULT})
                storage.write_text(self.data_path.parent.parent / ".config/metadata.json", default)
                publish.run(job, self.data_path, write, functools.partial(self._describe, job))

    def _describe(self, job: Any, folder: epath.Path, receipts: Mapping[str, Any]) -> list[str]:
        """Writes TFDS's own files about the shards, and returns their names."""
        info, train = self._info(), job.plan.splits["train"]
        _set_features(info, _features(self._expansion, train.dtype))
        info.set_file_format(job.options["file_format"])
        splits, stored = [], {}
        for name in job.plan.splits:
            own = [receipt for file, receipt in receipts.items() if f"-{name}." in file]
            lengths, size = [shard.records for shard in own], sum(shard.bytes for shard in own)
            splits.append(tfds.core.SplitInfo(name, lengths, size))
            stored[name] = sum(shard.interactions for shard in own)
        info.set_splits(tfds.core.SplitDict(splits))
        info.metadata.update(
            num_users=train.num_users,
            num_items=train.num_items,
            num_interactions=stored,
            recipe=job.plan.recipe.to_json(),
        )
        info.write_to_directory(folder)
        return ["features.json", "metadata.json", "LICENSE", "dataset_info.json"]

    def _reload(self) -> None:
        """Brings `info` up to date in place, for those who took it before the build."""
        stored = tfds.core.dataset_info.read_proto_from_builder_dir(self.data_dir)
        self.info.set_file_format(stored.file_format, override=True, override_if_initialized=True)
        _set_features(self.info, tfds.features.FeatureConnector.from_config(self.data_dir))
        self.info.read_from_directory(self.data_dir)
        self.info.metadata.load_metadata(self.data_dir)

    def _download_and_prepare(self, dl_manager: Any, download_config: Any = None) -> None:
        """TFDS wants this method to exist, and only its own `download_and_prepare` calls it."""
        self.download_and_prepare(download_config=download_config)

    def _as_dataset(
        self, split: Any, decoders: Any = None, read_config: Any = None, shuffle_files: bool = False
    ) -> Any:
        """The records are in id order, and TFDS would refuse to shuffle the files of such data."""
        stored, users = self.info.splits["train"].num_examples, self.info.metadata["num_users"]
        if stored < users:
            _log.warning("%s holds only the first %d of %d users", self.data_dir, stored, users)
        read_config = read_config or tfds.ReadConfig()
        ordered = not shuffle_files and read_config.interleave_cycle_length in (1, "missing")
        special = decoders or read_config.add_tfds_id or read_config.file_format
        if special or not self.info.splits[split].num_examples:
            proto = self.info.as_proto
            with tfds.core.utils.temporary_assignment(proto, "disable_shuffling", ordered):
                return super()._as_dataset(split, decoders, read_config, shuffle_files)

        # TFDS finds and reads the files as ever, but would parse one record at a time.
        from movielens_fractal.streams import records

        examples = reader._read_files(
            file_instructions=self.info.splits[split].file_instructions,
            read_config=read_config,
            shuffle_files=shuffle_files,
            disable_shuffling=ordered,
            file_format=self.info.file_format,
        )
        types = {name: feature.tf_dtype for name, feature in self.info.features.items()}
        return records.parsed(
            examples, types, 1 + _PARSED_BYTES * stored // self.info.splits["train"].num_bytes
        )


def _features(config: Config, ids: np.dtype) -> tfds.features.FeaturesDict:
    features = {
        "user_id": tfds.features.Tensor(shape=(), dtype=ids.type),
        "item_ids": tfds.features.Tensor(shape=(None,), dtype=ids.type),
    }
    if config.with_ratings:
        features["ratings"] = tfds.features.Tensor(shape=(None,), dtype=np.float32)
    return tfds.features.FeaturesDict(features)


def _set_features(info: tfds.core.DatasetInfo, features: tfds.features.FeaturesDict) -> None:
    """Whether ids need 64 bits is known only once the source is read, and TFDS has no setter."""
    info._features = features
    info.as_proto.features.CopyFrom(features.to_proto())


def _shard_count(settings: tfds.download.DownloadConfig, size: int, records: int) -> int:
    if settings.num_shards is not None:
        return settings.num_shards
    usual = settings.get_shard_config().get_number_shards(size, records)
    return min(records, max(usual, math.ceil(size / settings.max_shard_size)))


def _folder_name(config: Config, data_dir: storage.PathLike | None) -> str:
    """Returns the config's name if it has one, or else its shape and a digest of its content."""
    if name := presets.name_of(config):
        return name
    from movielens_fractal.source import prepare

    shape = "custom" if config.rows is None else f"{config.rows}x{config.cols}"
    return f"{shape}_{prepare.config_digest(config, prepare.Workspace.at(data_dir))[:16]}"
