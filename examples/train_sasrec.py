"""Trains a small SASRec in PyTorch on histories in time order, and ranks all items with it.

python examples/train_sasrec.py             # a few minutes on two cores
python examples/train_sasrec.py --shuffled  # the same model, with the order taken away
python examples/train_sasrec.py 4x --source ratings.csv

Choose settings on the validation split, which is shown as it trains, and report test.
"""

import argparse
import os
import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import torch
import tqdm
from torch import nn

import movielens_fractal as mf


def parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("config", nargs="?", default="16x4", help="or a recipe, or its folder")
    parser.add_argument("--source", help="a file of your own (default: ml-latest-small)")
    parser.add_argument("--growth", help="as for mf.expand; a factor such as 4x means natural")
    parser.add_argument("--shuffled", action="store_true", help="shuffle each source history")
    parser.add_argument("--epochs", type=int, default=25)
    parser.add_argument("--length", type=int, default=50)
    parser.add_argument("--width", type=int, default=48)
    parser.add_argument("--layers", type=int, default=1)
    parser.add_argument("--dropout", type=float, default=0.3)
    parser.add_argument("--negatives", type=int, default=512)
    parser.add_argument("--batch-size", type=int, default=128)
    parser.add_argument("--learning-rate", type=float, default=0.003)
    parser.add_argument("--seed", type=int, default=0)
    return parser.parse_args()


def expansion(flags: argparse.Namespace) -> mf.Expansion:
    """A recipe is taken as it is. Other data gets times, a validation split and whole histories."""
    given = {name: getattr(flags, name) for name in ("source", "growth") if getattr(flags, name)}
    if os.path.exists(flags.config) or flags.config.endswith(".json"):
        return mf.expand(flags.config, **given)
    if re.fullmatch(r"\d+x\d*", flags.config):  # a size, and no more
        given.setdefault("source", "ml-latest-small")
    data = mf.expand(flags.config, **given, with_timestamps=True, with_validation=True)
    has_dropout = (data.config.growth, data.config.keep) == ("fractal", "interactions")
    return mf.expand(data, keep="histories") if has_dropout else data


class SASRec(nn.Module):
    """Maps each position of a history to a vector, which scores the next item by a dot product."""

    def __init__(self, num_items: int, flags: argparse.Namespace) -> None:
        super().__init__()
        self.items, self.biases = nn.Embedding(num_items, flags.width), nn.Embedding(num_items, 1)
        self.positions = nn.Parameter(torch.zeros(flags.length, flags.width))
        nn.init.normal_(self.items.weight, std=0.02)
        nn.init.zeros_(self.biases.weight)
        layer = nn.TransformerEncoderLayer(
            flags.width, 1, flags.width, flags.dropout, batch_first=True, norm_first=True
        )
        self.dropout = nn.Dropout(flags.dropout)
        self.encoder = nn.TransformerEncoder(layer, flags.layers, nn.LayerNorm(flags.width), False)

    def forward(self, item_ids: torch.Tensor, mask: torch.Tensor) -> torch.Tensor:
        steps = torch.arange(mask.shape[1])
        # A position sees itself, so that padding sees something, and the real events before it.
        visible = (steps[:, None] > steps) & mask[:, None, :] | (steps[:, None] == steps)
        vectors = self.items(item_ids) * self.items.embedding_dim**0.5 + self.positions
        return self.encoder(self.dropout(vectors), mask=~visible)

    def scores(self, vectors: torch.Tensor, item_ids: torch.Tensor) -> torch.Tensor:
        return vectors @ self.items(item_ids).T + self.biases(item_ids).T


def sampled_loss(
    model: SASRec, vectors: torch.Tensor, targets: torch.Tensor, chances: torch.Tensor, count: int
) -> torch.Tensor:
    """A softmax over each target and some shared draws, corrected for their chances (logQ)."""
    drawn = torch.multinomial(chances, count, replacement=True)
    others = model.scores(vectors, drawn) - torch.log(count * chances[drawn])
    own = (vectors * model.items(targets)).sum(-1, keepdim=True) + model.biases(targets)
    logits = torch.cat([own, others.masked_fill(targets[:, None] == drawn, -torch.inf)], dim=1)
    return nn.functional.cross_entropy(logits, torch.zeros(len(logits), dtype=torch.long))


def evaluate(data: mf.Expansion, split: str, length: int, score: Callable) -> str:
    """Ranks all items but the user's own, unless people come back to items in this data."""
    results, known = [], [name for name in data.source.splits if name not in (split, "test")]
    for features, targets, weight in mf.sequences.eval_batches(data, 256, length, split=split):
        real = weight > 0
        if not real.any():
            continue
        users, targets, seen = features["user_id"][real], targets[real], None
        if not data.config.repeats:
            seen = sum(data.users(users[0], users[-1] + 1, x) for x in known)[users - users[0]]
        scores = score(*(torch.from_numpy(features[x][real]) for x in ("item_ids", "mask")))
        results.append(mf.ncf.metrics(scores, targets, k=10, seen=seen))
    hit_rate, ndcg = np.concatenate(results, axis=1).mean(axis=1)
    return f"{split} HR@10 {hit_rate:.4f}  NDCG@10 {ndcg:.4f}"


def shuffled(data: mf.Expansion, seed: int) -> mf.Expansion:
    """Returns the same interactions and targets, with each history's train times dealt anew."""
    parts, times = [x.tocoo() for x in data.source.splits.values()], dict(data.source.timestamps)
    order = np.lexsort([np.random.default_rng(seed).random(parts[0].nnz), parts[0].row])
    times["train"] = times["train"][order]
    table = {
        "user": np.concatenate([x.row for x in parts]),
        "item": np.concatenate([x.col for x in parts]),
        "timestamp": np.concatenate(list(times.values())),
    }
    of_the_file = dict.fromkeys(["columns", "carry", "item_table", "user_table", "min_rating"])
    return mf.expand(data, source=pa.table(table), with_ratings=False, **of_the_file)


def main() -> None:
    flags = parse_flags()
    torch.manual_seed(flags.seed)
    data = expansion(flags)
    data = shuffled(data, flags.seed) if flags.shuffled else data
    counts = data.item_counts()

    def popular(item_ids: torch.Tensor, _: torch.Tensor) -> np.ndarray:
        return np.broadcast_to(counts, (len(item_ids), len(counts)))

    print(data)
    has_validation = "validation" in data.source.splits
    if has_validation:
        print(f"most popular: {evaluate(data, 'validation', 1, popular)}")

    model, chances = SASRec(data.num_items, flags), torch.from_numpy(np.sqrt(counts + 1)).float()
    chances /= chances.sum()
    optimizer = torch.optim.Adam(model.parameters(), flags.learning_rate, fused=True)

    @torch.no_grad()
    def score(item_ids: torch.Tensor, mask: torch.Tensor) -> np.ndarray:
        vectors = model.eval()(item_ids, mask)[:, -1]
        return model.scores(vectors, torch.arange(data.num_items)).numpy()

    batches = mf.sequences.train_batches(
        data, flags.batch_size, flags.length, flags.seed, flags.epochs
    )
    loader, epoch = torch.utils.data.DataLoader(batches, None), batches.steps_per_epoch
    for step, (features, following, weight) in enumerate(tqdm.tqdm(loader, mininterval=1), 1):
        vectors, real = model.train()(features["item_ids"], features["mask"]), weight > 0
        optimizer.zero_grad()
        sampled_loss(model, vectors[real], following[real], chances, flags.negatives).backward()
        optimizer.step()
        if has_validation and step % (5 * epoch) == 0:
            figures = evaluate(data, "validation", flags.length, score)
            tqdm.tqdm.write(f"epoch {step // epoch}: {figures}")
    print(f"most popular: {evaluate(data, 'test', 1, popular)}")
    print(f"SASRec:       {evaluate(data, 'test', flags.length, score)}")


if __name__ == "__main__":
    main()
