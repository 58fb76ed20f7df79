"""The file types that parts are written in."""

import contextlib
import dataclasses
import io
import itertools
import pathlib
import zipfile
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from isal import isal_zlib

from movielens_fractal.errors import Error
from movielens_fractal.foundations.arrays import Arrays
from movielens_fractal.foundations.storage import BUFFER_BYTES

_ROW_GROUP, _ROW_GROUP_BYTES = 1 << 20, 1 << 26  # rows; and bytes, where rows are wide
_RECORDS_AT_ONCE = 1024


def _buffers(file: IO[bytes]) -> Iterator[Arrays]:
    while buffer := file.read(BUFFER_BYTES):
        yield {"bytes": np.frombuffer(buffer, np.uint8)}


class Raw:
    """The column "bytes", as it is."""

    def write(self, path: pathlib.Path, pieces: Iterable[Arrays]) -> None:
        with open(path, "wb") as file:
            file.writelines(piece["bytes"].data for piece in pieces)

    def read(self, path: pathlib.Path) -> Iterator[Arrays]:
        with open(path, "rb") as file:
            yield from _buffers(file)


def _npy_header(dtype: str, shape: tuple[int, ...]) -> bytes:
    """It is as long for a vector of any length."""
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": dtype, "fortran_order": False, "shape": shape}
    )
    return header.getvalue()


@dataclasses.dataclass(frozen=True)
class Npy:
    """What `numpy.save` writes for a vector, whose length is known only at the end."""

    dtype: str

    def write(self, path: pathlib.Path, pieces: Iterable[Arrays]) -> None:
        with open(path, "wb") as file:
            start = file.write(_npy_header(self.dtype, (0,)))
            file.writelines(piece["bytes"].data for piece in pieces)
            header = self._header(file.tell() - start)
            file.seek(0)
            file.write(header)

    def read(self, path: pathlib.Path) -> Iterator[Arrays]:
        with open(path, "rb") as file:
            header = file.read(len(self._header(0)))
            if header != self._header(path.stat().st_size - len(header)):
                raise ValueError(f"it is not a whole vector of {self.dtype}")
            yield from _buffers(file)

    def _header(self, size: int) -> bytes:
        return _npy_header(self.dtype, (size // np.dtype(self.dtype).itemsize,))


@dataclasses.dataclass(frozen=True)
class Npz:
    """What `numpy.savez_compressed` writes for one array, with no need to hold it in memory."""

    shape: tuple[int, ...]
    dtype: str

    def _header(self) -> bytes:
        return _npy_header(self.dtype, self.shape)

    def write(self, path: pathlib.Path, pieces: Iterable[Arrays]) -> None:
        with (
            zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
            archive.open("arr_0.npy", "w", force_zip64=True) as file,
        ):
            # The same format at several times zlib's speed, which `zipfile` has no setting for.
            vars(file)["_compressor"] = isal_zlib.compressobj(1, wbits=-15)
            file.write(self._header())
            file.writelines(piece["bytes"].data for piece in pieces)

    def read(self, path: pathlib.Path) -> Iterator[Arrays]:
        with zipfile.ZipFile(path) as archive, archive.open("arr_0.npy") as file:
            if file.read(len(self._header())) != self._header():
                raise ValueError(f"its array is not {self.dtype} of shape {self.shape}")
            yield from _buffers(file)


@dataclasses.dataclass(frozen=True)
class ParquetTable:
    """Parquet, whose columns are Arrow arrays."""

    schema: pa.Schema
    # Integers to store as differences. That suits rows in time order, and Spark reads it since 3.3.
    as_deltas: tuple[str, ...] = ()

    def write(self, path: pathlib.Path, pieces: Iterable[Arrays]) -> None:
        others = [name for name in self.schema.names if name not in self.as_deltas]
        options: dict[str, Any] = {
            "use_dictionary": [name for name in others if name not in ("item_id", "timestamp")]
        }
        if self.as_deltas:
            options["column_encoding"] = dict.fromkeys(self.as_deltas, "DELTA_BINARY_PACKED")
            options["compression"] = dict.fromkeys(others, "snappy") or "none"
        group, rows, size = list[pa.RecordBatch](), 0, 0
        with (
            pa.OSFile(str(path), "wb") as file,
            pq.ParquetWriter(file, self.schema, **options) as writer,
        ):
            for piece in pieces:
                group.append(pa.RecordBatch.from_pydict(piece, self.schema))
                rows, size = rows + len(group[-1]), size + group[-1].nbytes
                if rows >= _ROW_GROUP or size >= _ROW_GROUP_BYTES:
                    writer.write_table(pa.Table.from_batches(group), 2 * _ROW_GROUP)
                    group, rows, size = [], 0, 0
            if group:
                writer.write_table(pa.Table.from_batches(group))

    def read(self, path: pathlib.Path) -> Iterator[Arrays]:
        with pq.ParquetFile(path) as file:
            for k in range(file.num_row_groups):
                for batch in file.iter_batches(_ROW_GROUP, [k]):
                    yield {name: batch[name] for name in batch.schema.names}


def _packed(records: list[bytes]) -> Arrays:
    sizes = np.array([len(record) for record in records], np.int64)
    return {"bytes": np.frombuffer(b"".join(records), np.uint8), "sizes": sizes}


class ArrayRecords:
    """Records, as the columns "bytes" and "sizes", in TFDS's `array_record` format."""

    def write(self, path: pathlib.Path, pieces: Iterable[Arrays]) -> None:
        writer = self._module().ArrayRecordWriter(str(path), "group_size:1")
        try:
            for piece in pieces:
                content = piece["bytes"].tobytes()
                for start, stop in itertools.pairwise([0, *np.cumsum(piece["sizes"]).tolist()]):
                    writer.write(content[start:stop])
        finally:
            writer.close()

    def read(self, path: pathlib.Path) -> Iterator[Arrays]:
        with self.opened(str(path)) as reader:
            count = reader.num_records()
            for start in range(0, count, _RECORDS_AT_ONCE):
                yield _packed(reader.read(start, min(start + _RECORDS_AT_ONCE, count)))

    @classmethod
    def opened(cls, path: str) -> contextlib.closing[Any]:
        return contextlib.closing(cls._module().ArrayRecordReader(path))

    @staticmethod
    def _module() -> Any:
        try:
            from array_record.python import array_record_module
        except ImportError:
            raise Error(
                "the file format array_record needs the package array-record, which TFDS brings "
                "on Linux only. Use tfrecord or parquet, which tfds.data_source also reads."
            ) from None
        return array_record_module


class ParquetRecords:
    """Records in TFDS's `parquet` format. TFDS 4.9.10's writer loses some of them."""

    def write(self, path: pathlib.Path, pieces: Iterable[Arrays]) -> None:
        schema = pa.schema([("data", pa.binary())])
        with pq.ParquetWriter(path, schema, use_dictionary=False) as writer:
            for piece in pieces:
                offsets = np.append(0, np.cumsum(piece["sizes"])).astype(np.int32)
                buffers = [None, pa.py_buffer(offsets), pa.py_buffer(piece["bytes"])]
                records = pa.Array.from_buffers(pa.binary(), len(offsets) - 1, buffers)
                writer.write_batch(pa.record_batch([records], schema))

    def read(self, path: pathlib.Path) -> Iterator[Arrays]:
        with pq.ParquetFile(path) as file:
            for batch in file.iter_batches(_RECORDS_AT_ONCE):
                yield _packed(batch["data"].to_pylist())
