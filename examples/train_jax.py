"""Matrix factorization in JAX, fed through the array interface. TensorFlow is not loaded."""

import sys

import jax
import numpy as np

import movielens_fractal as mf

BATCH_SIZE, LEARNING_RATE = 8192, 1000.0


def loss(tables: list[jax.Array], *batch: jax.Array) -> jax.Array:
    (users, items), (user, item, other, is_negative) = tables, batch
    margin = (users[user] * (items[item] - items[other])).sum(-1)
    return -(is_negative * jax.nn.log_sigmoid(margin)).mean()


@jax.jit
def update(tables: list[jax.Array], *batch: jax.Array) -> tuple[list[jax.Array], jax.Array]:
    value, gradients = jax.value_and_grad(loss)(tables, *batch)
    return jax.tree.map(lambda x, slope: x - LEARNING_RATE * slope, tables, gradients), value


data, rng = mf.expand(sys.argv[1] if len(sys.argv) > 1 else "demo"), np.random.default_rng(0)
tables = [rng.normal(0, 0.1, (size, 16)) for size in (data.num_users, data.num_items)]
for step in range(301):
    user, item = data.interactions(rng.integers(data.num_interactions(), size=BATCH_SIZE))
    other = rng.integers(data.num_items, size=BATCH_SIZE)
    # A mask keeps the shapes static, so `update` is compiled once.
    tables, value = update(tables, user, item, other, ~data.contains(user, other))
    if step % 100 == 0:
        print(f"step {step}: loss {value:.3f}")
