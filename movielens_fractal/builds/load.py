"""Reading a build with tf.data."""

import logging
from collections.abc import Callable
from typing import Any

import tensorflow_datasets as tfds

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
    info, read_config = builder.info, read_config or tfds.ReadConfig()
    stored, users = info.splits["train"].num_examples, info.metadata["num_users"]
    if stored < users:
        _log.warning("%s holds only the first %d of %d users", builder.data_dir, stored, users)
    ordered = not shuffle_files and read_config.interleave_cycle_length in (1, "missing")
    symbolic = getattr(read_config.options, "experimental_symbolic_checkpoint", False)
    special = decoders or read_config.add_tfds_id or read_config.file_format or symbolic
    if special or not info.splits[split].num_examples:
        with tfds_internals.ordering(info, ordered):
            return usual(split, decoders, read_config, shuffle_files)

    # TFDS finds and reads the files as ever, but would parse one record at a time.
    from movielens_fractal.streams import records

    examples = tfds_internals.read_files(info, split, read_config, shuffle_files, ordered)
    types = {name: feature.tf_dtype for name, feature in info.features.items()}
    at_once = 1 + _PARSED_BYTES * stored // info.splits["train"].num_bytes
    return records.parsed(examples, types, at_once)
