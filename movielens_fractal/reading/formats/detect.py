"""From files to one `Table`. The content decides the format, not the name."""

import re
from collections.abc import Callable, Sequence

from movielens_fractal.errors import Error
from movielens_fractal.reading import archives
from movielens_fractal.reading.archives import File
from movielens_fractal.reading.events import Faults, Reading, ReadOptions
from movielens_fractal.reading.formats import (
    arrow,
    csv,
    csv_dialect,
    item_lists,
    json_lines,
    parts,
    refused,
    sparse,
)
from movielens_fractal.reading.formats.csv_dialect import Dialect
from movielens_fractal.reading.formats.lines import Text
from movielens_fractal.reading.limits import check_limits
from movielens_fractal.reading.table import SAMPLE_ROWS, Table


def table_of(found: Sequence[File], label: str, options: ReadOptions, reading: Reading) -> Table:
    """The parts that a job wrote have the dialect of the largest; a small one may not show it."""
    found = sorted(found, key=lambda file: -file.path.stat().st_size)
    check_limits(label, size=sum(file.path.stat().st_size for file in found))
    dialects = _Dialects(len(found) > 1, options, reading.notes)
    tables = (_one(file, options, reading, dialects) for file in found)
    filled = [(table, file) for table, file in zip(tables, found, strict=True) if table]
    if not filled:
        raise Error(f"{found[0].label if len(found) == 1 else label} is empty")
    if len(found) == 1 and not found[0].keys:
        return filled[0][0]
    return parts.one_table(filled, label, reading.notes)


class _Dialects:
    """Finds the dialect of file after file. That takes far longer than to read a small one."""

    def __init__(self, several: bool, options: ReadOptions, notes: list[str]) -> None:
        self.several, self._options, self._notes = several, options, notes
        self._found: list[Dialect] = []
        self._of_parts: Dialect | None = None

    def known(self, file: File, head: str) -> Dialect | None:
        """Files that start alike share one, once there is a sample of their own rows."""
        if not file.alone or not self._found:
            return None if file.alone else self._of_parts
        first, rows = self._found[0], sum(len(x.sample[0]) for x in self._found)
        sampled = rows > 0.9 * SAMPLE_ROWS and (first.header or len(self._found) >= parts.SAMPLED)
        return first if sampled and first.opens(head) else None

    def sniff(self, file: File, head: str) -> Dialect:
        self._found.append(found := csv_dialect.sniff(head, self._options, file.label, self._notes))
        self._of_parts = self._of_parts if file.alone else found
        return found


def _one(file: File, options: ReadOptions, reading: Reading, dialects: _Dialects) -> Table | None:
    start = archives.head(file)
    readers: dict[bytes, Callable[[], Table]] = {
        b"PAR1": lambda: arrow.parquet(file),
        b"ARROW1": lambda: arrow.arrow(file, is_stream=False),
        b"\xff\xff\xff\xff": lambda: arrow.arrow(file, is_stream=True),
        b"PK\x03\x04": lambda: sparse.npz(file, reading),
        b"%%MatrixMarket": lambda: sparse.market(file, reading),
    }
    if start.startswith((b"PK\x03\x04", b"%%MatrixMarket")):
        sparse.check_not_ordered(options, file.label)
    for magic, read in readers.items():
        if start.startswith(magic):
            return read()
    refused.check_start(start, file.label)
    text = Text(file, options.encoding, reading.notes)
    if not (head := text.head()):
        return None
    refused.check_text(head, file.label, dialects.several)
    if options.misread < Faults.OF_FORMAT_3 and not options.key:
        refused.check_impressions(head, file.label, dialects.several)
    if any(
        re.match(r'\s*\{\s*"', line) for line in head.lstrip().split("\n", 2)[:2]
    ) and not re.match(r"\w", head):
        return json_lines.table(text, options)
    if dialect := dialects.known(file, head):
        return csv.table(text, dialect, options, reading.notes)
    if not options.key and item_lists.fits(head, options):
        return item_lists.table(text, options, reading.notes)
    table = csv.table(text, dialect := dialects.sniff(file, head), options, reading.notes)
    if not options.columns and not options.key:
        mark = {" ": r"\s+", "\x1f": "::"}.get(dialect.separator.mark, dialect.separator.mark)
        refused.check_wide(
            table.label, table.names, table.sample, f"pd.read_csv({file.label!r}, sep={mark!r}"
        )
    return table
