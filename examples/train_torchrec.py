"""Trains a small TorchRec ranker on events in time order, and scores it by AUC on the future.

python examples/train_torchrec.py  # under a minute on two cores

The source is cut in time. The model sees each train event once, a month at a time, and must then
tell later events from items that their user never had. Choose settings on validation, and report
test.
"""

import argparse
from collections.abc import Callable, Iterable

import numpy as np
import scipy.stats
import torch
import torchrec
import tqdm
from torch import nn

import movielens_fractal as mf

MONTH = 30 * 86_400

Features = dict[str, np.ndarray]


def parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("shape", nargs="?", default="8x4")
    parser.add_argument("--source", default="ml-latest-small")
    parser.add_argument("--length", type=int, default=30)
    parser.add_argument("--width", type=int, default=16)
    parser.add_argument("--batch-size", type=int, default=2048)
    parser.add_argument("--learning-rate", type=float, default=0.01)
    parser.add_argument("--seed", type=int, default=0)
    return parser.parse_args()


class Ranker(nn.Module):
    """Scores items against a vector for the user, to which it may add one for their history."""

    def __init__(self, data: mf.Expansion, width: int, with_histories: bool) -> None:
        super().__init__()
        self.users = nn.Embedding(data.num_users, width)
        self.items, self.biases = (
            nn.Embedding(data.num_items, width),
            nn.Embedding(data.num_items, 1),
        )
        for table in (self.users, self.items, self.biases):
            nn.init.normal_(table.weight, std=0.01)
        history = torchrec.EmbeddingBagConfig(
            data.num_items,
            width,
            "history",
            feature_names=["history"],
            pooling=torchrec.PoolingType.MEAN,
        )
        self.bags = torchrec.EmbeddingBagCollection([history]) if with_histories else None

    def forward(self, features: Features) -> torch.Tensor:
        tensors = {name: torch.from_numpy(array) for name, array in features.items()}
        vectors, items = self.users(tensors["user_id"]), tensors["item_id"]
        if self.bags is not None:
            # The batch's own memory is the jagged tensor's: no copy, and no loop.
            histories = torchrec.KeyedJaggedTensor(
                ["history"], tensors["item_ids"], lengths=tensors["lengths"]
            )
            vectors = vectors + self.bags(histories)["history"]
        return (self.items(items) * vectors[:, None]).sum(-1) + self.biases(items)[..., 0]


def train(model: Ranker, batches: Iterable, learning_rate: float) -> None:
    optimizer = torch.optim.Adam(model.parameters(), learning_rate, fused=True)
    for features, label, weight in tqdm.tqdm(batches, mininterval=1):
        label, weight = torch.from_numpy(label), torch.from_numpy(weight)[:, None]
        optimizer.zero_grad()
        nn.functional.binary_cross_entropy_with_logits(model(features), label, weight).backward()
        optimizer.step()


@torch.no_grad()
def auc(score: Callable[[Features], np.ndarray], batches: Iterable) -> float:
    """Returns the chance that an event scores above a negative, where a tie counts half."""
    scores = np.concatenate([np.asarray(score(x))[weight > 0] for x, _, weight in batches])
    positives, negatives = scores[:, -1], scores[:, :-1].ravel()
    return (
        scipy.stats.mannwhitneyu(positives, negatives).statistic / len(positives) / len(negatives)
    )


def main() -> None:
    flags = parse_flags()
    data = mf.expand(
        flags.shape,
        source=flags.source,
        keep="balanced",
        mean_keep_rate=0.5,
        with_timestamps=True,
        test_from=0.85,
        with_validation=True,
        gap=1800,
    )
    print(data)

    def events(split: str) -> Iterable:
        return mf.sequences.event_batches(
            data, flags.batch_size, flags.length, split, MONTH, 4, flags.seed, layout="jagged"
        )

    counts = data.item_counts()
    scorers = {"item popularity": lambda features: counts[features["item_id"]]}
    for name, with_histories in (("without histories", False), ("with histories", True)):
        torch.manual_seed(flags.seed)
        scorers[name] = model = Ranker(data, flags.width, with_histories)
        train(model, events("train"), flags.learning_rate)
    for split in ("validation", "test"):
        for name, score in scorers.items():
            print(f"{name + ':':19}{split} AUC {auc(score, events(split)):.4f}")


if __name__ == "__main__":
    main()
