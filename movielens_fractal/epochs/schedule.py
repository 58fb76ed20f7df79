"""Which rows go in which batch, on which host. A batch is a pure function of its number."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from movielens_fractal.errors import Error, check_int, check_product
from movielens_fractal.foundations.arrays import Int64s

MAX_BATCH_ROWS = 2**26


class Shard(NamedTuple):
    """A host's share of each global batch, which is cut into one part for each replica."""

    host: int = 0
    hosts: int = 1
    parts: int = 1

    @classmethod
    def of(cls, shard: "tuple[int, int] | Shard") -> "Shard":
        """Returns the share of a host that takes its slice whole."""
        if isinstance(shard, Shard):
            return shard
        if not isinstance(shard, tuple | list) or len(shard) != 2:
            raise Error(f"shard must be (host, hosts), as in (0, 4), got {shard!r}")
        hosts = check_int("hosts in shard=(host, hosts)", shard[1], 1)
        return cls(check_int("host in shard=(host, hosts)", shard[0], 0, hosts - 1), hosts, hosts)

    def checked(self, name: str, batch_size: int) -> int:
        """Returns a global batch size, if it can be shared."""
        batch_size = check_int(name, batch_size, 1, MAX_BATCH_ROWS)
        if batch_size % self.parts:
            among = "hosts" if self.parts == self.hosts else "replicas"
            raise Error(
                f"{name} is global, and must be a multiple of the {self.parts} {among}, "
                f"got {batch_size}"
            )
        return batch_size

    def check_width(self, name: str, batch_size: int, width_name: str, width: int) -> None:
        """Raises if one part of a batch of rows this wide would be too large."""
        check_product(MAX_BATCH_ROWS * self.parts, {name: batch_size, width_name: width})


@dataclasses.dataclass(frozen=True)
class Schedule:
    """Cuts each epoch into global batches. A host's parts of them are its elements."""

    rows: int  # in an epoch
    batch_size: int
    shard: Shard

    @functools.cached_property
    def steps(self) -> int:
        """Global batches in an epoch."""
        return -(-self.rows // self.batch_size)

    @functools.cached_property
    def size(self) -> int:
        """Rows in one element."""
        return self.batch_size // self.shard.parts

    @functools.cached_property
    def parts_per_host(self) -> int:
        return self.shard.parts // self.shard.hosts

    def count(self, epochs: int | None, start_step: int = 0) -> int | None:
        """Returns how many elements a host gets, or None if there is no end."""
        if epochs is None:
            check_int("start_step", start_step, 0, 2**62)
            return None
        epochs = check_int("epochs", epochs, 1, 2**40)
        start_step = check_int("start_step", start_step, 0, epochs * self.steps)
        check_product(2**50 + start_step, {"epochs": epochs, "steps in an epoch": self.steps})
        return (epochs * self.steps - start_step) * self.parts_per_host

    def locate(self, elements: Any, start_step: int = 0) -> tuple[Any, Any]:
        """Returns the epoch and the first row of a host's element, or of an array of them."""
        step = start_step + elements // self.parts_per_host
        part = self.shard.host * self.parts_per_host + elements % self.parts_per_host
        return step // self.steps, step % self.steps * self.batch_size + part * self.size

    def real(self, first: int) -> int:
        """Returns how many rows of the element that starts here are not padding."""
        return int(min(max(self.rows - first, 0), self.size))


def padding_ids(schedule: Schedule, first: int, bound: int) -> Int64s:
    """Returns ids for an element's padding. They go in turn, so no row of an embedding gets hot."""
    overhang = first - schedule.rows + np.arange(schedule.real(first), schedule.size)
    return overhang % min(bound, 2**31)
