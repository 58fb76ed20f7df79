"""Every private name of TFDS that this package uses. They are why its version is bounded tightly.

TFDS is imported inside the functions, as importing it loads the builder, which needs this module.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

# Each of these must exist for the functions below, and the builder's overrides, to have effect.
NAMES = (
    "core.dataset_builder.FileReaderBuilder._as_dataset",
    "core.dataset_builder.FileReaderBuilder._create_builder_config",
    "core.dataset_builder.FileReaderBuilder._download_and_prepare",
    "core.data_sources.base.BaseDataSource",
    "core.dataset_info.read_proto_from_builder_dir",
    "core.download.checksums.UrlInfo",
    "core.download.downloader.MAX_RETRIES",
    "core.download.downloader._open_url",
    "core.file_adapters.ArrayRecordFileAdapter.make_tf_data",
    "core.read_only_builder.ReadOnlyBuilder",
    "core.reader._read_files",
    "core.utils.temporary_assignment",
)


def builder_class(read: Callable[..., Any], index: Callable[..., Any], name: str) -> Any:
    """Returns the base of a builder that makes its own configs and files.

    Its records are read by `read(builder, usual, split, decoders, read_config, shuffle_files)`,
    where `usual` is TFDS's own way, which takes the last four, and by `index(builder, usual, split,
    **options)` likewise. That also holds when TFDS opens the files of `name` with no builder's
    code, as it does for any name with a version.
    """
    from tensorflow_datasets.core import dataset_builder, read_only_builder

    base = dataset_builder.FileReaderBuilder

    def as_dataset(
        self: Any,
        split: Any,
        decoders: Any = None,
        read_config: Any = None,
        shuffle_files: bool = False,
    ) -> Any:
        def usual(split: Any, decoders: Any, read_config: Any, shuffle_files: bool) -> Any:
            options = {"read_config": read_config, "shuffle_files": shuffle_files}
            return base._as_dataset(self, split=split, decoders=decoders, **options)

        way = functools.partial(read, self, usual) if self.name == name and not mocked() else usual
        return way(split, decoders, read_config, shuffle_files)

    def data_source(self: Any, split: Any = None, **options: Any) -> Any:
        usual = functools.partial(base.as_data_source, self)
        way = functools.partial(index, self, usual) if self.name == name and not mocked() else usual
        return way(split, **options)

    class OwnFilesBuilder(dataset_builder.FileReaderBuilder):
        _as_dataset, as_data_source = as_dataset, data_source

        def _create_builder_config(self, builder_config: Any, version: Any) -> Any:
            return builder_config  # TFDS would warn of any that is not in BUILDER_CONFIGS

        def _download_and_prepare(self, dl_manager: Any, download_config: Any = None) -> None:
            """TFDS wants this to exist, and only its own `download_and_prepare` calls it."""
            self.download_and_prepare(download_config=download_config)

    read_only_builder.ReadOnlyBuilder._as_dataset = as_dataset
    read_only_builder.ReadOnlyBuilder.as_data_source = data_source
    return OwnFilesBuilder


def mocked() -> bool:
    """Tells whether `tfds.testing.mock_data` is on. It patches the methods that we override."""
    from tensorflow_datasets.core import DatasetBuilder

    return DatasetBuilder.download_and_prepare.__module__.startswith("tensorflow_datasets.testing")


def read_files(info: Any, split: Any, read_config: Any, shuffle_files: bool, ordered: bool) -> Any:
    """Returns the serialized records of a split, as TFDS finds and reads them."""
    from tensorflow_datasets.core import reader

    return reader._read_files(
        file_instructions=info.splits[split].file_instructions,
        read_config=read_config,
        shuffle_files=shuffle_files,
        disable_shuffling=ordered,
        file_format=info.file_format,
    )


def data_source(info: Any, split: Any, records: Any, **options: Any) -> Any:
    """Returns a source that decodes a sequence of serialized records, as TFDS's own do."""
    from tensorflow_datasets.core.data_sources import base

    source = base.BaseDataSource(info, split, **options)
    source.data_source = records
    return source


def reading_array_records(read: Callable[[Any], Any]) -> contextlib.AbstractContextManager[None]:
    """Gives TFDS a way from the name of an ArrayRecord file to a data set, which it lacks."""
    from tensorflow_datasets.core import file_adapters, utils

    adapter, method = file_adapters.ArrayRecordFileAdapter, lambda path, buffer_size: read(path)
    return utils.temporary_assignment(adapter, "make_tf_data", method)


def ordering(info: Any, ordered: bool) -> contextlib.AbstractContextManager[None]:
    """Has TFDS take a data set for an ordered one, or not."""
    from tensorflow_datasets.core import utils

    return utils.temporary_assignment(info.as_proto, "disable_shuffling", ordered)


def set_features(info: Any, features: Any) -> None:
    """Whether ids need 64 bits is known only once the source is read, and TFDS has no setter."""
    info._features = features
    info.as_proto.features.CopyFrom(features.to_proto())


def stored_file_format(folder: str) -> str:
    from tensorflow_datasets.core import dataset_info

    return dataset_info.read_proto_from_builder_dir(folder).file_format


def url_info(size: int, sha256: str, name: str) -> Any:
    from tensorflow_datasets.core.download import checksums

    return checksums.UrlInfo(size, sha256, name)


@contextlib.contextmanager
def bounded_waits(seconds: float, retries: int) -> Iterator[None]:
    """TFDS waits for ever on a silent server and retries for minutes, and has no setting for it."""
    from tensorflow_datasets.core.download import downloader
    from tensorflow_datasets.core.utils import temporary_assignment

    with_timeout = functools.partial(downloader._open_url, timeout=seconds)
    with (
        temporary_assignment(downloader, "_open_url", with_timeout),
        temporary_assignment(downloader, "MAX_RETRIES", retries),
    ):
        yield
