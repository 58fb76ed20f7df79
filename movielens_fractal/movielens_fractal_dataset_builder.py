"""The TFDS builder. `tfds build` on the package's folder finds it by this file's name."""

import dataclasses
import logging
from typing import Any

import tensorflow_datasets as tfds

from movielens_fractal.builds import credits, info, load
from movielens_fractal.config import Config
from movielens_fractal.foundations import presets, storage, tfds_internals

_log = logging.getLogger(__name__)
_Base: Any = tfds_internals.builder_class(load.as_dataset, load.as_data_source, "movielens_fractal")


@dataclasses.dataclass(eq=False)
class _BuilderConfig(tfds.core.BuilderConfig):
    expansion: Config = dataclasses.field(default_factory=Config)


class _AnyShape(dict[str, _BuilderConfig]):
    """Claims every config's name and every "Mx" and "MxN", or `tfds.load` would take one for
    data that has no code.
    """

    def __contains__(self, name: object) -> bool:
        return presets.is_name(str(name))


class MovielensFractal(_Base):
    """MovieLens grown by a randomized Kronecker product, with one record for each user."""

    VERSION = tfds.core.Version("1.0.0")
    RELEASE_NOTES = {"1.0.0": "Recipe format 1."}  # noqa: RUF012
    # A bare `tfds build` builds all of these, so none is larger than the paper's.
    BUILDER_CONFIGS = [  # noqa: RUF012
        _BuilderConfig(name, description=preset.description, expansion=preset.config)
        for name, preset in presets.presets().items()
        if not preset.on_request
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
        """Takes a config name, any "Mx" or "MxN", or a `Config`, and fields of it to change."""
        if isinstance(config, _BuilderConfig):
            config = config.expansion
        if isinstance(config, str) and ":" in config:
            config, _, version = config.partition(":")
        expansion = presets.resolve(config or None, overrides)
        data_dir = data_dir and storage.absolute(data_dir)
        name = info.folder_name(expansion, data_dir)
        known = self.builder_configs.get(name)
        chosen = known or _BuilderConfig(name, description="A custom config.", expansion=expansion)
        super().__init__(config=chosen, data_dir=data_dir, version=version)
        if file_format and not self.is_prepared():
            self.info.set_file_format(file_format, override=True)
        elif file_format and tfds.core.FileFormat.from_value(file_format) != self.info.file_format:
            # `tfds.data_source` asks for ArrayRecord by itself, and any build serves it.
            _log.warning(
                "%s is a %s build, and stays one", self.data_dir, self.info.file_format.value
            )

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
        return info.dataset_info(self, self._expansion)

    def is_prepared(self) -> bool:
        """Tells whether the data is whole. If it is not, a build replaces what is there."""
        return info.is_described(self.data_path)

    def download_and_prepare(
        self,
        *,
        download_dir: storage.PathLike | None = None,
        download_config: tfds.download.DownloadConfig | None = None,
        file_format: Any = None,
        permissions: Any = None,
    ) -> None:
        """Builds the data, or continues a build that was cut off."""
        settings = download_config or tfds.download.DownloadConfig()
        if (
            settings.download_mode == tfds.GenerateMode.UPDATE_DATASET_INFO
            or tfds_internals.mocked()
        ):
            super().download_and_prepare(download_config=settings)
        else:
            from movielens_fractal.builds import write

            write.prepare(self, self._expansion, download_dir, settings, file_format, permissions)
