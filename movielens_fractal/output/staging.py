"""The hidden folder where parts wait until all are written, and the writing of them."""

import contextlib
import functools
import json
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from etils import epath

from movielens_fractal.foundations import host, parallel, progress, storage
from movielens_fractal.foundations.arrays import Arrays
from movielens_fractal.output.job import Job, Part, Tally

PREFIX = ".incomplete-"
_WRITER_BYTES = 2 * parallel.TASK_BYTES  # a piece, and what its container makes of it


class Receipt(NamedTuple):
    """Says that a part is whole."""

    records: int
    interactions: int
    bytes: int
    crc32: str


def tallies(receipts: Mapping[str, Receipt]) -> dict[str, Tally]:
    return {name: Tally(x.records, x.interactions) for name, x in receipts.items()}


def receipt(folder: epath.Path, part: Part) -> Receipt | None:
    """Returns the receipt of a finished part, or None if the part is still to be written."""
    try:
        stated = Receipt(*json.loads(_receipt_path(folder, part).read_text()))
    except storage.failures(ValueError, TypeError):
        return None
    file = path_of(folder, part.name)
    return stated if file.exists() and storage.size(file) == stated.bytes else None


def path_of(folder: epath.Path, name: str) -> epath.Path:
    """Returns where a file waits. There are no subfolders, as an export may have thousands."""
    return folder / name.replace("/", "+")


def _receipt_path(folder: epath.Path, part: Part) -> epath.Path:
    return path_of(folder, f"{part.name}.receipt")


def write_part(
    folder: epath.Path,
    part: Part,
    mapper: Callable[..., Any] = map,
    report: Callable[[Tally], None] = lambda _: None,
) -> None:
    """Writes one part and then its receipt. Doing so twice, even at once, does no harm."""
    counted: list[Tally] = []

    def reported() -> Iterator[Arrays]:
        for columns in part.content(counted, mapper):
            report(counted[-1])
            yield columns

    with storage.writing(path_of(folder, part.name)) as local:
        part.container.write(local, reported())
        stated = Receipt(
            *Tally.total(counted), local.stat().st_size, storage.crc32(epath.Path(local))
        )
    with storage.writing(_receipt_path(folder, part), is_durable=False) as local:
        local.write_text(json.dumps(stated))


def write_here(job: Job, folder: epath.Path, parts: list[Part]) -> None:
    """Writes parts on the threads of this process."""
    # Where each file has a column of all the interactions, their count says little of the progress.
    unit = "records" if job.by_column else "interactions"
    total = sum(part.interactions for part in job.parts)
    done = total - sum(part.interactions for part in parts)
    # Each writer has its own file. The caller is one more, which keeps the cores busy while a
    # finished file is flushed to disk. Where the files are few, the idle threads help with them.
    helpers = 0 if host.budget() == 1 else min(parallel.at_once(_WRITER_BYTES), len(parts) - 1)
    sizes = [part.size for part in parts]
    mapper: Callable[..., Any] = map
    if max(sizes, default=0) * parallel.at_once() > sum(sizes):
        share = parallel.TASK_BYTES * (helpers + 1)
        mapper = functools.partial(parallel.ordered_map, task_bytes=share)
    waiting, stop, lock = iter(parts), threading.Event(), threading.Lock()

    def report(tally: Tally) -> None:
        if stop.is_set():
            raise _Stopped
        with lock:
            bar.update(min(getattr(tally, unit), total - bar.n))

    def write() -> None:
        try:
            for part in waiting:
                write_part(folder, part, mapper, report)
        except _Stopped:
            pass
        except BaseException:
            stop.set()
            raise

    with progress.bar("Writing", total, unit, done) as bar, contextlib.ExitStack() as end:
        writers = [parallel.Pending(write) for _ in range(helpers)]
        for writer in writers:  # however this ends, none may outlive the claim on the folder
            end.callback(writer.result)
        end.callback(stop.set)
        write()
        for writer in writers:
            writer.result()
        bar.update(total - bar.n)


class _Stopped(Exception):
    """Ends a writer because another has failed."""
