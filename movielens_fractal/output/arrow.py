"""Events, items and users as Arrow columns, with the values that the source has."""

import numpy as np
import pyarrow as pa

from movielens_fractal.errors import Error
from movielens_fractal.expansion.listing.rows import Rows
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations.arrays import Int64s
from movielens_fractal.reading.values import attributes


def events(rows: Rows) -> dict[str, pa.Array]:
    """Returns columns with a row for each event."""
    ids = {
        "user_id": np.repeat(rows.users.astype(rows.items.dtype), rows.sizes),
        "item_id": rows.items,
    }
    carried = {x.name: attributes.as_arrow(x, values) for x, values in rows.carried.items()}
    return {name: pa.array(values) for name, values in ids.items()} | carried


def features(plan: Plan, role: str, ids: Int64s) -> dict[str, pa.Array]:
    """Returns the columns of the table of each "item" or "user", for some of their ids."""
    rows = plan.table_rows(role, ids)
    columns = {f"{role}_id": pa.array(ids.astype(plan.shape.dtype))}
    for attribute, cells in plan.source.tables[role].items():
        columns[attribute.name] = attributes.cells_as_arrow(attribute, cells, rows)
    return columns


def table_of(plan: Plan, role: str, ids: Int64s) -> pa.Table:
    """Returns a row for each of some items or users, or raises if there is no such table."""
    if role not in plan.source.tables:
        raise Error(f"this expansion has no table of {role}s; expand with {role}_table=")
    return pa.table(features(plan, role, ids.reshape(-1)))
