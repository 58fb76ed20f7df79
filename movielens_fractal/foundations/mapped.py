"""Files of arrays that are mapped into memory, so that the processes of a host share them.

A file is a checksum of all the rest, the length of a JSON header, that header, and the arrays.
"""

import io
import json
import math
import mmap
import pathlib
import struct
import sys

import numpy as np
from isal import isal_zlib

from movielens_fractal.foundations.arrays import Arrays

_START, _ALIGNMENT, _BUFFER_BYTES = struct.Struct("<II"), 64, 1 << 18


def write(path: pathlib.Path, name: str, arrays: Arrays) -> None:
    header = json.dumps([name, [(key, x.dtype.str, x.shape) for key, x in arrays.items()]]).encode()
    checksum = isal_zlib.crc32(header)
    with open(path, "wb") as file:
        file.write(bytes(_START.size) + header)
        for array in arrays.values():
            content = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
            for piece in (bytes(-file.tell() % _ALIGNMENT), content):
                checksum = isal_zlib.crc32(piece, checksum)
                file.write(piece)
        file.seek(0)
        file.write(_START.pack(checksum, len(header)))


def read(path: pathlib.Path, name: str) -> Arrays:
    """Returns read-only arrays, or raises if the file is damaged.

    The check reads the file through, which unlike a mapping holds no memory.
    """
    with open(path, "rb", buffering=0) as file:
        expected, length = _START.unpack(file.read(_START.size))
        checksum, buffer = 0, memoryview(bytearray(_BUFFER_BYTES))
        while count := file.readinto(buffer):
            checksum = isal_zlib.crc32(buffer[:count], checksum)
        if checksum != expected:
            raise ValueError("its checksum is wrong")
        content = _content(file)
    arrays, at = {}, _START.size + length
    written_as, fields = json.loads(content[_START.size : at])
    if written_as != name:
        raise ValueError(f"it holds {written_as}")
    for key, dtype, shape in fields:
        at += -at % _ALIGNMENT
        arrays[key] = np.frombuffer(content, dtype, math.prod(shape), at).reshape(shape)
        at += arrays[key].nbytes
    return arrays


def _content(file: io.FileIO) -> mmap.mmap | bytes:
    """Maps a file, or reads it where the system refuses that.

    A mapping that can be written to is charged in full to each process, under `ulimit -d` or
    strict overcommit. A shared one fails on FUSE with direct I/O. So this one is neither.
    """
    try:
        if sys.platform == "win32":
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        return mmap.mmap(file.fileno(), 0, flags=mmap.MAP_PRIVATE, prot=mmap.PROT_READ)
    except OSError:
        file.seek(0)
        return file.readall()
