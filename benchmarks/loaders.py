"""What people feed JAX and PyTorch with when they have stored data."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.harness import BATCH, Bench, Figures
from benchmarks.product import HISTORIES, LENGTH, SEQUENCE_BATCH

_STORED = 20_000_000  # pairs; all of 16x32 would take 10 GB, and be slower for it


def _pairs(bench: Bench, count: int) -> tuple[np.ndarray, int]:
    data = bench.expand()
    numbers = np.arange(0, data.num_interactions(), 1 + data.num_interactions() // count)
    return np.column_stack(data.interactions(numbers)), data.num_items


def _with_negatives(pairs: np.ndarray, num_items: int, rng: np.random.Generator) -> tuple:
    """The negatives are not checked against the user's items, which only ours pay for."""
    negatives = rng.integers(num_items, size=4 * len(pairs), dtype=np.int32)
    labels = (np.arange(5 * len(pairs)) < len(pairs)).astype(np.float32)
    return np.tile(pairs[:, 0], 5), np.append(pairs[:, 1], negatives), labels


def torch_loader(bench: Bench) -> Figures:
    """A `DataLoader` with a worker for each core, each of which gathers whole batches at once."""
    import torch

    pairs, num_items = _pairs(bench, _STORED)
    order, size = np.random.default_rng(0).permutation(len(pairs)), min(BATCH // 5, len(pairs) // 2)

    class Stored(torch.utils.data.Dataset):
        def __getitem__(self, step: int) -> tuple:
            own = order[step * size % (len(order) - size) :][:size]
            return _with_negatives(pairs.take(own, axis=0), num_items, np.random.default_rng(step))

    options = {"sampler": range(10**9), "num_workers": torch.get_num_threads()}
    return bench.sustained(
        len(x[0]) for x in torch.utils.data.DataLoader(Stored(), None, **options)
    )


def grain_records(bench: Bench, pairs_per_record: int) -> Figures:
    """Grain's global shuffle over an ArrayRecord file in the page cache."""
    import grain
    from array_record.python.array_record_module import ArrayRecordWriter

    pairs, num_items = _pairs(bench, min(_STORED, 100_000 * pairs_per_record))
    path, rng = str(bench.empty("records") / "pairs.array_record"), np.random.default_rng(0)
    writer = ArrayRecordWriter(path, "group_size:1,uncompressed")
    for start in range(0, len(pairs), pairs_per_record):
        writer.write(pairs[start : start + pairs_per_record].tobytes())
    writer.close()

    def batch(records: Any) -> tuple:
        found = np.frombuffer(b"".join(records), pairs.dtype).reshape(-1, 2)
        return _with_negatives(found, num_items, rng)

    dataset = grain.MapDataset.source(grain.sources.ArrayRecordDataSource(path)).shuffle(0).repeat()
    dataset = dataset.batch(BATCH // 5 // pairs_per_record, batch_fn=batch)
    return bench.sustained(len(x[0]) for x in dataset.to_iter_dataset(grain.ReadOptions(0, 0)))


def numpy_merge(bench: Bench) -> Figures:
    """Merges and pads each user's histories, given a table of which they are. One block row's."""
    data, rng = bench.expand(**HISTORIES), np.random.default_rng(0)
    source, times = data.source.train, data.source.timestamps["train"]
    height, width = source.shape
    origins = np.column_stack([rng.permutation(height) for _ in range(data.config.cols)])
    origins[rng.random(origins.shape) >= data.keep_rates.mean(axis=0)] = -1

    def batches() -> Iterator[int]:
        for _ in itertools.count():
            items, stamps = np.zeros((2, SEQUENCE_BATCH, LENGTH), np.int64)
            mask, count = np.zeros(items.shape, bool), 0
            for k, user in enumerate(rng.integers(height, size=SEQUENCE_BATCH)):
                own = [
                    (j, slice(*source.indptr[row : row + 2]))
                    for j, row in enumerate(origins[user])
                    if row >= 0
                ]
                if own:
                    ids = np.concatenate([j * width + source.indices[at] for j, at in own])
                    when = np.concatenate([times[at] for _, at in own])
                    last = np.argsort(when, kind="stable")[-LENGTH:]
                    items[k, -len(last) :], stamps[k, -len(last) :] = ids[last], when[last]
                    mask[k, -len(last) :], count = True, count + 1
            yield count

    return bench.sustained(batches())
