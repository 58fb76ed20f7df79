"""Sparse matrices, whose stored entries are ratings: in memory, as `.npz` or as Matrix Market."""

import math
import zipfile
import zlib
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.io
import scipy.sparse

from movielens_fractal.errors import Error
from movielens_fractal.reading.archives import File
from movielens_fractal.reading.events import Reading, ReadOptions
from movielens_fractal.reading.formats import arrow
from movielens_fractal.reading.limits import check_limits
from movielens_fractal.reading.table import Table

_DAMAGE = (
    ValueError,
    OSError,
    KeyError,
    TypeError,
    OverflowError,
    EOFError,
    zipfile.BadZipFile,
    zlib.error,
)


def check_not_ordered(options: ReadOptions, label: str) -> None:
    if options.ordered:
        raise Error(f"{label} is a matrix, whose entries have no order; pass ordered=False")


def table(matrix: Any, label: str, reading: Reading) -> Table:
    if matrix.ndim != 2 or matrix.dtype.kind == "c":
        raise Error(f"{label} must be a matrix of real numbers, with rows and columns")
    check_limits(label, rows=matrix.nnz)
    entries = matrix.tocoo()
    kept = entries.data != 0 if matrix.format == "bsr" else slice(None)  # which pads its blocks
    users, items = entries.row[kept], entries.col[kept]
    reading.dropped["empty rows of the matrix"] = matrix.shape[0] - len(np.unique(users))
    reading.dropped["empty columns"] = matrix.shape[1] - len(np.unique(items))
    return arrow.of_arrow(
        pa.table({"user": users, "item": items, "rating": entries.data[kept]}), label
    )


def npz(file: File, reading: Reading) -> Table:
    try:
        with zipfile.ZipFile(file.path) as archive:
            if not {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist()):
                raise Error(
                    f"{file.label} has the arrays {', '.join(archive.namelist()[:5])}, and is not "
                    "what scipy.sparse.save_npz writes. Pass a table of them as source=."
                )
            size = 0
            for name in archive.namelist():
                with archive.open(name) as stream:
                    first = np.lib.format.read_magic(stream) == (1, 0)
                    read = (
                        np.lib.format.read_array_header_1_0
                        if first
                        else np.lib.format.read_array_header_2_0
                    )
                    shape, _, dtype = read(stream)
                size += math.prod(shape) * dtype.itemsize
                check_limits(file.label, math.prod(shape) * (name == "data.npy"), size)
        matrix = scipy.sparse.load_npz(file.path)  # which refuses a pickle
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    except Error:
        raise
    except (*_DAMAGE, NotImplementedError) as error:
        raise Error(f"{file.label} is damaged, or not a sparse matrix: {error}") from None
    return table(matrix, file.label, reading)


def market(file: File, reading: Reading) -> Table:
    try:
        _, _, entries, _, _, symmetry = scipy.io.mminfo(str(file.path))
        check_limits(file.label, rows=entries * (1 if symmetry == "general" else 2))
        if entries > file.path.stat().st_size:
            raise ValueError(f"it is too short for {entries:,} entries")
        matrix = scipy.sparse.coo_array(scipy.io.mmread(str(file.path)))
    except Error:
        raise
    except _DAMAGE as error:
        raise Error(f"{file.label} is cut off or damaged: {error}") from None
    return table(matrix, file.label, reading)
