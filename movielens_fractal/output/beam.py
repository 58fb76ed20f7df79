"""Writes parts on the workers of an Apache Beam runner.

A worker is sent the recipe and a part's name, and reads the source from the data directory. The
results come back as receipts on disk, so their order is never in question.
"""

import functools
import json
from typing import Any

from etils import epath

from movielens_fractal.errors import Error
from movielens_fractal.expansion import opening
from movielens_fractal.expansion.recipe import Recipe
from movielens_fractal.foundations import progress
from movielens_fractal.output import formats, staging
from movielens_fractal.output.job import Job, Part
from movielens_fractal.source.prepare import Workspace


def write(runner: Any, options: Any, job: Job, folder: epath.Path, parts: list[Part]) -> None:
    """A `publish.Writer`, once it is given a runner and pipeline options."""
    try:
        import apache_beam as beam
    except ImportError:
        raise Error('a Beam build needs Apache Beam: install the extra "build"') from None
    root = str(job.plan.workspace.root)
    order = json.dumps([job.plan.recipe.to_json(), root, job.format, job.options])
    with (
        progress.waiting(f"Writing {len(parts):,} shards on Beam"),
        beam.Pipeline(runner=runner, options=options) as pipeline,
    ):
        names = pipeline | beam.Create([part.name for part in parts])  # this also reshuffles
        names | "Write shards" >> beam.Map(_write_part, order, str(folder))


def _write_part(name: str, order: str, folder: str) -> None:
    part = _parts(order)[name]
    if not staging.receipt(epath.Path(folder), part):  # a runner may retry what was done
        staging.write_part(epath.Path(folder), part)


@functools.lru_cache(1)
def _parts(order: str) -> dict[str, Part]:
    recipe, root, name, options = json.loads(order)
    opened = opening.from_recipe(Recipe.from_json(recipe, "the order"), Workspace.at(root))
    return {part.name: part for part in formats.job(opened, name, options).parts}
