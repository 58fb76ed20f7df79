"""What TFDS is told of a build: its folder's name, its features and its info."""

import json
import logging
from collections.abc import Iterable
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
from etils import epath

from movielens_fractal.builds import credits
from movielens_fractal.config import Config
from movielens_fractal.foundations import presets, storage, tfds_internals
from movielens_fractal.foundations.schema import RATING, TIMESTAMP, Attribute

_log = logging.getLogger(__name__)


class Metadata(tfds.core.MetadataDict):
    """Before there is a recipe, `config` lets `expand` take the builder's info."""

    config: Config


class _Info(tfds.core.DatasetInfo):
    def read_from_directory(self, dataset_info_dir: storage.PathLike) -> None:
        """TFDS reads as a builder is made, and so could not make one to repair a damaged build."""
        if is_described(epath.Path(dataset_info_dir)):
            super().read_from_directory(dataset_info_dir)
        else:
            _log.warning("%s is damaged, and is taken as not built", dataset_info_dir)


def is_described(folder: epath.Path) -> bool:
    """Tells whether TFDS's own files are whole. The first is the last to be moved in."""
    keys = {
        "dataset_info.json": "splits",
        "metadata.json": "recipe",
        "features.json": "featuresDict",
    }
    try:
        return all(
            (folder / name).exists() and key in json.loads((folder / name).read_bytes())
            for name, key in keys.items()
        )
    except (ValueError, TypeError):
        return False


def folder_name(config: Config, data_dir: storage.PathLike | None) -> str:
    """Returns the config's name if it has one, or else its shape and a digest of its content."""
    if name := presets.name_of(config):
        return name
    from movielens_fractal.source import prepare

    shape = f"{config.rows}x{config.cols}" if config.rows and config.cols else None
    shape = shape or presets.short_name_of(config) or "custom"
    return f"{shape}_{prepare.config_digest(config, prepare.Workspace.at(data_dir))[:16]}"


def features(schema: Iterable[Attribute], ids: np.dtype) -> tfds.features.FeaturesDict:
    tensors = {
        "user_id": tfds.features.Tensor(shape=(), dtype=ids.type),
        "item_ids": tfds.features.Tensor(shape=(None,), dtype=ids.type),
    }
    for x in schema:
        encoding = "bytes" if x.dtype == "float64" else "none"  # a list of floats has 32 bits
        tensors[x.in_records] = tfds.features.Tensor(
            shape=(None,), dtype=np.dtype(x.dtype).type, encoding=encoding
        )
    return tfds.features.FeaturesDict(tensors)


def dataset_info(builder: Any, config: Config) -> tfds.core.DatasetInfo:
    asked = {RATING: config.with_ratings, TIMESTAMP: config.with_timestamps}
    known = [attribute for attribute in asked if asked[attribute]]  # all there is before a build
    metadata, record = Metadata(), features(known, np.dtype(np.int32))
    metadata.config = config
    if builder.is_prepared():
        metadata.load_metadata(builder.data_dir)
        record = tfds.features.FeatureConnector.from_config(builder.data_dir)
    return _Info(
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
