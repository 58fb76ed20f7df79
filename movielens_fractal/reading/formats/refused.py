"""Layouts that are known and not read. Each is refused with a way to make a table of it."""

import re
import shlex
from collections.abc import Sequence

from movielens_fractal.errors import Error
from movielens_fractal.reading.roles import by_name, cell_kinds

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


def _python(label: str, layout: str, table: str) -> Error:
    code = f"import pandas as pd; {table}.to_csv('long.csv', index=False)"
    return Error(
        f"{label} is {layout}. This makes long.csv of it:\n  python -c {shlex.quote(code)}"
    )


def check_text(head: str, label: str) -> None:
    start = head.lstrip()
    if start.startswith(("<!", "<?xml", "<html", "%PDF")):
        raise Error(f"{label} is JSON, markup or a document, not a table of ratings")
    if re.match(r"\d+:\n\d+(,|\n)", start):
        program = (
            'BEGIN {print "item,user,rating,date"} /:\\r?$/ {m = $0 + 0; next} NF {print m "," $0}'
        )
        raise Error(
            f"{label} has a block of lines for each movie, as the Netflix Prize's files do. This "
            f"makes long.csv of it:\n  awk {shlex.quote(program)} {shlex.quote(label)} > long.csv"
        )
    if re.match(r"\{u?'", start):
        lines = f"map(__import__('ast').literal_eval, open({label!r}, encoding='utf-8'))"
        raise _python(label, "lines of Python, not of JSON", f"pd.DataFrame({lines})")
    if re.match(r"\[\s*[\[{]|\{\s*\n|\{\s*\"[^\"]*\":\s*\{\s*\"\d+\":", start):
        raise _python(
            label,
            "JSON, but not an object on each line",
            f"pd.read_json({label!r}, dtype=False, convert_dates=False)",
        )


def check_wide(
    label: str, header: Sequence[str] | None, sample: Sequence[Sequence[str]], read: str
) -> None:
    """Refuses a row for each user and a column for each item. `read` is pandas' call for it."""
    if len(sample) < 6 or (header and by_name.candidates("item", header[1:], None)):
        return
    rated = [
        x
        for x in sample[1:]
        if not cell_kinds.present(x) or cell_kinds.mostly(cell_kinds.is_small, x)
    ]
    cells = [cell for column in rated for cell in column]
    if (
        len(rated) == len(sample) - 1
        and len(set(cell_kinds.present(cells))) <= 0.2 * len(cells) + 10
    ):
        named = len(set(sample[0])) == len(sample[0]) > 1
        wide = f"{read}, header={0 if header else None}, index_col={0 if named else None})"
        ratings = f"{wide}.stack().dropna().loc[lambda x: x != 0].rename_axis(['user', 'item'])"
        raise _python(
            label,
            "a wide table, with a column for each item",
            f"{ratings}.rename('rating').reset_index()",
        )
