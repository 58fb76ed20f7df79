"""What `movielens-fractal info` shows."""

from typing import Any

import numpy as np

from movielens_fractal.config import label_of, to_json
from movielens_fractal.expansion import ranges
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import parallel, storage
from movielens_fractal.output.formats import tfds_shards

# Past these, counting would take more than a few seconds.
_MOST_USERS, _MOST_ITEMS, _MOST_ENTRIES = 30_000_000, 30_000_000, 1_000_000_000


def facts(plan: Plan) -> dict[str, Any]:
    source, train = plan.source, plan.splits["train"]
    items = [np.bincount(x.indices, minlength=train.width) for x in (source.train, source.test)]
    return {
        "config": to_json(plan.config),
        "num_users": train.num_users,
        "num_items": train.num_items,
        "num_interactions": {name: split.size for name, split in plan.splits.items()},
        **_never_trained_on(plan),
        "id_type": train.dtype.name,
        "estimated_bytes": sum(tfds_shards.size(x, 0, x.num_users) for x in plan.splits.values()),
        "source": {
            "digest": source.digest,
            "num_users": train.height,
            "num_items": train.width,
            "num_interactions": {name: matrix.nnz for name, matrix in source.splits.items()},
            "users_with_no_train_event": int(np.count_nonzero(np.diff(source.train.indptr) == 0)),
            "test_items_never_trained_on": _only_in_test(*items),
            **source.reading.to_json(),
        },
    }


def _never_trained_on(plan: Plan) -> dict[str, int | None]:
    train, users, items = plan.splits["train"], None, None
    if train.num_users <= _MOST_USERS and train.num_users * train.n <= _MOST_ENTRIES:
        occupied = parallel.ordered_map(train.occupied, range(train.m))
        users = train.num_users - sum(int(np.count_nonzero(x)) for x in occupied)
    entries = (
        train.size if train.layout.whole_histories else len(train.live) * train.layout.drop.size
    )
    if train.num_items <= _MOST_ITEMS and entries + 10**5 * len(train.live) <= 2 * _MOST_ENTRIES:
        items = _only_in_test(*(ranges.item_counts(plan.splits[x]) for x in ("train", "test")))
    return {"users_with_no_train_event": users, "test_items_never_trained_on": items}


def _only_in_test(train_counts: np.ndarray, test_counts: np.ndarray) -> int:
    return int(np.count_nonzero(test_counts[train_counts == 0]))


def table(facts: dict[str, Any]) -> str:
    def counts(of: dict[str, Any]) -> list[tuple[str, str]]:
        numbers = {"users": of["num_users"], "items": of["num_items"], **of["num_interactions"]}
        lines = [(f"  {name}", f"{number:,}") for name, number in numbers.items()]
        for key in ("users_with_no_train_event", "test_items_never_trained_on"):
            words = key.replace("_", " ")
            lines.append(
                (
                    "  cold",
                    f"{words}: too large to count" if of[key] is None else f"{of[key]:,} {words}",
                )
            )
        return lines

    config, source = facts["config"], facts["source"]
    lines = [
        ("Expansion", "{rows}x{cols}, seed {seed}, shuffle {shuffle}".format(**config)),
        ("  keeps", config.get("keep", "interactions")),
        *counts(facts),
        ("  ids", facts["id_type"]),
        ("  on disk", f"about {storage.spelled(facts['estimated_bytes'])} as TFRecords"),
        ("Source", label_of(config["source"])),
        ("  rows read", f"{source['rows']:,}"),
        *((f"  {role}", f"from {column}") for role, column in source["columns"].items()),
        *(("  time unit", source[name]) for name in source if name == "time_unit"),
        *(("  dropped", f"{count:,} {why}") for why, count in source["dropped"].items()),
        *(("  note", note) for note in source["notes"]),
        *counts(source),
    ]
    return "\n".join(f"{name:<13}{value}" for name, value in lines)
