"""Batches of histories: a row for each user who has a train event, padded on the left."""

import numpy as np
from numpy import uint64 as u64
from numpy.typing import NDArray

from movielens_fractal.batches.batches import Batch, Maker
from movielens_fractal.epochs.schedule import Schedule, Shard, padding_ids
from movielens_fractal.errors import check_int, check_seed
from movielens_fractal.expansion import targets
from movielens_fractal.expansion.context import Context
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.expansion.split import Rows
from movielens_fractal.foundations import parallel, progress, randomness
from movielens_fractal.foundations.arrays import Int64s
from movielens_fractal.foundations.compiler import kernel
from movielens_fractal.foundations.randomness import Purpose


class _Histories:
    """The users who have a train event, numbered in id order, at two bits for each user."""

    def __init__(self, known: Context, batch_size: int, length: int, shard: Shard) -> None:
        self.known, train = known, known.train
        train.check_timed("a batch of sequences")
        train.check_filled("train")
        batch_size = shard.checked("batch_size", batch_size)
        self.length = check_int("length", length, 1)
        shard.check_width("batch_size", batch_size, "length", self.length)
        self.train, self._bits = train, np.zeros((train.m, -(-train.height // 64)), "<u8")

        def mark(i: int) -> None:
            packed = np.packbits(train.occupied(i), bitorder="little")
            self._bits[i].view(np.uint8)[: len(packed)] = packed

        with progress.waiting("Finding the users who have a train event"):
            parallel.each(mark, range(train.m))
        self._through = np.cumsum(np.bitwise_count(self._bits), dtype=np.int64)
        self.schedule = Schedule(int(self._through[-1]), batch_size, shard)

    def numbers(self, first: int) -> Int64s:
        """Returns the positions in the epoch of the real rows of a batch."""
        return first + np.arange(self.schedule.real(first))

    def fill(self, numbers: Int64s, first: int, out: dict[str, np.ndarray]) -> Rows:
        """Writes the features of a batch, whose real rows are the users with these numbers."""
        train, words = self.train, np.searchsorted(self._through, numbers, side="right")
        places = self._through[words] - numbers
        _find_bits(self._bits.ravel()[words], places)
        i, words = np.divmod(words, self._bits.shape[1])
        rows = self.known.histories(i * train.height + 64 * words + places, self.length)
        out["user_id"][:] = np.append(
            rows.users, padding_ids(self.schedule, first, train.num_users)
        )
        _pad(rows.indptr, rows.items, out["item_ids"])
        _pad(rows.indptr, rows.carried["timestamp"], out["timestamps"])
        _pad(rows.indptr, np.ones(len(rows.items), bool), out["mask"])
        return rows

    def features(self, count: int) -> dict[str, np.ndarray]:
        shape, ids = (count, self.schedule.size, self.length), self.train.dtype
        types = {"item_ids": ids, "timestamps": np.dtype(np.int64), "mask": np.dtype(bool)}
        return {"user_id": np.empty(shape[:2], ids)} | {
            name: np.empty(shape, dtype) for name, dtype in types.items()
        }


@kernel
def _find_bits(words: NDArray[np.uint64], counts: Int64s) -> None:
    """Replaces each count with the place of that one of its word, counted from the top."""
    for t in range(len(words)):
        place = 64
        while counts[t]:
            place -= 1
            counts[t] -= np.int64(words[t] >> u64(place) & u64(1))
        counts[t] = place


@kernel
def _pad(indptr: Int64s, values: np.ndarray, out: np.ndarray) -> None:
    """Writes each row's values at its end, and zeros before them and in the rows that are left."""
    for k in range(len(out)):
        own = values[indptr[k] : indptr[k + 1]] if k + 1 < len(indptr) else values[:0]
        gap = out.shape[1] - len(own)
        head, tail = out[k][:gap], out[k][gap:]
        for t in range(len(head)):
            head[t] = 0
        for t in range(len(own)):
            tail[t] = own[t]


def sequence_training(
    plan: Plan, batch_size: int, length: int, seed: int, epochs: int | None, shard: tuple[int, int]
) -> Maker:
    histories = _Histories(plan.through("train"), batch_size, length, Shard.of(shard))
    key = randomness.derive_key(check_seed("seed", seed), Purpose.SEQUENCES)

    def compute(numbers: Int64s, firsts: Int64s) -> Batch:
        features = histories.features(len(firsts))
        for k, (own, first) in enumerate(zip(randomness.hashes(key, numbers), firsts, strict=True)):
            chosen = randomness.permuted(own, histories.schedule.rows, histories.numbers(first))
            histories.fill(chosen, first, {name: x[k] for name, x in features.items()})
        items, mask = features["item_ids"], features["mask"]
        following, weights = np.empty_like(items), mask.astype(np.float32)
        np.multiply(items[..., 1:], mask[..., :-1], out=following[..., :-1])
        following[..., -1] = weights[..., -1] = 0  # what follows the last train event is held out
        return features, following, weights

    return Maker(histories.schedule, epochs, histories.length, compute)


def sequence_evaluation(
    plan: Plan, batch_size: int, length: int, seed: int, shard: tuple[int, int], split: str = "test"
) -> Maker:
    known, test = plan.held_out(split)
    histories, seed = (
        _Histories(known, batch_size, length, Shard.of(shard)),
        check_seed("seed", seed),
    )
    test.check_filled(split)

    def compute(_: Int64s, firsts: Int64s) -> Batch:
        features = histories.features(len(firsts))
        items = np.zeros_like(features["user_id"])
        weights = np.zeros(items.shape, np.float32)
        for k, first in enumerate(firsts):
            own = {name: x[k] for name, x in features.items()}
            rows = histories.fill(histories.numbers(first), first, own)
            held = targets.following(rows, test.histories(rows.users), plan.source, seed)
            at = np.flatnonzero(held.sizes)
            items[k, at], weights[k, at] = held.items, 1
        return features, items, weights

    return Maker(histories.schedule, 1, histories.length, compute)
