"""Work spread over one pool of threads, which are enough because the kernels release the GIL."""

import collections
import concurrent.futures
import contextlib
import functools
import itertools
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, TypeVar

from movielens_fractal.foundations import host

Task = TypeVar("Task")
Result = TypeVar("Result")

TASK_BYTES = 16 << 20  # what a usual task holds
_LEAST_AHEAD_BYTES, _SHARE_AHEAD = 384 << 20, 64  # one part in so many of the host's memory
_NAME, _PATIENCE_SECONDS = "movielens_fractal", 0.02

# glibc keeps free memory up to twice the largest block that it has unmapped. Without this one, any
# thread may give its heap back after each task, and spend a fifth of its time on page faults.
bytes(TASK_BYTES)


@functools.lru_cache(1)
def _pool(threads: int, process: int) -> concurrent.futures.ThreadPoolExecutor:
    """A forked process has none of its parent's threads, and so gets a pool of its own."""
    return concurrent.futures.ThreadPoolExecutor(threads, _NAME)


class Pending(Generic[Result]):
    """A call that is offered to the pool.

    Whoever wants its result makes the call themselves, if no thread has begun it. So tasks may wait
    for tasks of their own, with no second pool and no deadlock. A thread from outside the pool
    first waits a little, as it would be one more than the budget.
    """

    def __init__(self, call: Callable[[], Result]) -> None:
        self._call, self._process = call, os.getpid()
        self._future = _pool(host.budget(), self._process).submit(call)

    def withdraw(self) -> bool:
        """Tells whether no thread of this process has made the call, or now ever will."""
        return self._process != os.getpid() or self._future.cancel()

    def result(self) -> Result:
        if self._process == os.getpid() and not threading.current_thread().name.startswith(_NAME):
            with contextlib.suppress(
                concurrent.futures.TimeoutError, concurrent.futures.CancelledError
            ):
                self._future.exception(_PATIENCE_SECONDS)
        return self._call() if self.withdraw() else self._future.result()


def ahead_bytes() -> int:
    """Returns what all the work ahead may hold. It leaves room for a host's other processes."""
    return max(_LEAST_AHEAD_BYTES, host.memory() // _SHARE_AHEAD)


def at_once(task_bytes: int = TASK_BYTES) -> int:
    """Returns how many tasks of this size may run together."""
    return max(1, min(host.budget(), ahead_bytes() // task_bytes))


def ordered_map(
    function: Callable[[Task], Result], tasks: Iterable[Task], task_bytes: int = TASK_BYTES
) -> Iterator[Result]:
    """Like `map`, on the pool. `task_bytes` is about what a task holds until it is consumed.

    A single task, such as a data loader's for one user, needs no thread.
    """
    tasks = iter(tasks)
    head = list(itertools.islice(tasks, 2))
    if len(head) < 2 or host.budget() == 1:
        yield from map(function, itertools.chain(head, tasks))
        return
    ahead = max(2, min(2 * host.budget(), ahead_bytes() // task_bytes - 1))  # one is in use
    pending: collections.deque[Pending[Result]] = collections.deque()
    exiting = sys.is_finalizing  # by then, the names of a module are gone
    try:
        for task in itertools.chain(head, tasks):
            if len(pending) == ahead:
                yield pending.popleft().result()
            pending.append(Pending(functools.partial(function, task)))
        while pending:
            yield pending.popleft().result()
    finally:
        for call in () if exiting() else pending:
            call.withdraw()


def each(function: Callable[[Task], object], tasks: Iterable[Task]) -> None:
    """Does every task, on the pool."""
    collections.deque(ordered_map(function, tasks), maxlen=0)


def spans(start: int, stop: int, step: int) -> Iterator[tuple[int, int]]:
    """Cuts [start, stop) into ranges of at most `step` numbers."""
    return ((first, min(first + step, stop)) for first in range(start, stop, step))


class lazy(Generic[Result]):
    """`functools.cached_property`, without the lock that a fork can leave held for ever."""

    def __init__(self, compute: Callable[[Any], Result]) -> None:
        self._compute = compute

    def __get__(self, instance: Any, owner: type) -> Result:
        return vars(instance).setdefault(self._compute.__name__, self._compute(instance))
