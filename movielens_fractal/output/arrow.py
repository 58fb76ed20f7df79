"""Events, items and users as Arrow columns, with the source's own values."""

import numpy as np
import pyarrow as pa

from movielens_fractal.expansion import ranges
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.expansion.rows import Rows
from movielens_fractal.foundations.arrays import Int64s
from movielens_fractal.reading.values import attributes


def events(rows: Rows) -> dict[str, pa.Array]:
    ids = {
        "user_id": np.repeat(rows.users.astype(rows.items.dtype), rows.sizes),
        "item_id": rows.items,
    }
    carried = {x.name: attributes.as_arrow(x, values) for x, values in rows.carried.items()}
    return {name: pa.array(values) for name, values in ids.items()} | carried


def features(plan: Plan, role: str, ids: Int64s) -> dict[str, pa.Array]:
    """A variant of an item, or a copy of a user, has the row of its source."""
    train = plan.splits["train"]
    rows = ranges.item_origins(train, ids) if role == "item" else ids % plan.shape.height
    columns = plan.source.tables[role].items()
    found = {x.name: attributes.cells_as_arrow(x, cells, rows) for x, cells in columns}
    return {f"{role}_id": pa.array(ids.astype(plan.shape.dtype))} | found
