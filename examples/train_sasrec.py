"""Trains a small SASRec in PyTorch on histories in time order, and ranks all items with it.

python examples/train_sasrec.py             # a few minutes on two cores
python examples/train_sasrec.py --shuffled  # the same model, with the order taken away

Choose settings on the validation split, which is shown as it trains, and report test.
"""

import argparse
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
    parser.add_argument("shape", nargs="?", default="16x4")
    parser.add_argument("--source", default="ml-latest-small")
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
    found, known = [], ["train"] if split == "validation" else ["train", "validation"]
    for features, targets, weight in mf.sequences.eval_batches(data, 256, length, split=split):
        real = weight > 0
        users, targets = features["user_id"][real], targets[real]
        seen = sum(data.users(users[0], users[-1] + 1, name) for name in known)[users - users[0]]
        scores = score(*(torch.from_numpy(features[x][real]) for x in ("item_ids", "mask")))
        found.append(mf.ncf.metrics(scores, targets, k=10, seen=seen))
    hit_rate, ndcg = np.concatenate(found, axis=1).mean(axis=1)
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
    return mf.expand(data, source=pa.table(table))


def main() -> None:
    flags = parse_flags()
    torch.manual_seed(flags.seed)
    data = mf.expand(
        flags.shape,
        source=flags.source,
        keep="histories",
        with_timestamps=True,
        with_validation=True,
    )
    data = shuffled(data, flags.seed) if flags.shuffled else data
    counts = data.item_counts()

    def popular(item_ids: torch.Tensor, _: torch.Tensor) -> np.ndarray:
        return np.broadcast_to(counts, (len(item_ids), len(counts)))

    print(f"{data}\nmost popular: {evaluate(data, 'validation', 1, popular)}")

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
        if step % (5 * epoch) == 0:
            found = evaluate(data, "validation", flags.length, score)
            tqdm.tqdm.write(f"epoch {step // epoch}: {found}")
    print(f"most popular: {evaluate(data, 'test', 1, popular)}")
    print(f"SASRec:       {evaluate(data, 'test', flags.length, score)}")


if __name__ == "__main__":
    main()
