"""Forms of file that are known and not read. Each is refused with a way to make a table of it."""

import re
import shlex
from collections.abc import Sequence

import numpy as np

from movielens_fractal.errors import Error
from movielens_fractal.reading.roles import by_name
from movielens_fractal.reading.roles.cell_kinds import (
    has_fractions,
    is_small,
    mostly,
    number,
    present,
)
from movielens_fractal.reading.table import Sample

_SAVE = "load it with the program that wrote it, and save it as CSV or Parquet"
_BINARY = {
    rb"\x80[\x02-\x05]": f"is a pickle, which is never loaded because it can run code; {_SAVE}",
    rb"(?s).{257}ustar[\x00 ]": "is a tar archive; unpack it and name the ratings file",
    rb"\xd0\xcf\x11\xe0": "is a spreadsheet or a document; save it as CSV",
    rb"\x93NUMPY": "is a NumPy array; pass pandas.DataFrame(numpy.load(path)) as source=",
    rb"FEA1": "is Feather 1; pass pyarrow.feather.read_table(path) as source=",
    rb"SQLite format|\x89HDF|MATLAB \d|ORC\n|Obj\x01": f"is in a format that is not read; {_SAVE}",
}


def check_start(start: bytes, label: str) -> None:
    for mark, problem in _BINARY.items():
        if re.match(mark, start):
            raise Error(f"{label} {problem}")


def _python(label: str, form: str, table: str) -> Error:
    code = f"import pandas as pd; {table}.to_csv('long.csv', index=False)"
    return Error(f"{label} is {form}. This makes long.csv of it:\n  python -c {shlex.quote(code)}")


def _awk(label: str, form: str, program: str, among_others: bool) -> Error:
    """Files that are read together differ in their last number."""
    around = re.split(r"\d+(?=[^\d/]*$)", label) if among_others else [label]
    files = "*".join(shlex.quote(x) if x else x for x in around)
    return Error(
        f"{label} has {form}. This makes long.csv of it:\n"
        f"  awk {shlex.quote(program)} {files} > long.csv"
    )


def check_impressions(head: str, label: str, among_others: bool) -> None:
    if re.match(r"(.*\n)?([^\t\n]*\t){4}(\S+-[01] )+\S+-[01]\n", head):
        program = (
            'BEGIN {FS = "\\t"; print "user,item,timestamp"} {n = split($5, shown, "[ \\r]"); '
            'for (k = 1; k <= n; k++) if (sub(/-1$/, "", shown[k])) print $2 "," shown[k] "," $3}'
        )
        form = (
            "the items that were shown, with -1 after those that were clicked, as MIND's files do"
        )
        raise _awk(label, form, program, among_others)


def check_text(head: str, label: str, among_others: bool = False) -> None:
    start = head.lstrip()
    if start.startswith(("<!", "<?xml", "<html", "%PDF")):
        raise Error(f"{label} is JSON, markup or a document, not a table of ratings")
    if re.match(r"\d+:\n\d+(,|\n)", start):
        program = (
            'BEGIN {print "item,user,rating,date"} /:\\r?$/ {m = $0 + 0; next} NF {print m "," $0}'
        )
        form = "a block of lines for each movie, as the Netflix Prize's files do"
        raise _awk(label, form, program, among_others)
    if re.match(r"\{u?'", start):
        lines = f"map(__import__('ast').literal_eval, open({label!r}, encoding='utf-8'))"
        raise _python(label, "lines of Python, not of JSON", f"pd.DataFrame({lines})")
    if re.match(r"\[\s*[\[{]|\{\s*\n|\{\s*\"[^\"]*\":\s*\{\s*\"\d+\":", start):
        raise _python(
            label,
            "JSON, but not an object on each line",
            f"pd.read_json({label!r}, dtype=False, convert_dates=False)",
        )


def check_wide(label: str, header: Sequence[str] | None, sample: Sample, read: str) -> None:
    """Refuses a row for each user and a column for each item. `read` is pandas' call for it."""
    if len(sample) < 6 or (header and by_name.candidates("item", header[1:], None)):
        return
    if not all(not present(x) or mostly(is_small, x) for x in sample[1:]):
        return
    cells = [cell for column in sample[1:] for cell in column]
    rows = list(zip(*sample, strict=True))
    fractions = has_fractions(sample[1])  # so these are no ids
    if not fractions and len(set(present(cells))) > 0.2 * len(cells) + 10:
        return
    if not fractions and all(len(set(row[1:])) == len(row[1:]) for row in rows):
        raise Error(f"{label} has a user and their items on each line; pass columns='user,items'")
    numbers = np.array([[number(cell) for cell in row] for row in rows])
    none = 99 if np.mean(numbers == 99) > 0.02 > np.mean((numbers > 50) & (numbers < 99)) else 0
    counts = np.count_nonzero(np.nan_to_num(numbers[:, 1:], nan=none) != none, axis=1)
    counted = (numbers[:, 0] == counts).all()  # Jester's rows start so, and have 99 for no rating
    named = not counted and not has_fractions(sample[0]) and len(set(sample[0])) == len(rows) > 1
    wide = f"{read}, header={0 if header else None}, index_col={0 if named else None})"
    ratings = f"{wide}{'.iloc[:, 1:]' * bool(counted)}.stack().dropna().loc[lambda x: x != {none}]"
    raise _python(
        label,
        "a wide table, with a column for each item",
        f"{ratings}.rename_axis(['user', 'item']).rename('rating').reset_index()",
    )
