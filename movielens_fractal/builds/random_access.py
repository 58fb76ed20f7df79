"""The records of a build by their index, for `tfds.data_source`.

TFDS has no random access to TFRecords, and with Parquet it ignores a split's slice.
"""

import bisect
import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from etils import epath

from movielens_fractal.errors import Error
from movielens_fractal.foundations import storage


class _TfRecordFile:
    """Finds where its records start when the first is asked for. It holds no local file open.

    One in a bucket is copied, since each read from there fetches thousands of records.
    """

    def __init__(self, path: str) -> None:
        from movielens_fractal.output.formats import tfrecord

        self._path, starts = path, [0]
        self._copy = None if storage.is_local(path) else storage.mapped_copy(epath.Path(path))
        with self._opened() as read:
            while head := read(starts[-1], tfrecord.HEAD):
                starts.append(starts[-1] + tfrecord.frame_size(head))
        self._starts = np.array(starts, np.uint64)

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Callable[[int, int], bytes]]:
        if (copy := self._copy) is not None:
            yield lambda start, size: copy[start : start + size]
            return
        with open(self._path, "rb") as file:

            def read(start: int, size: int) -> bytes:
                file.seek(start)
                return file.read(size)

            yield read

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, index: int) -> bytes:
        from movielens_fractal.output.formats import tfrecord

        start, stop = self._starts[index : index + 2].tolist()
        with self._opened() as read:
            return tfrecord.unframed(read(start, stop - start))


class _ParquetFile:
    """Is held in memory, as TFDS would hold it."""

    def __init__(self, path: str) -> None:
        import pyarrow.parquet

        with storage.reading(epath.Path(path)) as local:
            self._records = pyarrow.parquet.ParquetFile(local).read(use_threads=False).column(0)

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, index: int) -> bytes:
        return self._records[index].as_py()


FILES = {"tfrecord": _TfRecordFile, "parquet": _ParquetFile}


class Records:
    """The serialized records that TFDS's file instructions name: a range of each of some files."""

    def __init__(self, file_format: str, instructions: Sequence[Any]) -> None:
        self._file_format, self._instructions = file_format, instructions
        self._starts = [0, *itertools.accumulate(x.take for x in instructions)]
        self._opened: dict[int, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Records, (self._file_format, self._instructions)

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: int) -> bytes:
        index = range(len(self))[index]
        k = bisect.bisect_right(self._starts, index) - 1
        part = self._instructions[k]
        try:
            if k not in self._opened:
                self._opened[k] = FILES[self._file_format](part.filename)
            if len(self._opened[k]) != part.examples_in_shard:
                raise ValueError(f"it should have {part.examples_in_shard:,} records")
            return self._opened[k][part.skip + index - self._starts[k]]
        except ValueError as error:
            raise Error(f"{part.filename} is damaged: {error}. Build it again.") from None

    def __getitems__(self, indices: Iterable[int]) -> list[bytes]:
        return [self[index] for index in indices]
