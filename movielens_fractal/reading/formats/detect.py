"""From files to one `Table`. The content decides the format, not the name."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa

from movielens_fractal.errors import Error
from movielens_fractal.reading import archives
from movielens_fractal.reading.archives import File
from movielens_fractal.reading.events import Reading, ReadOptions
from movielens_fractal.reading.formats import (
    arrow,
    csv,
    csv_dialect,
    item_lists,
    json_lines,
    refused,
    sparse,
)
from movielens_fractal.reading.formats.lines import Text
from movielens_fractal.reading.limits import check_limits
from movielens_fractal.reading.table import SAMPLE_ROWS, Column, Table, concatenated


def table_of(found: Sequence[File], label: str, options: ReadOptions, reading: Reading) -> Table:
    """Parts of text all have the dialect of the largest, as a small one may not show it."""
    found = sorted(found, key=lambda file: -file.path.stat().st_size)
    check_limits(label, size=sum(file.path.stat().st_size for file in found))
    shared: list[csv_dialect.Dialect] = []
    parts = [(table, file) for file in found if (table := _one(file, options, reading, shared))]
    if not parts:
        raise Error(f"{found[0].label if len(found) == 1 else label} is empty")
    return (
        parts[0][0] if len(found) == 1 and not found[0].keys else _concatenated_parts(parts, label)
    )


def _one(
    file: File, options: ReadOptions, reading: Reading, shared: list[csv_dialect.Dialect]
) -> Table | None:
    start = archives.head(file)
    readers: dict[bytes, Callable[[], Table]] = {
        b"PAR1": lambda: arrow.parquet(file),
        b"ARROW1": lambda: arrow.arrow(file, is_stream=False),
        b"\xff\xff\xff\xff": lambda: arrow.arrow(file, is_stream=True),
        b"PK\x03\x04": lambda: sparse.npz(file, reading),
        b"%%MatrixMarket": lambda: sparse.market(file, reading),
    }
    for magic, read in readers.items():
        if start.startswith(magic):
            return read()
    refused.check_start(start, file.label)
    text = Text(file, options.encoding, reading.notes)
    if not (head := text.head()):
        return None
    refused.check_text(head, file.label)
    if any(
        re.match(r'\s*\{\s*"', line) for line in head.lstrip().split("\n", 2)[:2]
    ) and not re.match(r"\w", head):
        return json_lines.table(text)
    if not shared and item_lists.fits(head, options):
        return item_lists.table(text, options, reading.notes)
    if not shared:
        shared.append(csv_dialect.sniff(head, options, file.label, reading.notes))
    table = csv.table(text, shared[0], options, reading.notes)
    if not options.columns:
        mark = {" ": r"\s+", "\x1f": "::"}.get(shared[0].separator.mark, shared[0].separator.mark)
        refused.check_wide(
            table.label, table.names, table.sample, f"pd.read_csv({file.label!r}, sep={mark!r}"
        )
    return table


def _concatenated_parts(parts: Sequence[tuple[Table, File]], label: str) -> Table:
    """Joins parts by the names of their columns, and adds the columns that their folders name."""
    first, width = parts[0][0], len(parts[0][0].sample)
    keys = [key for key in parts[0][1].keys if key not in (first.names or ())]
    names = [*(first.names or map(str, range(width))), *keys]

    def place(part: Table, at: int) -> int:
        if part.names is None or part.names == first.names:
            return at
        if names[at] not in part.names:
            raise Error(f"{part.label} has no column {names[at]!r}, and {first.label} has")
        return list(part.names).index(names[at])

    def cells(part: Table, file: File, at: int) -> Sequence[str]:
        if at >= width:
            return [file.keys.get(names[at], "")] * len(part.sample[0])
        return part.sample[place(part, at)] if not part.names or names[at] in part.names else []

    def load(*groups: Sequence[int]) -> dict[int, Column]:
        pieces, rows = [], 0
        for part, file in parts:
            own = [[place(part, at) for at in group if at < width] for group in groups]
            loaded = part.load(own[0] or ([] if own[1] else [0]), own[1])
            some = next(iter(loaded.values()))
            check_limits(label, rows=(rows := rows + len(some.values)))

            def column(
                at: int,
                part: Table = part,
                file: File = file,
                loaded: dict = loaded,
                some: Column = some,
            ) -> Column:
                if at < width:
                    return loaded[place(part, at)]
                codes = np.zeros(len(some.values), np.int32)
                key = pa.DictionaryArray.from_arrays(codes, [file.keys.get(names[at], "")])
                return Column(pa.chunked_array([key]), some.where)

            pieces.append({at: column(at) for group in groups for at in group})
        return {at: concatenated([piece[at] for piece in pieces]) for at in pieces[0]}

    sample = [
        [cell for part in parts[:20] for cell in cells(*part, at)][:SAMPLE_ROWS]
        for at in range(len(names))
    ]
    return Table(label, names if first.names or keys else None, sample, load)
