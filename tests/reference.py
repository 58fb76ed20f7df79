"""The method again, slow and plain, in Python integers and SciPy. It shares no code with the
package, so it also fixes the format: what it gives must never change.
"""

import numpy as np
import scipy.linalg
import scipy.sparse
import skimage.transform

WORD = 2**32
GOLDEN, MIX_1, MIX_2 = 0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35
ROUNDS = (0x27D4EB2F, 0x165667B1, 0xD3A2646D, 0xFD7046C5, 0xB55A4F09, 0x68E31DA5)
PURPOSES = {"train": 1, "test": 2, "rows": 3, "columns": 4}


def split(table):
    """Returns the train and test pairs of a table, by their original ids."""
    latest = table.groupby(["userId", "movieId"], as_index=False).timestamp.max()
    latest = latest[latest.groupby("userId").timestamp.transform("nunique") > 1]
    last = latest.timestamp == latest.groupby("userId").timestamp.transform("max")
    return [set(zip(x.userId, x.movieId, strict=True)) for x in (latest[~last], latest[last])]


def reduced(train, m, n):
    k = min(m, n)
    u, s, vt = np.linalg.svd(train.toarray().astype(float), full_matrices=False)
    left = skimage.transform.resize_local_mean(u[:, :k], (m, k))
    right = skimage.transform.resize_local_mean(vt[:k], (k, n))
    product = scipy.linalg.polar(left)[0] @ np.diag(s[:k]) @ scipy.linalg.polar(right)[0]
    return product / np.ptp(product)


def absorb(key, word):
    x = (key + word * GOLDEN) % WORD
    x = (x ^ x >> 16) * MIX_1 % WORD
    x = (x ^ x >> 13) * MIX_2 % WORD
    return x ^ x >> 16


def block_key(seed, purpose, block):
    key = 0
    for word in (seed % WORD, seed // WORD, PURPOSES[purpose]):
        key = absorb(key, word + 1)
    return absorb(key, block)


class Grid:
    """The numbers under `size`, in rows of `width`."""

    def __init__(self, size, widest=None):
        bits = max((widest or size) - 1, 0).bit_length()
        self.width = 2 ** max(bits // 2, bits - 15)
        self.rows, self.rest = divmod(size, self.width)

    @staticmethod
    def hash(half, key, index):
        x = (half ^ key * ROUNDS[index] % WORD) * MIX_1 % WORD
        return (x ^ x >> 15) * MIX_2 % WORD

    def flip(self, x, key, index):
        row, column = divmod(x, self.width)
        h = self.hash(row, key, index)
        return x if row == self.rows else row * self.width + (column ^ (h ^ h >> 16) % self.width)

    def rotate(self, x, key, index):
        row, column = divmod(x, self.width)
        height = self.rows + (column < self.rest)
        step = (self.hash(column, key, index) >> 16) * height >> 16
        return (row + step) % height * self.width + column

    def permute(self, x, key):
        return self.rotate(self.flip(self.rotate(self.flip(x, key, 0), key, 1), key, 2), key, 3)

    def rank(self, x, key):
        row, column = divmod(x, self.width)
        row = row if row == self.rows else Grid(self.rows).permute(row, key)
        return self.rotate(self.flip(row * self.width + column, key, 4), key, 5)


def shuffle(line, group, key):
    """Returns the new id of each id, when each group of a line is permuted."""
    moved = np.empty(len(line), int)
    for first in range(0, len(line), group):
        members = line[first : first + group]
        grid, own = Grid(len(members), min(group, len(line))), (key + first * GOLDEN) % WORD
        moved[members] = [members[grid.permute(x, own)] for x in range(len(members))]
    return moved


def dropped(data, name, i, j):
    """Returns what block (i, j) keeps of a split, unshuffled and in order of rank."""
    source = getattr(data.source, name).tocoo()
    key = block_key(data.config.seed, name, i * data.config.cols + j)
    ranks = [Grid(source.nnz).rank(entry, key) for entry in range(source.nnz)]
    kept = np.argsort(ranks)[: round(data.keep_rates[i, j] * source.nnz)]
    values = data.source.ratings[name] if data.config.with_ratings else source.data
    return scipy.sparse.coo_array(
        (values[kept], (source.row[kept], source.col[kept])), source.shape
    )


def shuffled(data, matrix, i, j):
    """Returns a matrix with the rows and columns of block (i, j)."""
    group = {"uniform": 2**30, "similar": 8, "none": 1}[data.config.shuffle]
    layout, moved = data._plan.splits["train"].layout, []
    for axis, name in enumerate(("rows", "columns")):
        line = getattr(layout, name).line if group == 8 else np.arange(matrix.shape[axis])
        key = block_key(data.config.seed, name, i * data.config.cols + j)
        moved.append(shuffle(line, group, key)[matrix.coords[axis]])
    return scipy.sparse.coo_array((matrix.data, tuple(moved)), matrix.shape)


def interactions(data, name):
    """Returns the users, items and values of a split, in the order of their numbers."""
    height, width = data.source.train.shape
    found = []
    for i, j in np.ndindex(data.keep_rates.shape):
        block = shuffled(data, dropped(data, name, i, j), i, j)
        found.append((i * height + block.row, j * width + block.col, block.data))
    return [np.concatenate(column) for column in zip(*found, strict=True)]
