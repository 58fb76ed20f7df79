"""The formats by name, so that a manifest or a Beam worker can make a job again."""

from collections.abc import Callable
from typing import Any

from movielens_fractal.errors import Error, check_choice
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.output.formats import generative_recommenders, mlperf, parquet, tfds_shards
from movielens_fractal.output.job import Job

_FORMATS: dict[str, Callable[..., Job]] = {
    "tfds": tfds_shards.job,
    "mlperf": mlperf.job,
    "hstu": generative_recommenders.hstu,
    "sasrec": generative_recommenders.sasrec,
    "parquet": parquet.job,
}


def job(plan: Plan, name: str, options: dict[str, Any]) -> Job:
    check_choice("format", name, _FORMATS)
    return _FORMATS[name](plan, **options)


def export(plan: Plan, name: str, split: str = "test") -> Job:
    """Returns the job of a new export, whose consumer is tested on a split."""
    options: dict[str, Any] = (
        {"layout": generative_recommenders.HSTU_LAYOUT} if name == "hstu" else {}
    )
    if split != "test":
        if name == "parquet":
            raise Error("a parquet export holds every split, so it takes no --split")
        options["split"] = split
    return job(plan, name, options)
