"""`Batches`: a sequence whose elements are computed when they are asked for."""

import copy
import inspect
import itertools
import operator
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, overload

import numpy as np

from movielens_fractal.batches import embeddings, partitions
from movielens_fractal.batches.steps import Steps
from movielens_fractal.epochs.schedule import Schedule
from movielens_fractal.errors import Error, check_int
from movielens_fractal.expansion import opening
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import cache, caveats, host, parallel, progress
from movielens_fractal.foundations.buffers import Buffers

Batch = tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]

ENDLESS = 2**61  # more steps than this stand for no end
_MOST_ROWS_IN_A_TASK = 1 << 20
_LEAST_TASK_BYTES, _MOST_TASK_BYTES = 16 << 20, 32 << 20  # beside which Python's share is small
_MOST_EXCESS = 4  # how many times its usual size a task may reach, if all its histories are full
_BYTES_SURVEYED = 1 << 32  # for the limits of partitions: some seconds of work


class Jagged:
    """Stands for a stack of vectors of different lengths."""

    def __init__(self, values: np.ndarray, bounds: list[int]) -> None:
        self.values, self._bounds = values, bounds

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self.values[start:stop] for start, stop in itertools.pairwise(self._bounds))


class Maker(NamedTuple):
    """How batches of one kind are made."""

    schedule: Schedule
    epochs: int | None
    row_bytes: int  # what a usual row holds, with its work space
    # From some steps to their batches, stacked on a first axis, in memory from the buffers.
    compute: Callable[[Steps, Buffers], Any]
    int64s: tuple[str, ...] = ("ids",)  # what may not fit in int32
    most_row_bytes: int = 0  # of a row whose history is full, if rows differ

    @property
    def group(self) -> int:
        """Steps that are computed in one call. They are fewer if that lets more threads work."""
        for_a_thread = parallel.ahead_bytes() // host.budget()
        task = min(max(for_a_thread, _LEAST_TASK_BYTES), _MOST_TASK_BYTES)
        rows = task // max(self.row_bytes, self.most_row_bytes // _MOST_EXCESS)
        return max(1, min(rows, _MOST_ROWS_IN_A_TASK) // self.schedule.size)

    def bytes_of(self, steps: int) -> int:
        """Returns about what a task of so many steps holds."""
        return steps * self.schedule.size * self.row_bytes

    def steps(self, start_step: int = 0) -> range:
        """Returns a host's elements from a global step on. An endless range is very long."""
        count = self.schedule.count(self.epochs, start_step)
        first = int(start_step) * self.schedule.parts_per_host
        return range(first, first + (sys.maxsize if count is None else count))

    def stacked(self, steps: range, buffers: Buffers) -> Any:
        return self.compute(Steps(self.schedule, steps), buffers)


class StepError(Error, IndexError):
    """A step that is out of range. Python's loops over a sequence end on an `IndexError`."""


class Batches:
    """One host's batch of each step, as `(features, label, weight)` in new NumPy arrays.

    `batches[step]` computes one batch, on the calling thread, so this is a Grain source and a
    PyTorch map-style data set. Iterating works ahead on all threads, and `batches[step:]` resumes.
    """

    def __init__(self, make: Callable[..., Maker], plan: Plan, **arguments: Any) -> None:
        self._make, self._plan, self._arguments = make, plan, arguments
        self._maker = make(plan, **arguments)
        self._steps, self._buffers = self._maker.steps(), Buffers()
        self._computed(range(1))  # loads the kernels and tables, so that forked workers have them
        self._buffers.release()

    def __len__(self) -> int:
        return len(self._steps)

    @property
    def steps_per_epoch(self) -> int:
        """Steps in one whole epoch, whatever slice this is."""
        return self._maker.schedule.steps

    @overload
    def __getitem__(self, step: int) -> Batch: ...

    @overload
    def __getitem__(self, step: slice) -> "Batches": ...

    def __getitem__(self, step: int | slice) -> "Batch | Batches":
        if isinstance(step, slice):
            part = copy.copy(self)
            part._steps = self._steps[step]
            return part
        try:
            step = operator.index(step)
        except TypeError:
            raise Error(f"a step must be an integer or a slice, got {step!r}") from None
        if not -len(self) <= step < len(self):
            raise StepError(f"a step must be under len(batches) = {len(self):,}, got {step:,}")
        return self._computed(self._steps[step:][:1])[0]

    def __iter__(self) -> Iterator[Batch]:
        group = max(1, min(self._maker.group, len(self) // host.budget()))
        tasks = (self._steps[start:stop] for start, stop in parallel.spans(0, len(self), group))
        task_bytes = max(self._maker.bytes_of(group), parallel.TASK_BYTES)
        try:
            for batches in parallel.ordered_map(self._computed, tasks, task_bytes):
                yield from batches
        finally:
            self._buffers.release()

    def partition_limits(self, cores: int, *, exact: bool = False) -> dict[str, tuple[int, int]]:
        """Returns SparseCore's (max_ids, max_unique_ids) for a partition, for each feature of ids.

        Those are the users, the items, and any columns of text or ids, with their padding. The
        limits are those of the global batches, and so the same on every host. Where these are few,
        all are looked at. Otherwise the limits are 1.5 times the most that a sample of steps needs.

        Args:
            cores: SparseCores in all, on all hosts.
            exact: Looks at every step, however long that takes. Endless batches must be sliced.

        >>> ids, unique_ids = mf.ncf.train_batches(data, 65536).partition_limits(8)["item_id"]
        """
        schedule, cores = self._maker.schedule, check_int("cores", cores, 1, 2**16)
        if schedule.batch_size % cores:
            raise Error(f"a batch of {schedule.batch_size} rows cannot be cut for {cores} cores")
        if exact and len(self) > ENDLESS:
            raise Error("exact=True needs an end; slice the batches, as in batches[:steps]")
        whole = self
        if schedule.shard.hosts > 1:
            whole = _opened(
                self._make, self._plan, self._arguments | {"shard": (0, 1)}, self._steps
            )
        most = max(64, _BYTES_SURVEYED // whole._maker.bytes_of(1))
        steps = self._steps if exact else partitions.sample(self._steps, schedule.steps, most)

        tables = embeddings.tables(self._plan)

        def needs(step: int) -> partitions.Limits:
            return partitions.needs(whole._computed(range(step, step + 1))[0][0], tables, cores)

        with progress.waiting(f"Measuring the partitions of {len(steps):,} steps"):
            of_steps = parallel.ordered_map(
                needs, steps, 4 * whole._maker.bytes_of(1) + parallel.TASK_BYTES
            )
            return partitions.limits(of_steps, sampled=len(steps) < len(self))

    def _computed(self, steps: range) -> list[Batch]:
        caveats.of_jax(self._plan.past_int32, self._maker.int64s)
        features, labels, weights = self._maker.stacked(steps, self._buffers)
        each_step = zip(labels, weights, *features.values(), strict=True)
        return [
            (dict(zip(features, values, strict=True)), label, weight)
            for label, weight, *values in each_step
        ]

    def __repr__(self) -> str:
        """Grain checks a checkpoint against this, so it names all that decides the rows."""
        data = cache.json_digest(self._plan.recipe.identity())[:16]
        # NumPy's integers, and a list for a tuple, are other spellings of the same arguments. Those
        # that a maker has defaults for came later, and are left out at them.
        plain = {name: np.asarray(x).tolist() for name, x in self._arguments.items()}
        usual = inspect.signature(self._make).parameters
        values = (f"{name}={x!r}" for name, x in plain.items() if x != usual[name].default)
        return f"<Batches: {self._make.__name__} of {data}, {', '.join(values)}, {self._steps}>"

    def __copy__(self) -> "Batches":
        twin = object.__new__(Batches)
        vars(twin).update(vars(self))
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopened, (self._make, self._plan.portable(), self._arguments, self._steps)


def taken_apart(batches: Batches) -> tuple[Maker, range]:
    return batches._maker, batches._steps


def _reopened(
    make: Callable[..., Maker], plan: tuple[Any, ...], arguments: dict[str, Any], steps: range
) -> Batches:
    return _opened(make, opening.reopened(*plan), arguments, steps)


def _opened(
    make: Callable[..., Maker], plan: Plan, arguments: dict[str, Any], steps: range
) -> Batches:
    batches = Batches(make, plan, **arguments)
    batches._steps = steps
    return batches
