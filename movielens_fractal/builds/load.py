"""Reading a build, in any of its file formats, with tf.data or by index."""

import logging
from collections.abc import Callable
from typing import Any

import tensorflow_datasets as tfds
from etils import etree

from movielens_fractal.builds import random_access
from movielens_fractal.config import NO_TEST_SPLIT
from movielens_fractal.errors import Error
from movielens_fractal.foundations import tfds_internals

_log = logging.getLogger(__name__)
_PARSED_BYTES = 1 << 20  # at once


def as_dataset(
    builder: Any,
    usual: Callable[..., Any],
    split: Any,
    decoders: Any,
    read_config: tfds.ReadConfig | None,
    shuffle_files: bool,
) -> Any:
    """The records are in id order, and TFDS would refuse to shuffle the files of such data."""
    from movielens_fractal.streams import records

    info, read_config = builder.info, read_config or tfds.ReadConfig()
    _check_split(builder, split)
    _warn_if_partial(builder)
    ordered = not shuffle_files and read_config.interleave_cycle_length in (1, "missing")
    symbolic = getattr(read_config.options, "experimental_symbolic_checkpoint", False)
    special = decoders or read_config.add_tfds_id or read_config.file_format or symbolic
    array_records = tfds_internals.reading_array_records(records.of_array_record)
    if special or not info.splits[split].num_examples:
        with tfds_internals.ordering(info, ordered), array_records:
            return usual(split, decoders, read_config, shuffle_files)

    # TFDS finds and reads the files as ever, but would parse one record at a time.
    with array_records:
        examples = tfds_internals.read_files(info, split, read_config, shuffle_files, ordered)
    types = {name: feature.tf_dtype for name, feature in info.features.items()}
    at_once = (
        1 + _PARSED_BYTES * info.splits["train"].num_examples // info.splits["train"].num_bytes
    )
    return records.parsed(examples, types, at_once)


def as_data_source(builder: Any, usual: Callable[..., Any], split: Any, **options: Any) -> Any:
    """`usual` serves ArrayRecord, and explains that a build is missing."""
    file_format = builder.info.file_format.value
    _check_split(builder, split)
    if file_format not in random_access.FILES or not builder.info.splits:
        return usual(split, **options)
    _warn_if_partial(builder)
    options.pop("file_format", None)

    def source(name: Any) -> Any:
        records = random_access.Records(file_format, builder.info.splits[name].file_instructions)
        return tfds_internals.data_source(builder.info, name, records, **options)

    return etree.map(
        source, {name: name for name in builder.info.splits} if split is None else split
    )


def _check_split(builder: Any, split: Any) -> None:
    """TFDS would refuse a split that is not there, but could not say why it is not."""
    splits = builder.info.splits
    if splits and "test" not in splits and "test" in str(split):
        raise Error(NO_TEST_SPLIT)


def _warn_if_partial(builder: Any) -> None:
    stored, users = builder.info.splits["train"].num_examples, builder.info.metadata["num_users"]
    if stored < users:
        _log.warning("%s holds only the first %d of %d users", builder.data_dir, stored, users)
