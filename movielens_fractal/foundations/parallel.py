"""Work spread over the cores. Threads are enough, because the kernels release the GIL."""

import collections
import concurrent.futures
import itertools
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")


def cores() -> int:
    """Returns how many cores this process may use, which `taskset` can narrow."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def ordered_map(function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
    """Like `map`, on all cores, holding no more than two results for each.

    A single task, such as a data loader's for one user, starts no thread.
    """
    tasks = iter(tasks)
    if len(head := list(itertools.islice(tasks, 2))) < 2:
        yield from map(function, head)
        return
    workers, exiting = cores(), sys.is_finalizing  # a held iterator outlives the globals
    pending: collections.deque[concurrent.futures.Future[Result]] = collections.deque()
    pool = concurrent.futures.ThreadPoolExecutor(workers)
    try:
        for task in itertools.chain(head, tasks):
            if len(pending) == 2 * workers:
                yield pending.popleft().result()
            pending.append(pool.submit(function, task))
        while pending:
            yield pending.popleft().result()
    finally:
        if not exiting():  # by then its threads have ended
            pool.shutdown(cancel_futures=True)


def begun(function: Callable[[], Result]) -> Callable[[], Result]:
    """Starts a function on another thread, and returns what waits for its result."""
    pool = concurrent.futures.ThreadPoolExecutor(1)
    result = pool.submit(function).result
    pool.shutdown(wait=False)
    return result


def each(function: Callable[[Task], object], tasks: Iterable[Task]) -> None:
    """Does every task, on all cores."""
    collections.deque(ordered_map(function, tasks), maxlen=0)


def spans(start: int, stop: int, step: int) -> Iterator[tuple[int, int]]:
    """Cuts [start, stop) into ranges of at most `step` numbers."""
    return ((first, min(first + step, stop)) for first in range(start, stop, step))
