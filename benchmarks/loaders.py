"""What people feed JAX and PyTorch with when they have stored data."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.harness import BATCH, Bench, Figures
from benchmarks.product import EVENT_BATCH, HISTORIES, LENGTH, SEQUENCE_BATCH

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


def _merger(bench: Bench) -> tuple[np.ndarray, Callable[[int], tuple[np.ndarray, np.ndarray]]]:
    """Returns the sizes of a block row's users, and what joins the source's histories for one."""
    data, rng = bench.expand(**HISTORIES), np.random.default_rng(0)
    source, times = data.source.train, data.source.timestamps["train"]
    height, width = source.shape
    origins = np.column_stack([rng.permutation(height) for _ in range(data.config.cols)])
    origins[rng.random(origins.shape) >= data.keep_rates.mean(axis=0)] = -1

    def events_of(user: int) -> tuple[np.ndarray, np.ndarray]:
        own = [(j, slice(*source.indptr[x : x + 2])) for j, x in enumerate(origins[user]) if x >= 0]
        ids = np.concatenate([j * width + source.indices[at] for j, at in own])
        return ids, np.concatenate([times[at] for _, at in own])

    return np.append(np.diff(source.indptr), 0)[origins].sum(axis=1), events_of


def numpy_merge(bench: Bench) -> Figures:
    """Merges and pads each user's histories, given a table of which they are."""
    (sizes, events_of), rng = _merger(bench), np.random.default_rng(0)

    def batch() -> int:
        items, stamps = np.zeros((2, SEQUENCE_BATCH, LENGTH), np.int64)
        mask = np.zeros(items.shape, bool)
        for k, user in enumerate(rng.choice(np.flatnonzero(sizes), SEQUENCE_BATCH)):
            ids, when = events_of(user)
            last = np.argsort(when, kind="stable")[-LENGTH:]
            items[k, -len(last) :], stamps[k, -len(last) :] = ids[last], when[last]
            mask[k, -len(last) :] = True
        return SEQUENCE_BATCH

    return bench.sustained(batch() for _ in itertools.count())


def numpy_events(bench: Bench, length: int) -> Figures:
    """Merges the source's stored histories for each event, and keeps what came before it."""
    (sizes, events_of), rng = _merger(bench), np.random.default_rng(0)
    ends = np.cumsum(sizes)

    def batch() -> int:
        numbers, rows = rng.integers(ends[-1], size=EVENT_BATCH), []
        users = np.searchsorted(ends, numbers, side="right")
        for user, event in zip(users, numbers - ends[users], strict=True):
            ids, when = events_of(user)
            earlier = np.flatnonzero(when < when[event])
            last = earlier[np.argsort(when[earlier], kind="stable")[-length:]]
            rows.append((ids[last], when[last]))
        items, _ = map(np.concatenate, zip(*rows, strict=True))
        return len(items)

    return bench.sustained(batch() for _ in itertools.count())


def numpy_cut(bench: Bench, length: int) -> Figures:
    """Cuts each event's history out of merged histories. All would take 15 GB; these are few."""
    data, rng = bench.expand(**HISTORIES), np.random.default_rng(0)
    indptr, items, times, _ = data.histories_of(rng.integers(data.num_users, size=50_000))

    def batches() -> Iterator[int]:
        for _ in itertools.count():
            events = rng.integers(len(items), size=EVENT_BATCH)
            starts, spans = indptr[np.searchsorted(indptr, events, side="right") - 1], []
            for event, start in zip(events.tolist(), starts.tolist(), strict=True):
                stop = start + int(times[start:event].searchsorted(times[event]))
                spans.append(slice(max(start, stop - length), stop))
            history = [np.concatenate([x[span] for span in spans]) for x in (items, times)]
            yield len(history[0])

    return bench.sustained(batches())
