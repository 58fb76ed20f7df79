"""Events, items and users as Arrow columns, with the values that the source has."""

import numpy as np
import pyarrow as pa

from movielens_fractal.errors import Error
from movielens_fractal.expansion.listing.rows import Rows
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations.arrays import Int64s
from movielens_fractal.foundations.schema import Carried
from movielens_fractal.reading.values import attributes


def events(rows: Rows) -> dict[str, pa.Array]:
    """Returns columns with a row for each event."""
    return columns(np.repeat(rows.users.astype(rows.items.dtype), rows.sizes), *rows[2:])


def columns(users: np.ndarray, items: np.ndarray, carried: Carried) -> dict[str, pa.Array]:
    """Returns the ids of some events, and what they carry."""
    others = {x.name: attributes.as_arrow(x, values) for x, values in carried.items()}
    return {"user_id": pa.array(users), "item_id": pa.array(items)} | others


def features(plan: Plan, role: str, ids: Int64s) -> dict[str, pa.Array]:
    """Returns the columns of the table of each "item" or "user", for some of their ids."""
    rows = plan.table_rows(role, ids)
    by_name = {f"{role}_id": pa.array(ids.astype(plan.shape.dtype))}
    for attribute, cells in plan.source.tables[role].items():
        by_name[attribute.name] = attributes.cells_as_arrow(attribute, cells, rows)
    return by_name


def table_of(plan: Plan, role: str, ids: Int64s) -> pa.Table:
    """Returns a row for each of some items or users, or raises if there is no such table."""
    if role not in plan.source.tables:
        raise Error(f"this expansion has no table of {role}s; expand with {role}_table=")
    return pa.table(features(plan, role, ids.reshape(-1)))
