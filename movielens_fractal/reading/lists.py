"""Cells that hold several items: lists in a typed table, and baskets in text."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from movielens_fractal.reading.events import Faults, Reading, ReadOptions
from movielens_fractal.reading.formats import arrow
from movielens_fractal.reading.limits import check_limits
from movielens_fractal.reading.roles import by_name, cell_kinds, remedies
from movielens_fractal.reading.roles.cell_kinds import Cells
from movielens_fractal.reading.table import SAMPLE_ROWS, Column, Table
from movielens_fractal.reading.values.cells import as_text, matches

_WRAPPING = " []{}'\""
_GROUPED = re.compile(r"\d{1,3}([, ]\d{3})*")  # one number, with its thousands marked


def _gap(cells: Cells) -> str:
    """Returns the pattern of what divides the values in these cells."""
    mark = next((x for x in ",;|" if any(x in cell for cell in cells)), None)
    return rf"['\"]? *\{mark} *['\"]?" if mark else " +"


def _values(cells: Cells, gap: str) -> list[list[str]]:
    return [re.split(gap, inner) if (inner := x.strip(_WRAPPING)) else [] for x in cells]


def has_baskets(
    table: Table, positions: remedies.Positions, named_by_user: bool, notes: list[str]
) -> bool:
    """Tells whether the item's cells are lists. Where they only may be, the user must say."""
    cells = cell_kinds.present(table.sample[positions["item"]])
    lists = _values(distinct := sorted(set(cells)), gap := _gap(cells))
    values = [value for own in lists for value in own]
    if not values or len(values) == len(lists):
        return False
    ids = all(re.fullmatch(r"[\w.-]*\d[\w.-]*", value) for value in values)
    plural = table.names is not None and by_name.suggests_several(table.names[positions["item"]])
    grouped = all(map(_GROUPED.fullmatch, distinct))
    if all(x.startswith("[") for x in distinct) or (ids and plural and not grouped):
        return True
    several = np.mean([len(own) > 1 for own in lists])
    recurring = len(set(values)) < 0.9 * len(values) and len(set(map(len, lists))) > 1
    likely = several > 0.15 if ids else several > 0.5 and gap != " +" and max(map(len, lists)) > 2
    if likely and recurring and (not grouped or max(map(len, lists)) > 4):
        doubt = f"the cell {max(distinct, key=len)[:40]!r} may hold several items"
        listed = {"items" if role == "item" else role: at for role, at in positions.items()}
        if not named_by_user:
            remedies.refuse(table, doubt, [listed, positions])
        notes.append(
            f"{doubt}, and is read as one; if it does, pass {remedies.option(table, listed)}"
        )
    return False


def of_baskets(table: Table, item: int) -> Table:
    """Returns a table with lists for the item's cells, and for each column that keeps step."""
    gap = _gap(table.sample[item])
    lists = [_values(cells, gap) for cells in table.sample]

    def keeps_step(own: list[list[str]]) -> bool:
        """A date or a sentence may have the same mark in it, but not as often as a basket has."""
        pairs = [(len(x), len(y)) for x, y in zip(own, lists[item], strict=False) if len(y) > 1]
        same = [a for a, b in pairs if a == b]
        alike = len(own) == len(lists[item]) and len(same) > len(pairs) / 2
        return alike and (len(set(same)) > 2 or _are_values(own))

    split = {at for at, own in enumerate(lists) if at == item or keeps_step(own)}

    def load(repeating: Sequence[int], others: Sequence[int]) -> dict[int, Column]:
        found = table.load(
            [x for x in repeating if x not in split], [*others, *split & {*repeating}]
        )
        return {at: _split(x, gap) if at in split else x for at, x in found.items()}

    sample = [
        [x for own in lists[at] for x in own][:SAMPLE_ROWS] if at in split else cells
        for at, cells in enumerate(table.sample)
    ]
    return table._replace(sample=sample, load=load)


def _are_values(lists: list[list[str]]) -> bool:
    values = [value for own in lists for value in own][:SAMPLE_ROWS]
    return cell_kinds.mostly(lambda x: cell_kinds.is_number(x) or cell_kinds.is_date(x), values)


def _split(column: Column, gap: str) -> Column:
    if arrow.is_list(column.values.type):
        return column
    texts = pc.utf8_trim(as_text(column.values, column, "list"), _WRAPPING)
    filled = pc.if_else(pc.equal(texts, ""), pa.scalar(None, texts.type), texts)
    return Column(pc.split_pattern_regex(filled, gap), column.where)


def flattened(
    loaded: dict[int, Column], item: int, label: str, options: ReadOptions, reading: Reading
) -> dict[int, Column]:
    """Gives each item of a column of lists a row of its own."""
    items = loaded[item].values
    if not arrow.is_list(items.type):
        return loaded
    sizes = np.asarray(pc.list_value_length(items).fill_null(0))
    check_limits(label, rows=int(sizes.sum()))
    owners = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)

    def spread(column: Column) -> Column:
        if arrow.is_list(column.values.type):
            own = np.asarray(pc.list_value_length(column.values).fill_null(0))
            column.check(own != sizes, "the list {} has another length than the list of items")
            cells = pc.list_flatten(column.values)
        else:
            cells = column.values.take(owners)
        return Column(cells, lambda row: column.where(int(owners[row])), column.is_typed)

    found = {at: spread(column) for at, column in loaded.items()}
    if options.misread >= Faults.OF_FORMAT_3 or (padding := _padding(found[item], sizes)) is None:
        return found
    if not options.drop_missing:
        problem = "the lists have one length, and seem to be padded with the item {}"
        found[item].refuse(padding, f"{problem}. To drop the padding, pass drop_missing=True.")
    reading.dropped["cells of padding"] = int(padding.sum())
    return {at: column.select(~padding) for at, column in found.items()}


def _padding(items: Column, sizes: np.ndarray) -> np.ndarray | None:
    """Marks runs of 0 or -1 at one end of equally long lists, if many lists have such a run."""
    if not len(sizes) or sizes.min() != sizes.max() or sizes[0] < 3:
        return None
    cells = as_text(items.values, items, "item")
    fills = matches(cells, r"^(0|-1)(\.0)?$").reshape(len(sizes), -1)
    for way in (-1, 1):
        runs = np.logical_and.accumulate(fills[:, ::way], axis=1)
        if runs[:, 1].mean() > 0.02:
            return runs[:, ::way].reshape(-1)
    return None
