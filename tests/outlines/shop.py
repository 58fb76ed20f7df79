"""A made-up shop with users enough for an outline."""

import numpy as np
import pandas as pd

import movielens_fractal as mf

HOUR, DAY = 3600, 86_400
START = 19_723 * DAY  # Monday, 1 January 2024
CARRY = ["kind", "price", "quantity", "gift", "session_id", "page"]
WHOLE = {"with_timestamps": True, "repeats": True, "test_from": "never", "time_unit": "s"}
INVENTED = WHOLE | {"carry": CARRY, "item_table": True, "user_table": True}


def tables(users=400, size=12_000, seed=0):
    """Returns its events, items and users. It is open from nine to six, and closed on Sundays."""
    rng = np.random.RandomState(seed)

    def with_gaps(values, share):
        return pd.Series(values).mask(rng.rand(len(values)) < share)

    user = np.append(np.arange(users), (users * rng.rand(size - users) ** 2).astype(int))
    day = rng.randint(8, size=size) * 7 + rng.randint(6, size=size)
    events = {
        "user": user,
        "item": (3000 * rng.rand(size) ** 5).astype(int),
        "timestamp": START + day * DAY + rng.randint(9 * HOUR, 18 * HOUR, size),
        "rating": rng.randint(1, 11, size) / 2,
        "kind": rng.choice(["view", "cart", "buy"], size, p=[0.7, 0.2, 0.1]),
        "price": with_gaps(np.round(np.exp(rng.randn(size) + 2), 2), 0.1),
        "quantity": with_gaps(pd.array(rng.randint(-2, 40, size), "Int64"), 0.2),
        "gift": rng.rand(size) < 0.3,
        "session_id": 900_000 + user * 10 + day // 7,
        "page": [f"secret-{x}" for x in (200 * rng.rand(size) ** 3).astype(int)],
    }
    items = {
        "item": range(3000),
        "brand_id": with_gaps([f"brand-{x}" for x in (90 * rng.rand(3000) ** 2).astype(int)], 0.1),
        "grams": rng.randint(1, 5000, 3000),
        "tags": [["a", "b"][: 1 + x % 2] for x in range(3000)],
    }
    people = {
        "user": range(users),
        "country": ["IS", "LI"] * 6 + [*rng.choice(["DE", "FR"], users - 12)],
        "age": rng.randint(18, 80, users),
    }
    return [pd.DataFrame(x) for x in (events, items, people)]


def opened(events, items, users, **changes):
    fields = WHOLE | {
        "carry": CARRY,
        "item_table": items,
        "user_table": users,
        "with_ratings": True,
    }
    return mf.expand("1x", source=events, **fields | changes)


def frame(data):
    """Returns the events of all splits."""
    splits = (data.table(0, data.num_users, name).to_pandas() for name in data.source.splits)
    return pd.concat(splits, ignore_index=True)
