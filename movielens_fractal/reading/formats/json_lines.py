"""An object on each line, parsed by Arrow a chunk at a time, for the wanted keys alone."""

import functools
import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from movielens_fractal.errors import Error
from movielens_fractal.foundations import parallel
from movielens_fractal.reading.events import ReadOptions
from movielens_fractal.reading.formats import arrow
from movielens_fractal.reading.formats.lines import Chunk, Text
from movielens_fractal.reading.roles import by_name
from movielens_fractal.reading.table import SAMPLE_ROWS, Column, Table, concatenated

Path = tuple[str, ...]  # the keys that lead to a value


def table(text: Text, options: ReadOptions) -> Table:
    head = Chunk(b"\n" + text.head().encode(), 1)
    rows = [row for _, row in zip(range(SAMPLE_ROWS), _rows(text.label, head), strict=False)]
    paths = list(dict.fromkeys(path for row in rows for path in row))
    firsts = {path: [row.get(path) for row in rows] for path in paths}
    firsts |= {path: [value] for path, value in _late_keys(text, paths, options).items()}
    objects = {path[:1] for path in firsts if path[1:]}
    # Where an object is null, each of its keys has a gap.
    paths = [x for x in firsts if x not in objects or any(firsts[x])]
    cells = [firsts[path] for path in paths]

    def load(repeating: Sequence[int], others: Sequence[int]) -> dict[int, Column]:
        wanted = [*repeating, *others]
        types = {paths[at]: _array(cells[at]).type for at in wanted}
        types = {path: pa.string() if x == pa.null() else x for path, x in types.items()}
        parse = functools.partial(_parse, text.label, types, len(repeating))
        pieces = list(parallel.ordered_map(parse, text.chunks()))
        return {at: concatenated([piece[k] for piece in pieces]) for k, at in enumerate(wanted)}

    return arrow.table(text.label, [".".join(path) for path in paths], map(_array, cells), load)


def _late_keys(text: Text, known: list[Path], options: ReadOptions) -> dict[Path, Any]:
    """Returns a value of each wanted key that the first rows lack. Spark leaves out null ones."""
    names = [".".join(path) for path in known]
    lacking = [name for name in options.carry or () if not by_name.matching(name, names)]
    found: dict[Path, Any] = {}
    for row in (row for chunk in text.chunks() for row in _rows(text.label, chunk)):
        if not options.key and len(found) >= len(lacking):
            break
        for path in row.keys() - known - found.keys():
            if options.key or by_name.matching(".".join(path), lacking):
                found[path] = row[path]
    return dict(sorted(found.items()))


def _rows(label: str, chunk: Chunk) -> Iterator[dict[Path, Any]]:
    for number, line in enumerate(chunk.content[1:].split(b"\n"), chunk.line):
        if line.strip():
            try:
                row = json.loads(line)
            except (ValueError, RecursionError) as error:
                raise Error(f"{label}, line {number}: cut off, or not JSON: {error}") from None
            if not isinstance(row, dict):
                raise Error(f"{label}, line {number}: not a JSON object")
            yield dict(_flattened(row, ()))


def _flattened(row: dict[str, Any], above: Path) -> Iterator[tuple[Path, Any]]:
    for key, value in row.items():
        if isinstance(value, dict) and not above:
            yield from _flattened(value, (key,))
        else:
            yield (*above, key), value


def _array(cells: list[Any]) -> pa.Array:
    try:
        return pa.array(cells)
    except (pa.ArrowException, OverflowError):  # mixed types, or integers past 64 bits
        return pa.array([None if cell is None else str(cell) for cell in cells], pa.string())


def _parse(
    label: str, types: dict[Path, pa.DataType], repeating: int, chunk: Chunk
) -> list[Column]:
    fields: dict[str, Any] = {}
    for (key, *inside), kind in types.items():
        if not inside:
            fields[key] = kind
        elif (key,) not in types:
            fields[key] = pa.struct([*fields.get(key, ()), (inside[0], kind)])
    try:
        rows = pyarrow.json.read_json(
            pa.BufferReader(chunk.content),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(chunk.content) + 1),
            pyarrow.json.ParseOptions(pa.schema(fields), unexpected_field_behavior="ignore"),
        ).flatten()
        arrays = [rows[".".join(path)].combine_chunks() for path in types]
    except (pa.ArrowInvalid, KeyError):  # a key whose values are of several types, or a bad line
        slow = [[row.get(path) for path in types] for row in _rows(label, chunk)]
        arrays = [_array([row[k] for row in slow]) for k in range(len(types))]
    filled = np.diff(np.flatnonzero(np.frombuffer(chunk.content, np.uint8) == ord("\n"))) > 1
    first = chunk.line
    lines = range(first, first + len(filled)) if filled.all() else first + np.flatnonzero(filled)
    arrays = [
        x.dictionary_encode() if k < repeating and not pa.types.is_nested(x.type) else x
        for k, x in enumerate(arrays)
    ]
    return [
        Column(pa.chunked_array([x]), lambda row: f"{label}, line {lines[row]}") for x in arrays
    ]
