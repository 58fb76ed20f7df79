"""Progress on standard error, so that no long wait is a silent one."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

import tqdm

_PATIENCE_SECONDS = 2


def bar(
    description: str, total: int, unit: str, done: int = 0, is_shown: bool = True
) -> "tqdm.tqdm[Any]":
    """Returns a progress bar, which redraws less often in a log than on a terminal."""
    return tqdm.tqdm(
        desc=description,
        total=total,
        initial=done,
        unit=f" {unit}",
        unit_scale=total > 10_000,
        mininterval=0.2 if sys.stderr.isatty() else 5,
        **({} if is_shown else {"disable": True}),  # otherwise TQDM_DISABLE decides
    )


@contextlib.contextmanager
def waiting(description: str) -> Iterator[None]:
    """Shows a running clock for work of unknown length, once it has taken a while."""
    done = threading.Event()

    def tick() -> None:
        if not done.wait(_PATIENCE_SECONDS):
            form = "{desc}: {elapsed}"
            with tqdm.tqdm(desc=description, bar_format=form) as clock:
                while not done.wait(1 if sys.stderr.isatty() else 10):
                    clock.refresh()

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
