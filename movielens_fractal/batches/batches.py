"""`Batches`: a sequence whose elements are computed when they are asked for."""

import copy
import inspect
import itertools
import math
import operator
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, overload

import numpy as np

from movielens_fractal.batches import embeddings, partitions
from movielens_fractal.batches.steps import OverfullError, Steps
from movielens_fractal.epochs.schedule import Schedule
from movielens_fractal.errors import Error, check_int
from movielens_fractal.expansion import opening
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import cache, caveats, host, parallel, progress
from movielens_fractal.foundations.buffers import Buffers

Batch = tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]

ENDLESS = 2**61  # more steps than this stand for no end
_MOST_ROWS_IN_A_TASK = 1 << 20
_LEAST_TASK_BYTES, _MOST_TASK_BYTES = 16 << 20, 96 << 20  # beside which Python's share is small
_SPARE_TASKS = 2  # besides one for each thread: the consumer's, and the next to begin
_MOST_EXCESS = 1.5  # how many times its planned size a task may reach, or it is planned again
_BYTES_SURVEYED = 1 << 32  # for the limits of partitions: some seconds of work


class Jagged:
    """Stands for a stack of vectors of different lengths."""

    def __init__(self, values: np.ndarray, bounds: list[int]) -> None:
        self.values, self._bounds = values, bounds

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.values.__getitem__, map(slice, self._bounds, self._bounds[1:]))


class Maker(NamedTuple):
    """How batches of one kind are made."""

    schedule: Schedule
    epochs: int | None
    row_bytes: int  # what a usual row holds, with its work space
    # From some steps to their batches, stacked on a first axis, in memory from the buffers.
    compute: Callable[[Steps, Buffers], Any]
    int64s: tuple[str, ...] = ("ids",)  # what may not fit in int32

    @property
    def group(self) -> int:
        """Steps that are computed in one call. They are fewer if that lets more threads work."""
        for_a_thread = parallel.ahead_bytes() // (host.budget() + _SPARE_TASKS)
        task = min(max(for_a_thread, _LEAST_TASK_BYTES), _MOST_TASK_BYTES)
        return max(1, min(task // self.row_bytes, _MOST_ROWS_IN_A_TASK) // self.schedule.size)

    def bytes_of(self, steps: int) -> int:
        """Returns about what a task of so many steps holds."""
        return steps * self.schedule.size * self.row_bytes

    def steps(self, start_step: int = 0) -> range:
        """Returns a host's elements from a global step on. An endless range is very long."""
        count = self.schedule.count(self.epochs, start_step)
        first = int(start_step) * self.schedule.parts_per_host
        return range(first, first + (sys.maxsize if count is None else count))

    def stacked(self, steps: range, buffers: Buffers, most_bytes: float = math.inf) -> Any:
        """Raises `OverfullError` before it writes them, if they would take more than so much."""
        return self.compute(Steps(self.schedule, steps, most_bytes), buffers)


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
        try:
            yield from self._worked_ahead(self._maker, self._steps)
        finally:
            self._buffers.release()

    def _worked_ahead(self, maker: Maker, steps: range) -> Iterator[Batch]:
        """Steps whose histories prove far longer than usual, as a bot's, go in smaller tasks."""
        group = max(1, min(maker.group, len(steps) // host.budget()))
        task_bytes = max(maker.bytes_of(group), parallel.TASK_BYTES)

        def attempt(span: tuple[int, int]) -> Iterable[Batch]:
            some = steps[slice(*span)]
            try:
                return self._computed(some, _MOST_EXCESS * task_bytes)
            except OverfullError as error:
                return self._worked_ahead(maker._replace(row_bytes=error.row_bytes), some)

        spans = parallel.spans(0, len(steps), group)
        for batches in parallel.ordered_map(attempt, spans, task_bytes):
            yield from batches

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

    def _computed(self, steps: range, most_bytes: float = math.inf) -> list[Batch]:
        caveats.of_jax(self._plan.past_int32, self._maker.int64s)
        features, labels, weights = self._maker.stacked(steps, self._buffers, most_bytes)
        # With no loop in Python, which would hold the lock longer than all the rest does.
        pairs = map(zip, itertools.repeat(features), zip(*features.values(), strict=True))
        return list(zip(map(dict, pairs), labels, weights, strict=True))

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
