"""Under a cap on memory, the limits of size hold, and text that is not needed is not held."""

import gzip
import json

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pyarrow.parquet
import pytest
import scipy.sparse

from tests import support

pytestmark = pytest.mark.skipif("sys.platform != 'linux'", reason="it reads /proc")

ROWS, CAP = 40_000_000, 250 << 20

# A thread ends the process once it has grown by the cap. Limits on address space would not do:
# Arrow's allocator reserves gigabytes that it never touches.
CAPPED = f"""
import os, sys, threading, time, psutil, pyarrow.dataset
import movielens_fractal as mf
from etils import epath
from movielens_fractal.reading import events, limits, read

os.environ["MOVIELENS_FRACTAL_THREADS"] = "2"
limits.MAX_ROWS, limits.MAX_BYTES = 1_000_000, int(sys.argv[1])
process = psutil.Process()
most = process.memory_info().rss + {CAP}

def watch():
    while process.memory_info().rss < most:
        time.sleep(0.005)
    os._exit(1)

threading.Thread(target=watch, daemon=True).start()
for path in sys.argv[2:]:
    try:
        print(read.from_path(epath.Path(path), events.ReadOptions()).reading.rows, flush=True)
    except mf.Error as error:
        print(error, flush=True)
"""


def capped(most_bytes, paths):
    return support.run("-c", CAPPED, most_bytes, *paths).stdout.splitlines()


@pytest.mark.slow
def test_a_small_file_that_stands_for_too_many_rows(tmp_path):
    zeros = np.zeros(ROWS, np.int32)
    table = pa.table({"user": zeros, "item": zeros})
    pyarrow.parquet.write_table(table, tmp_path / "parquet")
    pyarrow.feather.write_feather(table, tmp_path / "feather", "zstd", chunksize=ROWS)
    matrix = scipy.sparse.coo_array((zeros, (zeros, zeros)))
    scipy.sparse.save_npz(tmp_path / "matrix.npz", matrix)
    texts = {
        "csv": b"1,2\n" * ROWS,
        "json": b'{"user":1,"item":2}\n' * (ROWS // 10),
        "lists": b"".join(b"%d" % k + b" 1" * (k + 1) + b"\n" for k in range(3000)),
        "mtx": b"%%%%MatrixMarket matrix coordinate pattern general\n9 9 %d\n1 1\n" % ROWS,
    }
    for name, content in texts.items():
        (tmp_path / name).write_bytes(pa.compress(content, "zstd", asbytes=True))
    (tmp_path / "parts").mkdir()
    for k in range(60):
        pyarrow.parquet.write_table(table[:900_000], tmp_path / f"parts/part-{k}.parquet")
    printed = capped(4 << 30, tmp_path.iterdir())
    assert ["rows, over the limit" in line for line in printed] == [True] * 8, printed


def test_a_small_file_that_unpacks_to_too_many_bytes(tmp_path):
    piece = b"1,2\n" * (1 << 22)
    (tmp_path / "gzip").write_bytes(gzip.compress(piece, 1) * 300)
    (tmp_path / "zstd").write_bytes(pa.compress(piece, "zstd", asbytes=True) * 300)
    printed = capped(2 * CAP, tmp_path.iterdir())
    assert ["bytes, unpacked" in line for line in printed] == [True] * 2, printed


@pytest.mark.slow
def test_review_text_costs_no_memory(tmp_path):
    count = 50_000
    users, items = np.divmod(np.arange(count), 10)
    reviews = [f"{k} " + "so good " * (CAP // count // 5) for k in range(count)]
    table = pa.table({"user": users, "review": reviews, "item": items})
    pyarrow.csv.write_csv(table, tmp_path / "csv")
    pyarrow.parquet.write_table(table, tmp_path / "parquet")
    pyarrow.feather.write_feather(table, tmp_path / "feather")
    with open(tmp_path / "json", "w") as file:
        file.writelines(json.dumps(row) + "\n" for row in table.to_pylist())
    assert capped(4 << 30, tmp_path.iterdir()) == [str(count)] * 4
