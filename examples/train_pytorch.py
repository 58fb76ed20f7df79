"""Matrix factorization in PyTorch, fed through the array interface. TensorFlow is not loaded."""

import sys

import numpy as np
import torch

import movielens_fractal as mf


class Triples(torch.utils.data.Dataset):
    """Element k is a batch of users, an item that each has, and an item that each has not."""

    def __init__(self, data: mf.Expansion, batch_size: int, steps: int) -> None:
        self.data, self.batch_size, self.steps = data, batch_size, steps

    def __len__(self) -> int:
        return self.steps

    def __getitem__(self, step: int) -> np.ndarray:
        data, rng = self.data, np.random.default_rng(step)
        numbers = rng.integers(data.num_interactions(), size=self.batch_size)
        users, items = data.interactions(numbers)
        others = rng.integers(data.num_items, size=self.batch_size)
        return np.stack([users, items, others])[:, ~data.contains(users, others)]


data = mf.expand(sys.argv[1] if len(sys.argv) > 1 else "demo")
users, items = torch.nn.Embedding(data.num_users, 16), torch.nn.Embedding(data.num_items, 16)
optimizer = torch.optim.Adam([users.weight, items.weight], lr=0.05)
loader = torch.utils.data.DataLoader(Triples(data, 8192, steps=301), batch_size=None)
for step, (user, item, other) in enumerate(loader):
    margin = (users(user) * (items(item) - items(other))).sum(-1)
    loss = -torch.nn.functional.logsigmoid(margin).mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    if step % 100 == 0:
        print(f"step {step}: loss {loss.item():.3f}")
