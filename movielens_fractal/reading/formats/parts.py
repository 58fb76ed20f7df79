"""Several files as one table."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from movielens_fractal.errors import Error
from movielens_fractal.foundations import parallel
from movielens_fractal.reading import archives
from movielens_fractal.reading.archives import File
from movielens_fractal.reading.limits import check_limits
from movielens_fractal.reading.table import SAMPLE_ROWS, Column, Sample, Table, concatenated, spread

Part = tuple[Table, File]

SAMPLED = 20


def one_table(parts: Sequence[Part], label: str, notes: list[str]) -> Table:
    """Joins parts by the names of their columns, and adds the columns that their folders name.

    The first part sets the columns, and the rows are in the order of the files' names.
    """
    first, width = parts[0][0], len(parts[0][0].sample)
    keys = [key for key in parts[0][1].keys if key not in (first.names or ())]
    names = [*(first.names or map(str, range(width))), *keys]
    if len(parts) > 1 and any(file.alone for _, file in parts):
        _check_alike(parts, label)
        notes.append(f"{len(parts):,} files are read as one table")
    if unused := sorted({x for part, _ in parts for x in part.names or ()} - {*names}):
        notes.append(f"columns that only some files have are not read: {', '.join(unused[:30])}")

    def place(part: Table, at: int) -> int:
        if part.names is None or part.names == first.names:
            return at
        if names[at] not in part.names:
            raise Error(f"{part.label} has no column {names[at]!r}, and {first.label} has")
        return list(part.names).index(names[at])

    def cells(part: Table, file: File, sample: Sample, at: int) -> Sequence[str]:
        if at >= width:
            return [file.keys.get(names[at], "")] * len(sample[0])
        return sample[place(part, at)] if not part.names or names[at] in part.names else []

    def sampled(samples: list[Sample]) -> list[list[str]]:
        own = [(*part, sample) for part, sample in zip(parts, samples, strict=False)]
        return [[cell for x in own for cell in cells(*x, at)] for at in range(len(names))]

    def load_part(part: Table, file: File, *groups: Sequence[int]) -> dict[int, Column]:
        own = [[place(part, at) for at in group if at < width] for group in groups]
        loaded = part.load(own[0] or ([] if own[1] else [0]), own[1])
        some = next(iter(loaded.values()))

        def key(at: int) -> Column:
            codes = np.zeros(len(some.values), np.int32)
            values = pa.DictionaryArray.from_arrays(codes, [file.keys.get(names[at], "")])
            return Column(pa.chunked_array([values]), some.where)

        wanted = (at for group in groups for at in group)
        return {at: loaded[place(part, at)] if at < width else key(at) for at in wanted}

    def load(*groups: Sequence[int]) -> dict[int, Column]:
        pieces, rows, noted = [], 0, len(notes)
        in_order = sorted(parts, key=lambda part: archives.natural_order(part[1].label))
        for piece in parallel.ordered_map(lambda part: load_part(*part, *groups), in_order):
            pieces.append(piece)
            check_limits(label, rows=(rows := rows + len(next(iter(piece.values())).values)))
        notes[noted:] = sorted(notes[noted:])  # whichever thread came first
        return {at: concatenated([piece[at] for piece in pieces]) for at in pieces[0]}

    def throughout() -> Sample:
        found = sampled([part.throughout() for part, _ in parts[:SAMPLED]])
        return [[column[row] for row in spread(len(column))] for column in found]

    sample = [x[:SAMPLE_ROWS] for x in sampled([part.sample for part, _ in parts[:SAMPLED]])]
    paths = first.paths and [*first.paths, *keys]
    return Table(label, names if first.names or keys else None, sample, load, throughout, paths)


def _check_alike(parts: Sequence[Part], label: str) -> None:
    """Files with no header must differ only in their numbers, unless a pattern has picked them."""

    def kind(table: Table, file: File) -> object:
        stem = "" if "*" in label else re.sub(r"[0-9]+", "0", file.label)
        return frozenset(table.names) if table.names else (len(table.sample), stem)

    for table, file in parts:
        if kind(table, file) != kind(*parts[0]):
            raise Error(
                f"{label} has several files that may be the ratings, and {parts[0][1].label} and "
                f"{file.label} do not have one header. {archives.NAME_ONE}"
            )
