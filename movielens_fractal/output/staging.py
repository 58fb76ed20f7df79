"""The hidden folder where parts wait until all are written, and the writing of them."""

import concurrent.futures
import json
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from etils import epath

from movielens_fractal.foundations import parallel, progress, storage
from movielens_fractal.foundations.arrays import Arrays
from movielens_fractal.output.job import Job, Part, Tally

PREFIX = ".incomplete-"


class Receipt(NamedTuple):
    """Says that a part is whole."""

    records: int
    interactions: int
    bytes: int


def receipt(folder: epath.Path, part: Part) -> Receipt | None:
    """Returns the receipt of a finished part, or None if the part is still to be written."""
    try:
        found = Receipt(*json.loads(_receipt_path(folder, part).read_text()))
    except (OSError, ValueError, TypeError):
        return None
    file = folder / part.name
    return found if file.exists() and storage.size(file) == found.bytes else None


def _receipt_path(folder: epath.Path, part: Part) -> epath.Path:
    return folder / f"{part.name}.receipt"


def write_part(
    folder: epath.Path,
    part: Part,
    mapper: Callable[..., Any] = map,
    report: Callable[[Tally], None] = lambda _: None,
) -> None:
    """Writes one part and then its receipt. Doing so twice, even at once, does no harm."""
    tallies: list[Tally] = []

    def reported() -> Iterator[Arrays]:
        for columns in part.content(tallies, mapper):
            report(tallies[-1])
            yield columns

    with storage.writing(folder / part.name) as local:
        part.container.write(local, reported())
        size = local.stat().st_size
    storage.write_text(_receipt_path(folder, part), json.dumps([*Tally.total(tallies), size]))


def write_here(job: Job, folder: epath.Path, parts: list[Part]) -> None:
    """Writes parts on all the cores of this machine."""
    total = sum(part.interactions for part in job.parts)
    done = total - sum(part.interactions for part in parts)
    # A few large files are each made on all cores. Otherwise each thread has its own file, and
    # one more thread than cores keeps them busy while a finished file is flushed to disk.
    largest = max((part.size for part in parts), default=0)
    few = largest * parallel.cores() > sum(part.size for part in parts)
    mapper = parallel.ordered_map if few else map
    pool = concurrent.futures.ThreadPoolExecutor(parallel.cores() + 1)
    stop, lock = threading.Event(), threading.Lock()

    def report(tally: Tally) -> None:
        if stop.is_set():
            raise concurrent.futures.CancelledError
        with lock:
            bar.update(min(tally.interactions, total - bar.n))

    with progress.bar("Writing", total, "interactions", done) as bar:
        try:
            futures = [pool.submit(write_part, folder, part, mapper, report) for part in parts]
            for future in concurrent.futures.as_completed(futures):
                future.result()
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
        bar.update(total - bar.n)
