"""What TFDS is told of a build: its folder's name, its features and its info."""

from typing import Any

import numpy as np
import tensorflow_datasets as tfds

from movielens_fractal.builds import credits
from movielens_fractal.config import Config
from movielens_fractal.foundations import presets, storage, tfds_internals


class Metadata(tfds.core.MetadataDict):
    """Before there is a recipe, `config` lets `expand` take the builder's info."""

    config: Config


def folder_name(config: Config, data_dir: storage.PathLike | None) -> str:
    """Returns the config's name if it has one, or else its shape and a digest of its content."""
    if name := presets.name_of(config):
        return name
    from movielens_fractal.source import prepare

    shape = "custom" if config.rows is None else f"{config.rows}x{config.cols}"
    return f"{shape}_{prepare.config_digest(config, prepare.Workspace.at(data_dir))[:16]}"


def features(config: Config, ids: np.dtype) -> tfds.features.FeaturesDict:
    found = {
        "user_id": tfds.features.Tensor(shape=(), dtype=ids.type),
        "item_ids": tfds.features.Tensor(shape=(None,), dtype=ids.type),
    }
    if config.with_ratings:
        found["ratings"] = tfds.features.Tensor(shape=(None,), dtype=np.float32)
    if config.with_timestamps:
        found["timestamps"] = tfds.features.Tensor(shape=(None,), dtype=np.int64)
    return tfds.features.FeaturesDict(found)


def dataset_info(builder: Any, config: Config) -> tfds.core.DatasetInfo:
    metadata, record = Metadata(), features(config, np.dtype(np.int32))
    metadata.config = config
    if builder.is_prepared():
        metadata.load_metadata(builder.data_dir)
        record = tfds.features.FeatureConnector.from_config(builder.data_dir)
    return tfds.core.DatasetInfo(
        builder=builder,
        description=credits.description(config),
        features=record,
        homepage=credits.HOMEPAGE,
        citation=credits.CITATIONS,
        license=credits.terms(config),
        metadata=metadata,
        disable_shuffling=True,
    )


def reload(info: tfds.core.DatasetInfo, folder: str) -> None:
    """Brings an info up to date in place, for those who took it before the build."""
    file_format = tfds_internals.stored_file_format(folder)
    info.set_file_format(file_format, override=True, override_if_initialized=True)
    tfds_internals.set_features(info, tfds.features.FeatureConnector.from_config(folder))
    info.read_from_directory(folder)
    info.metadata.load_metadata(folder)
