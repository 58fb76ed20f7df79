"""The method again, slow and plain, in Python integers and SciPy. It shares no code with the
package, so it also fixes the format: what it gives must never change.
"""

import itertools

import numpy as np
import scipy.linalg
import scipy.sparse
import skimage.transform

WORD = 2**32
GOLDEN, MIX_1, MIX_2 = 0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35
ROUNDS = (0x27D4EB2F, 0x165667B1, 0xD3A2646D, 0xFD7046C5, 0xB55A4F09, 0x68E31DA5)
PURPOSES = {"train": 1, "test": 2, "rows": 3, "columns": 4, "order": 16, "window": 17, "ties": 18}
PURPOSES |= {"validation": 21, "dealing": 22, "variants": 25, "spare variants": 26}
PURPOSES |= {"owners": 28, "slots": 29, "jitter": 30}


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


def purpose_key(seed, purpose):
    key = 0
    for word in (seed % WORD, seed // WORD, PURPOSES[purpose]):
        key = absorb(key, word + 1)
    return key


def block_key(seed, purpose, block):
    return absorb(purpose_key(seed, purpose), block)


def hashed(seed, purpose, counter):
    return absorb(block_key(seed, purpose, counter // WORD), counter)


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


def user_order(data):
    """With whole histories, the one keyed order of the source's users."""
    height, key = data.source.train.shape[0], purpose_key(data.config.seed, "order")
    return [Grid(height).permute(x, key) for x in range(height)]


def window(data, i, j):
    """Returns the source's users that block (i, j) keeps whole."""
    order, sizes = user_order(data), np.diff(data.source.train.indptr)
    if data.config.keep == "balanced":
        seed, (m, n) = data.config.seed, data.keep_rates.shape
        turns = sorted(range(m), key=lambda row: hashed(seed, "dealing", row * n + j))
        before = sum(data.keep_rates[row, j] for row in turns[: turns.index(i)])
        start = hashed(seed, "window", j) * len(order) // WORD
        ends = (start + int(x * len(order)) for x in (before, before + data.keep_rates[i, j]))
        return [order[x % len(order)] for x in range(*ends)]
    first = hashed(data.config.seed, "window", i * data.config.cols + j) * len(order) // WORD
    circle, wanted = order[first:] + order[:first], data.keep_rates[i, j] * sizes.sum()
    return min(
        (circle[:k] for k in range(len(order) + 1)), key=lambda x: abs(sizes[x].sum() - wanted)
    )


def kept(data, name, i, j):
    """Returns the entries of a split that block (i, j) keeps, in order of rank."""
    source = getattr(data.source, name)
    if data.config.keep != "interactions":
        rows = window(data, i, j)
        return np.array([x for row in rows for x in range(*source.indptr[row : row + 2])], int)
    key = block_key(data.config.seed, name, i * data.config.cols + j)
    ranks = [Grid(source.nnz).rank(entry, key) for entry in range(source.nnz)]
    return np.argsort(ranks)[: round(data.keep_rates[i, j] * source.nnz)]


def dropped(data, name, i, j):
    """Returns what block (i, j) keeps of a split, unshuffled. A value is 1 + its entry."""
    source, entries = getattr(data.source, name).tocoo(), kept(data, name, i, j)
    cells = source.row[entries], source.col[entries]
    return scipy.sparse.coo_array((entries + 1, cells), source.shape)


def shuffled(data, matrix, i, j):
    """Returns a matrix with the rows and columns of block (i, j)."""
    group = {"uniform": 2**30, "similar": 8, "none": 1}[data.config.shuffle]
    axes, moved, whole = (
        data._plan.splits["train"].blueprint,
        [],
        data.config.keep != "interactions",
    )
    for axis, name in enumerate(("rows", "columns")[: 2 - whole]):
        line = getattr(axes, name).line if group == 8 else np.arange(matrix.shape[axis])
        key = block_key(data.config.seed, name, i * data.config.cols + j)
        ids = matrix.coords[axis]
        if whole and group > 8:  # users start from their places in the keyed order
            ids = np.argsort(user_order(data))[ids]
        moved.append(shuffle(line, group, key)[ids])
    return scipy.sparse.coo_array((matrix.data, (*moved, matrix.col)[:2]), matrix.shape)


def variant_counts(data):
    """With the long tail: how many items each of the source's becomes."""
    users = [max(x, 1) for x in (data.source.train.toarray() > 0).sum(axis=0).tolist()]

    def at(t):
        return [min(max(t // d, 1), data.config.rows * d) for d in users]

    t = 0
    while sum(at(t)) < data.num_items and sum(at(t + 1)) <= data.num_items:
        t += 1
    counts, key = at(t), purpose_key(data.config.seed, "spare variants")
    rising = [item for item, more in enumerate(at(t + 1)) if more > counts[item]]
    for k in range(data.num_items - sum(counts)):
        counts[rising[Grid(len(rising)).permute(k, key)]] += 1
    return counts


def long_tail(data, name):
    source, counts, found = getattr(data.source, name), variant_counts(data), []
    for user in range(data.num_users):
        key, row = hashed(data.config.seed, "variants", user), user % source.shape[0]
        for entry in range(*source.indptr[row : row + 2]):
            column = int(source.indices[entry])
            variant = absorb(key, column) * counts[column] // WORD
            found.append((user, sum(counts[:column]) + variant, entry))
    return list(np.transpose(found))


def new_sizes(once, count, times):
    """With natural growth: the users of each new item, largest first."""
    sizes, low, high = np.arange(1.0, times + 1), -20.0, 44.0
    for _ in range(50):
        exponent = (low + high) / 2
        law = sizes**-exponent / np.sum(sizes**-exponent)
        is_too_flat = count * (law @ sizes) > max((times - 1) * once, count)
        low, high = (exponent, high) if is_too_flat else (low, exponent)
    quantiles = (np.arange(count)[::-1] + 0.5) / count
    return (1 + np.searchsorted(np.cumsum(law)[:-1], quantiles)).tolist()


def owned_sizes(data, degrees):
    """Returns the sizes of the new items of each source item."""
    times, owned = data.config.rows, [[] for _ in degrees]
    waiting = new_sizes(degrees.count(1), data.num_items - len(degrees), times)
    room, able, drawn = [(times - 1) * degree for degree in degrees], [], 0
    largest = max(waiting, default=0)
    parked = [(min(amount, largest), item) for item, amount in enumerate(room)]
    for size in range(largest, 0, -1):
        able += [item for amount, item in parked if amount == size]
        while waiting and waiting[0] >= size and able and sum(room) - size >= len(waiting) - 1:
            place = hashed(data.config.seed, "owners", drawn) * len(able) // WORD
            owner, drawn, waiting = able[place], drawn + 1, waiting[1:]
            owned[owner].append(size)
            room[owner] -= size
            if room[owner] < size:
                able[place] = able[-1]
                able.pop()
                parked.insert(0, (room[owner], owner))
    return owned


def natural(data, name):
    source, rows = getattr(data.source, name), []
    fans = [np.flatnonzero(column).tolist() for column in data.source.train.toarray().T]
    owned = owned_sizes(data, [len(users) for users in fans])
    ids = [0, *itertools.accumulate(1 + len(sizes) for sizes in owned)]
    for user in range(data.num_users):
        copy, row = divmod(user, source.shape[0])
        for entry in range(*source.indptr[row : row + 2]):
            column = int(source.indices[entry])
            item, key = ids[column], hashed(data.config.seed, "slots", column)
            if copy and owned[column]:
                slots = (data.config.rows - 1) * len(fans[column])
                if row in fans[column]:
                    slot = (copy - 1) * len(fans[column]) + fans[column].index(row)
                    rank = Grid(slots).permute(slot, key)
                else:
                    high = absorb(absorb(key, copy), row)
                    rank = (high << 31 ^ absorb(high, row)) % slots
                takers = [item + 1 + k for k, size in enumerate(owned[column]) for _ in range(size)]
                item = takers[rank] if rank < len(takers) else item
            rows.append((user, item, entry))
    return list(np.transpose(rows))


def natural_delays(data):
    """Of a source whose times are seconds since 1970."""
    times, count = sorted(data.source.timestamps["train"].tolist()), data.config.rows
    hour, day, week = 3600, 86_400, 7 * 86_400
    margin = min(max((len(times) + 49) // 100, 1), (len(times) - 1) // 2)
    width = (times[-1 - margin] - times[margin]) // 3
    step = week if width >= 8 * week and len(times) >= 100_000 else day
    offsets = [(time - times[len(times) // 2]) % day for time in times]
    are_dates = sum(x not in (0, hour, day - hour) for x in offsets) <= margin
    delays = []
    for copy in range(count):
        steps = copy * width // count // step - count // 2 * width // count // step
        jitter = (hashed(data.config.seed, "jitter", copy) >> 16) * hour // 2**16 - hour // 2
        delays.append(steps * step + (0 if are_dates or count == 1 else jitter))
    return sorted(delays)


def delay(data, user):
    """Returns how much later than the source's a user's events are."""
    if data.config.growth == "natural":
        return natural_delays(data)[user // len(data.source.user_ids)]
    if data.config.growth != "long_tail":
        return 0
    times = np.concatenate(list(data.source.timestamps.values()))
    spread = int(data.config.time_spread * int(np.ptp(times)))
    return user // len(data.source.user_ids) * spread // data.config.rows


def copies(data, name):
    """Returns the users, items and source entries of a split, in the order of their numbers."""
    if data.config.growth == "long_tail":
        return long_tail(data, name)
    if data.config.growth == "natural":
        return natural(data, name)
    height, width = data.source.train.shape
    found = []
    for i, j in np.ndindex(data.keep_rates.shape):
        block = shuffled(data, dropped(data, name, i, j), i, j)
        found.append((i * height + block.row, j * width + block.col, block.data - 1))
    return [np.concatenate(column) for column in zip(*found, strict=True)]


def interactions(data, name):
    """Like `copies`, with the values of the matrix in place of the entries."""
    users, items, entries = copies(data, name)
    rated = data.config.with_ratings
    return users, items, data.source.ratings[name][entries] if rated else np.ones(len(users))


def histories(data, name):
    """Returns each user's (item, time) in time order."""
    source, seed = getattr(data.source, name), data.config.seed
    height, width = source.shape
    turns = {}  # of a source row's entries, where their times are equal
    for row in range(height):
        entries = list(range(*source.indptr[row : row + 2]))
        for t in range(1, len(entries)):
            other = absorb(hashed(seed, "ties", row), t) * (t + 1) // WORD
            entries[t], entries[other] = entries[other], entries[t]
        turns |= {entry: turn for turn, entry in enumerate(entries)}
    found = [[] for _ in range(data.num_users)]
    delays = [delay(data, user) for user in range(0, data.num_users, height)]
    for user, item, entry in np.transpose(copies(data, name)).tolist():
        is_grid = data.config.growth == "fractal"
        block = user // height * data.config.cols + item // width if is_grid else 0
        turn = absorb(hashed(seed, "ties", user), block), turns[entry]
        found[user].append(
            (int(data.source.timestamps[name][entry]) + delays[user // height], turn, item)
        )
    return [[(item, time) for time, _, item in sorted(events)] for events in found]
