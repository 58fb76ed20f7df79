"""What `movielens-fractal info` shows."""

from typing import Any

import numpy as np

from movielens_fractal.config import label_of, to_json
from movielens_fractal.errors import printable
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import storage
from movielens_fractal.foundations.schema import RATING, TIMESTAMP
from movielens_fractal.output.formats import tfds_shards

# Past these, counting would take more than a few seconds.
_MOST_USERS, _MOST_ITEMS, _MOST_ENTRIES = 30_000_000, 30_000_000, 1_000_000_000


def facts(plan: Plan) -> dict[str, Any]:
    source, train = plan.source, plan.splits["train"]
    test_items = np.empty(0, np.int32) if source.test is None else source.test.indices
    items = [
        np.bincount(x, minlength=train.shape.width) for x in (source.train.indices, test_items)
    ]
    estimates, columns = plan.growth.estimates(source), _further_columns(plan)
    return {
        "config": to_json(plan.config),
        "num_users": train.shape.num_users,
        "num_items": train.shape.num_items,
        "num_interactions": {name: split.size for name, split in plan.splits.items()},
        **_never_trained_on(plan),
        **({"estimates": estimates} if estimates else {}),
        **({"columns": columns} if columns else {}),
        "id_type": train.shape.dtype.name,
        "estimated_bytes": sum(
            tfds_shards.size(plan, x, 0, plan.shape.num_users) for x in plan.splits
        ),
        "source": {
            "digest": source.digest,
            "num_users": train.shape.height,
            "num_items": train.shape.width,
            "num_interactions": {name: matrix.nnz for name, matrix in source.splits.items()},
            "users_with_no_train_event": int(np.count_nonzero(np.diff(source.train.indptr) == 0)),
            "test_items_never_trained_on": _only_in_test(*items),
            **source.reading.to_json(),
        },
    }


def _further_columns(plan: Plan) -> dict[str, str]:
    return {
        x.name: f"{'text' if x.words else x.dtype}{' in lists' if x.width else ''}, of the {x.of}"
        for x in plan.attributes.values()
        if x not in (RATING, TIMESTAMP)
    }


def _never_trained_on(plan: Plan) -> dict[str, int | None]:
    train, users, items = plan.splits["train"], None, None
    if (
        train.shape.num_users <= _MOST_USERS
        and train.shape.height * train.row_blocks.sum() <= _MOST_ENTRIES
    ):
        users = train.shape.num_users - train.roster().size
    if "test" not in plan.splits:
        items = 0
    elif train.shape.num_items <= _MOST_ITEMS and all(
        plan.splits[name].counting_cost <= 2 * _MOST_ENTRIES for name in ("train", "test")
    ):
        items = _only_in_test(*(plan.splits[x].item_counts() for x in ("train", "test")))
    return {"users_with_no_train_event": users, "test_items_never_trained_on": items}


def _only_in_test(train_counts: np.ndarray, test_counts: np.ndarray) -> int:
    return int(np.count_nonzero(test_counts[train_counts == 0]))


def table(facts: dict[str, Any], growth: list[tuple[str, str]]) -> str:
    """Returns the facts as text, under the lines in which the way to grow describes itself."""

    def counts(of: dict[str, Any]) -> list[tuple[str, str]]:
        numbers = {"users": of["num_users"], "items": of["num_items"], **of["num_interactions"]}
        lines = [(f"  {name}", f"{number:,}") for name, number in numbers.items()]
        if "test" not in numbers:
            lines.append(("  test", "none, as test_from is never"))
        cold = ["users_with_no_train_event", "test_items_never_trained_on"]
        for key in cold if "test" in numbers else cold[:1]:
            words = key.replace("_", " ")
            text = f"{words}: too large to count" if of[key] is None else f"{of[key]:,} {words}"
            lines.append(("  cold", text))
        return lines

    config, source = facts["config"], facts["source"]
    lines = [
        *growth,
        *counts(facts),
        ("  ids", facts["id_type"]),
        *(("  column", f"{name}: {kind}") for name, kind in facts.get("columns", {}).items()),
        ("  on disk", f"about {storage.spelled(facts['estimated_bytes'])} as TFRecords"),
        ("Source", label_of(config["source"])),
        ("  rows read", f"{source['rows']:,}"),
        *((f"  {role}", f"from {column}") for role, column in source["columns"].items()),
        *(("  time unit", source[name]) for name in source if name == "time_unit"),
        *(("  dropped", f"{count:,} {why}") for why, count in source["dropped"].items()),
        *(("  note", note) for note in source["notes"]),
        *counts(source),
    ]
    return "\n".join(printable(f"{name:<13}{value}") for name, value in lines)
