"""Trains a TorchRec ranker on a log's own label, day by day, and scores it by AUC on the future.

python examples/train_torchrec.py  # synthetic listens: is half of the track played?
python examples/train_torchrec.py 4x2 --source events.csv --carry kind,dwell,device \\
    --item-table items.csv --user-table users.csv --label kind=buy --known device

It runs on the source and then on the expansion. Choose settings on validation, and report test.
"""

import argparse
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.stats
import torch
import torchrec
import tqdm
from torch import nn

import movielens_fractal as mf

DAY, RECENT = 86_400, (1, 3, 10)  # the latest events, whose outcomes are dense features
FIELDS = "source", "carry", "item_table", "user_table", "item_columns", "user_columns"

Features = dict[str, np.ndarray]


def parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("config", nargs="?", default="demo_listens")
    for name in FIELDS:
        parser.add_argument(f"--{name.replace('_', '-')}", help="as for mf.expand")
    parser.add_argument("--label", default="played_ratio_pct>=50", help="or as in kind=buy,cart")
    parser.add_argument("--known", nargs="*", help="columns that are known before the event")
    parser.add_argument("--length", type=int, default=50)
    parser.add_argument("--width", type=int, default=8)
    parser.add_argument("--batch-size", type=int, default=1024)
    parser.add_argument("--learning-rate", type=float, default=0.003)
    parser.add_argument("--splits", nargs="+", default=["validation", "test"], help="to score")
    parser.add_argument("--seed", type=int, default=0)
    return parser.parse_args()


def as_bags(features: Features, name: str, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns a feature's ids end to end, and how many each row has. A row has `counts` cells."""
    ids, lengths = features[name], features.get(f"{name}_lengths")
    if lengths is None:
        return ids.ravel(), counts
    rows = np.repeat(np.arange(len(counts)), counts)
    is_real = np.arange(ids.shape[-1]) < lengths[..., None]  # the rest of a list is padding
    return ids[is_real], np.bincount(rows, lengths.ravel(), len(counts)).astype(int)


class Task:
    """A log's label, and which of its columns are sparse: ids and text. The others are dense."""

    def __init__(self, data: mf.Expansion, flags: argparse.Namespace) -> None:
        self._data, self._flags = data, flags
        self.column, sign, values = re.split("(>=|=)", flags.label, maxsplit=1)
        self.sizes = {"user_id": data.num_users, "item_id": data.num_items}
        tables = [data.table(0, 1)]
        tables += [data.item_features(np.arange(data.num_items))] if data.config.item_table else []
        tables += [data.user_features(np.arange(data.num_users))] if data.config.user_table else []
        for table in tables:
            for name in set(table.column_names) - self.sizes.keys():
                if "string" in str(table[name].type):
                    self.sizes[name] = len(data.vocabulary(name))
                elif name.endswith("_id") and table is not tables[0]:
                    self.sizes[name] = int(np.nanmax(table[name].to_numpy())) + 1
        is_text = self.column in self.sizes
        self._values = [x if is_text else float(x) for x in values.split(",")]
        self._label: Any = self.column if sign == ">=" else {self.column: self._values}
        self._words = np.array(data.vocabulary(self.column), object) if is_text else None

    def outcomes(self, values: np.ndarray) -> np.ndarray:
        """Returns the label of events from its column, as a history has it."""
        if isinstance(self._label, str):
            return values >= self._values[0]
        return (
            np.isin(values, self._values)
            if self._words is None
            else np.isin(self._words, self._values)[values]
        )

    def batches(self, split: str) -> Iterable[tuple[Features, np.ndarray, np.ndarray]]:
        flags = self._flags
        options = {
            "label": self._label,
            "known": flags.known,
            "layout": "jagged",
            "seed": flags.seed,
        }
        found = mf.sequences.event_batches(
            self._data, flags.batch_size, flags.length, split, DAY, **options
        )
        for features, label, weight in tqdm.tqdm(found, split, mininterval=1, leave=False):
            features["history_item_id"] = features.pop("item_ids")
            label = (
                label[:, -1] >= self._values[0] if isinstance(self._label, str) else label[:, -1]
            )
            yield features, label.astype(np.float32), weight

    def recent(
        self, features: Features, among: Callable[[np.ndarray, np.ndarray], Any]
    ) -> np.ndarray:
        """Returns the mean outcome and the count of the history events that `among` picks.

        It is given each event's row of the batch, and how many events back it lies.
        """
        lengths, column = features["lengths"], features[f"history_{self.column}"]
        rows = np.repeat(np.arange(len(lengths)), lengths)
        picked = among(rows, np.cumsum(lengths)[rows] - np.arange(len(rows))) & ~np.isnan(column)
        counts = np.bincount(rows, picked, len(lengths))
        positives = np.bincount(rows, picked & self.outcomes(column), len(lengths))
        return np.column_stack([(positives - counts / 2) / (counts + 1), np.log1p(counts) / 4])

    def inputs(self, features: Features, with_history: bool) -> tuple[Any, torch.Tensor]:
        """Returns the sparse features as TorchRec takes them, and the dense ones."""
        size = len(features["lengths"])
        own = {
            name: values.reshape(size, -1)
            for name, values in sorted(features.items())
            if not name.startswith("history_")
            and name not in ("lengths", "timestamp", "timestamps")
        }
        bags = {x: as_bags(features, x, np.full(size, 1)) for x in own if x in self.sizes}
        numbers = (np.nan_to_num(y.astype(np.float32)) for x, y in own.items() if x not in bags)
        dense = [np.zeros((size, 1)), *map(np.arcsinh, numbers)]
        if with_history:
            for count in (*RECENT, self._flags.length):
                dense.append(self.recent(features, lambda _, back, count=count: back <= count))
            for name in (x for x in sorted(self.sizes) if f"history_{x}" in features):
                earlier = features[f"history_{name}"]
                bags[f"history_{name}"] = as_bags(features, f"history_{name}", features["lengths"])
                if name in own and earlier.ndim == 1:  # how it went with this artist, say
                    dense.append(
                        self.recent(
                            features, lambda rows, _, x=earlier, y=own[name]: x == y[rows, 0]
                        )
                    )
        values, lengths = (
            np.nan_to_num(np.concatenate(x)).astype(np.int64)
            for x in zip(*bags.values(), strict=True)
        )
        sparse = torchrec.KeyedJaggedTensor(
            [*bags], torch.from_numpy(values), lengths=torch.from_numpy(lengths)
        )
        return sparse, torch.from_numpy(np.hstack(dense).astype(np.float32))


class Ranker(nn.Module):
    """Pools each sparse feature, and passes them with the dense ones through a small network."""

    def __init__(self, task: Task, with_history: bool, width: int) -> None:
        super().__init__()
        self._task, self._with_history = task, with_history
        sparse, dense = task.inputs(next(iter(task.batches("train")))[0], with_history)
        keys = sparse.keys()
        shared = {x: [y for y in (x, f"history_{x}") if y in keys] for x in sorted(task.sizes)}
        tables = [
            torchrec.EmbeddingBagConfig(
                task.sizes[name],
                width,
                f"table_{k}",
                feature_names=names,
                pooling=torchrec.PoolingType.MEAN,
                weight_init_min=-0.01,
                weight_init_max=0.01,
            )
            for k, (name, names) in enumerate(shared.items())
            if names
        ]
        self.bags = torchrec.EmbeddingBagCollection(tables)
        self.head = nn.Sequential(
            nn.Linear(width * len(keys) + dense.shape[1], 32), nn.ReLU(), nn.Linear(32, 1)
        )

    def forward(self, features: Features) -> torch.Tensor:
        sparse, dense = self._task.inputs(features, self._with_history)
        return self.head(torch.cat([self.bags(sparse).values(), dense], dim=1))[:, 0]


def trained(task: Task, with_history: bool, flags: argparse.Namespace) -> Ranker:
    torch.manual_seed(flags.seed)
    model = Ranker(task, with_history, flags.width)
    optimizer = torch.optim.Adam(model.parameters(), flags.learning_rate, fused=True)
    for features, *arrays in task.batches("train"):
        optimizer.zero_grad()
        label, weight = map(torch.from_numpy, arrays)
        nn.functional.binary_cross_entropy_with_logits(model(features), label, weight).backward()
        optimizer.step()
    return model


@torch.no_grad()
def auc(score: Callable[[Features], Any], batches: Iterable) -> float:
    """Returns the chance that a positive scores above a negative, where a tie counts half."""
    found = [(np.asarray(score(x))[weight > 0], label[weight > 0]) for x, label, weight in batches]
    scores, labels = map(np.concatenate, zip(*found, strict=True))
    positives, negatives = scores[labels > 0], scores[labels == 0]
    return (
        scipy.stats.mannwhitneyu(positives, negatives).statistic / len(positives) / len(negatives)
    )


def report(name: str, data: mf.Expansion, flags: argparse.Namespace) -> None:
    task, counts = Task(data, flags), data.item_counts()
    scorers = {
        "item popularity": lambda x: counts[x["item_id"][:, -1]],
        "the last outcome": lambda x: task.recent(x, lambda _, back: back == 1)[:, 0],
        "without history": trained(task, False, flags),
        "with history": trained(task, True, flags),
    }
    for label, score in scorers.items():
        figures = (f"{split} AUC {auc(score, task.batches(split)):.4f}" for split in flags.splits)
        print(f"{name + ', ' + label + ':':30}", *figures, sep="  ")


def main() -> None:
    flags = parse_flags()
    given = {name: getattr(flags, name) for name in FIELDS if getattr(flags, name)}
    if flags.known is None and not given:
        flags.known = ["is_organic"]
    log = {"growth": "natural", "repeats": True, "with_timestamps": True, "seed": flags.seed}
    data = mf.expand(flags.config, **log, **given, test_from=0.9, with_validation=True, gap=1800)
    print(data)
    report("source", mf.expand(data, rows=1, cols=1), flags)
    report("expansion", data, flags)


if __name__ == "__main__":
    main()
