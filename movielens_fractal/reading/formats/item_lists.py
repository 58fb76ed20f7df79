"""Text with a user and all their items on each line, as LightGCN's data has."""

import collections
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from movielens_fractal.config.columns import LISTS, ROLES
from movielens_fractal.errors import Error
from movielens_fractal.reading.events import ReadOptions
from movielens_fractal.reading.formats.csv_rows import COMMENT_MARKS
from movielens_fractal.reading.formats.lines import Chunk, Text
from movielens_fractal.reading.limits import check_limits
from movielens_fractal.reading.roles import by_name, cell_kinds
from movielens_fractal.reading.table import SAMPLE_ROWS, Column, Table, concatenated

NAMES = ["user", "item"]
_GAP = r"""[ \t,;|\[\]"']+|:[ \t]"""


def _words(line: str) -> list[str]:
    return [word for word in re.split(_GAP, line + " ") if word]


def _is_header(words: list[str]) -> bool:
    named = by_name.roles_named(words, None)
    return named == 2 or (named == 1 and not re.search(r"\d", "".join(words)))


def is_wanted(options: ReadOptions) -> bool:
    return options.columns == LISTS


def fits(head: str, options: ReadOptions) -> bool:
    """Tells lines of many lengths, each with a new user and nothing but distinct ids after it."""
    lines = (x for x in head.split("\n", SAMPLE_ROWS)[:-1] if not x.startswith(COMMENT_MARKS))
    rows = [words for words in map(_words, filter(str.strip, lines)) if words]
    if options.columns or not rows:
        return is_wanted(options)
    if _is_header(rows[0]) and len(rows[0]) == 2:
        rows = rows[1:]
    widths = collections.Counter(map(len, rows))
    items = [word for row in rows for word in row[1:]]
    return (
        len(widths) > 2
        and max(widths.values()) < 0.9 * len(rows)
        and (len({row[0] for row in rows}) == len(rows) or _starts_with_counts(rows))
        and all(re.fullmatch(r"[\w-]*\d[\w-]*|[\w-]{10,}", word) for word in items)
        and not any(map(cell_kinds.is_date, items[:SAMPLE_ROWS]))
        and not 0.1
        < sum(map(cell_kinds.is_epoch, items[:SAMPLE_ROWS])) / len(items[:SAMPLE_ROWS])
        < 0.9
    )


def _starts_with_counts(rows: list[list[str]]) -> bool:
    """As in CiteULike's files, where a user is known by their line."""
    return len({row[0] for row in rows}) > 2 and all(row[0] == str(len(row) - 1) for row in rows)


def table(text: Text, options: ReadOptions, notes: list[str]) -> Table:
    rows = [_words(x) for x in text.head().split("\n") if not x.startswith(COMMENT_MARKS)]
    counted = _starts_with_counts([*filter(None, rows)])
    header = next(filter(None, rows), list[str]())
    if by_name.roles_named(header, None) == 2 and any(
        by_name.candidates(x, header, None) for x in ROLES[2:]
    ):
        raise Error(
            f"{text.label} has more than users and items, by its header. Lists in its cells are "
            "read with no option, so pass columns=None."
        )
    first = "how many items its user has" if counted else "a user"
    notes.append(f"each line is read as {first}, and then the items")
    count = 0
    for chunk in text.chunks():
        count += len(_split(chunk)[0].values)
        check_limits(text.label, rows=count - chunk.line_at(len(chunk.content)))
    pieces = [_pairs(text.label, chunk, header, counted) for chunk in text.chunks()]
    *columns, lines = zip(*pieces, strict=True)
    found = dict(enumerate(map(concatenated, columns)))
    if not is_wanted(options):
        users = found[0].values.cast(pa.string())
        if pc.count_distinct(users).as_py() < sum(lines):
            raise Error(
                f"{text.label} has lines of many lengths, and some start alike. If a line is a "
                "user and their items, pass columns='user,items'."
            )
    return Table(text.label, NAMES, ([""], [""]), lambda *_: found, lambda: [[""], [""]])


def _split(chunk: Chunk) -> tuple[pa.ListArray, np.ndarray]:
    """Returns the words of each line that has data, and its number."""
    lines = pc.split_pattern(pa.array([chunk.content[1:]], pa.string()), "\n").values
    spaced = pc.utf8_trim(pc.replace_substring_regex(lines, f"{_GAP}|:$", " "), " ")
    # A user such as #jazz or /m/0cwx has ids after it, where a comment has a space or words.
    wanted = np.asarray(pc.match_substring_regex(spaced, r"^[^#%/]|^[#%/]+[^ #%/]\S*( \S*\d\S*)+$"))
    return pc.split_pattern(spaced.filter(wanted), " "), chunk.line + np.flatnonzero(wanted)


def _pairs(
    label: str, chunk: Chunk, header: list[str], counted: bool
) -> tuple[Column, Column, int]:
    words, lines = _split(chunk)
    if _is_header(header):  # it comes again where files were joined
        kept = np.asarray(pc.not_equal(pc.binary_join(words, " "), " ".join(header)))
        words, lines = words.filter(kept), lines[kept]
    users = (
        pa.array(lines).cast(pa.string()) if counted else pc.list_element(words, 0)
    ).dictionary_encode()
    items = pc.list_slice(words, 1)
    ends = np.cumsum(sizes := pc.list_value_length(items).to_numpy())

    def where(row: int) -> str:
        return f"{label}, line {lines[np.searchsorted(ends, row, side='right')]}"

    cells = users.take(np.repeat(np.arange(len(users)), sizes)), items.flatten().dictionary_encode()
    first, second = (Column(pa.chunked_array([x]), where) for x in cells)
    return first, second, int(np.count_nonzero(sizes))
