"""NeuMF in JAX, for tables of any size: a step touches only the rows that its batch names.

Each device holds a range of the rows of both tables, and a slice of each batch. The tables learn
by Adagrad with one number of state for each row, and the dense layers by Adam.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "devices"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()

Ids = dict[str, jax.Array]


class Table(NamedTuple):
    """The methods run on each device, and see its own rows and its own slice of the ids."""

    vectors: jax.Array  # for both halves of the model, so that an id is looked up once
    squares: jax.Array  # each row's sum of squared gradients

    def _own(self, ids: jax.Array) -> jax.Array:
        """Returns the row of every device's ids here, or one past the end if it is elsewhere."""
        size = len(self.vectors)
        rows = jax.lax.all_gather(ids, AXIS, tiled=True) - jax.lax.axis_index(AXIS) * size
        return jnp.where(rows < 0, size, rows)

    def look_up(self, ids: jax.Array) -> jax.Array:
        found = self.vectors.at[self._own(ids)].get(mode="fill", fill_value=0)
        return jax.lax.psum_scatter(found, AXIS, tiled=True)

    def updated(self, ids: jax.Array, gradients: jax.Array, rate: float) -> "Table":
        rows, gradients = self._own(ids), jax.lax.all_gather(gradients, AXIS, tiled=True)
        squares = self.squares.at[rows].add(jnp.mean(gradients**2, axis=-1), mode="drop")
        steps = rate * jax.lax.rsqrt(squares.at[rows].get(mode="clip"))[:, None] * gradients
        return Table(self.vectors.at[rows].add(-steps, mode="drop"), squares)


class Head(nn.Module):
    """Matrix factorization beside a multilayer perceptron: from two vectors to a logit."""

    factors: int
    layers: tuple[int, ...]

    @nn.compact
    def __call__(self, users: jax.Array, items: jax.Array) -> jax.Array:
        k = self.factors
        deep = jnp.concatenate([users[..., k:], items[..., k:]], axis=-1)
        for width in self.layers[1:]:
            deep = nn.relu(nn.Dense(width)(deep))
        # Weights of one make it start as plain factorization, which learns from the first step.
        weights = self.param("weights", nn.initializers.ones, (k,))
        return (users[..., :k] * items[..., :k]) @ weights + nn.Dense(1)(deep)[..., 0]


class State(NamedTuple):
    tables: dict[str, Table]
    head: Any
    adam: optax.OptState


_LAYOUT = State(SPLIT, WHOLE, WHOLE)


@dataclasses.dataclass(frozen=True)
class NeuMF:
    mesh: Mesh
    head: Head
    table_rate: float
    head_rate: float

    def init(self, sizes: dict[str, int], seed: int) -> State:
        """Each device makes its own rows, so no host ever holds a whole table."""
        width = self.head.factors + self.head.layers[0] // 2

        def table(key: jax.Array, size: int) -> Table:
            def rows(ids: jax.Array) -> Table:
                def row(id: jax.Array) -> jax.Array:
                    return 0.01 * jax.random.normal(jax.random.fold_in(key, id), (width,))

                return Table(
                    jax.lax.map(row, ids, batch_size=8192), jnp.full_like(ids, 1e-4, jnp.float32)
                )

            ids = jnp.arange(size + -size % self.mesh.size)
            return jax.shard_map(rows, mesh=self.mesh, in_specs=SPLIT, out_specs=SPLIT)(ids)

        def state() -> State:
            first, *keys = jax.random.split(jax.random.key(seed), 1 + len(sizes))
            tables = {name: table(key, sizes[name]) for name, key in zip(sizes, keys, strict=True)}
            head = self.head.init(first, jnp.zeros(width), jnp.zeros(width))
            return State(tables, head, optax.adam(self.head_rate).init(head))

        layout = State(*(NamedSharding(self.mesh, spec) for spec in _LAYOUT))
        return jax.jit(state, out_shardings=layout)()

    @functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
    def train(self, state: State, *batch: Any) -> tuple[State, jax.Array]:
        """Returns the next state, in the memory of this one, and the batch's mean loss."""

        def step(state: State, ids: Ids, label: jax.Array, weight: jax.Array) -> Any:
            def loss(head: Any, vectors: Ids) -> jax.Array:
                losses = optax.sigmoid_binary_cross_entropy(self._logits(head, vectors), label)
                return jax.lax.psum(weight @ losses, AXIS)

            total, (of_head, of_vectors) = jax.value_and_grad(loss, (0, 1))(
                state.head, _vectors(state, ids)
            )
            tables = {
                name: table.updated(ids[name], of_vectors[name], self.table_rate)
                for name, table in state.tables.items()
            }
            changes, adam = optax.adam(self.head_rate).update(of_head, state.adam)
            state = State(tables, optax.apply_updates(state.head, changes), adam)
            return state, total / jnp.maximum(jax.lax.psum(weight.sum(), AXIS), 1)

        specs = {"in_specs": (_LAYOUT, SPLIT, SPLIT, SPLIT), "out_specs": (_LAYOUT, WHOLE)}
        return jax.shard_map(step, mesh=self.mesh, **specs)(state, *batch)

    @functools.partial(jax.jit, static_argnums=0)
    def score(self, state: State, ids: Ids) -> jax.Array:
        def logits(state: State, ids: Ids) -> jax.Array:
            return self._logits(state.head, _vectors(state, ids))

        specs = {"in_specs": (_LAYOUT, SPLIT), "out_specs": SPLIT}
        return jax.shard_map(logits, mesh=self.mesh, **specs)(state, ids)

    def _logits(self, head: Any, vectors: Ids) -> jax.Array:
        return self.head.apply(head, vectors["user_id"], vectors["item_id"])


def _vectors(state: State, ids: Ids) -> Ids:
    return {name: table.look_up(ids[name]) for name, table in state.tables.items()}
