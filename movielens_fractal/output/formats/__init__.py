"""The formats by name, so that a manifest or a Beam worker can make a job again."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any

from movielens_fractal.errors import Error, check_choice
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.output.formats import (
    dlrm_v4,
    generative_recommenders,
    mlperf,
    parquet,
    parquet_days,
    tfds_shards,
)
from movielens_fractal.output.job import Job

_FORMATS: dict[str, Callable[..., Job]] = {
    "tfds": tfds_shards.job,
    "mlperf": mlperf.job,
    "hstu": generative_recommenders.hstu,
    "sasrec": generative_recommenders.sasrec,
    "dlrm_v4": dlrm_v4.job,
    "parquet": parquet.job,
}
_WITHOUT_OVERLAP = "without_overlap"  # an option that is there only if published files overlap


def job(plan: Plan, name: str, options: dict[str, Any]) -> Job:
    """Returns the job that a manifest's format and options name."""
    check_choice("format", name, _FORMATS)
    of_any_format = {key: x for key, x in options.items() if key == _WITHOUT_OVERLAP}
    options = {key: x for key, x in options.items() if key not in of_any_format}
    if of_any_format:
        plan = plan.without_overlap(options.get("split", "test"))
    made = (
        parquet_days.job(plan)
        if parquet_days.OPTION in options
        else _FORMATS[name](plan, **options)
    )
    tables = [parquet.table(plan, role) for role in plan.source.tables]
    return dataclasses.replace(
        made, parts=made.parts + tables, options=made.options | of_any_format
    )


def is_derived(name: str, file: str) -> bool:
    """Tells whether a format's consumer makes a file of ours, so that it must go when ours do."""
    return name == "dlrm_v4" and bool(re.fullmatch(dlrm_v4.DERIVED, file))


def export(
    plan: Plan, name: str, split: str = "test", parts: int | None = None, by_day: bool = False
) -> Job:
    """Returns the job of a new export, whose consumer is tested on a split."""
    options: dict[str, Any] = {generative_recommenders.REVISION: 2} if name == "hstu" else {}
    if name in ("hstu", "sasrec") and plan.has_files_in_order:
        options[generative_recommenders.IN_TURN] = True
    if name == "dlrm_v4":
        options |= dlrm_v4.options(plan)
    if name != "parquet" and split in plan.splits and plan.without_overlap(split) is not plan:
        options[_WITHOUT_OVERLAP] = True
    if split != "test":
        if name in ("parquet", "dlrm_v4"):
            raise Error(f"a {name} export holds every split, so it takes no --split")
        options["split"] = split
    if parts is not None:
        if name != "parquet":
            raise Error(f"--parts is for parquet; the files of {name} are as its consumer wants")
        options["parts"] = parts
    if by_day:
        if name != "parquet":
            raise Error(f"--by-day is for parquet; the files of {name} are as its consumer wants")
        if parts is not None:
            raise Error("--by-day gives each day as many files as it needs; leave out --parts")
        options[parquet_days.OPTION] = True
    return job(plan, name, options)
