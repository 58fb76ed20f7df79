"""From whatever names a data set to its plan."""

import dataclasses
import json
import logging
import os
from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

from movielens_fractal.config import (
    FIELDS,
    IN_MEMORY,
    INPUTS,
    TABLES,
    Config,
    each_part,
    override,
    values_at,
)
from movielens_fractal.config.fields import Stage
from movielens_fractal.config.sizes import TARGETS
from movielens_fractal.errors import Error
from movielens_fractal.expansion.growth import class_of, sizing
from movielens_fractal.expansion.plan import Plan, check_ratings
from movielens_fractal.expansion.recipe import Recipe
from movielens_fractal.foundations import presets, storage
from movielens_fractal.source import inputs, prepare, reread
from movielens_fractal.source.matrix import Source
from movielens_fractal.source.outlines import files
from movielens_fractal.source.prepare import Workspace

_log = logging.getLogger(__name__)


@runtime_checkable
class TfdsInfo(Protocol):
    """What is used of `tfds.core.DatasetInfo`, which is slow to import."""

    name: str
    full_name: str
    data_dir: str
    metadata: Any


@runtime_checkable
class TfdsBuilder(Protocol):
    info: TfdsInfo

    def download_and_prepare(self) -> None: ...


# A config or its name; a recipe, its file or its folder; a builder or its info.
Openable = Config | str | os.PathLike[str] | Mapping[str, Any] | TfdsBuilder | TfdsInfo


def open_plan(
    data: Openable | None,
    data_dir: storage.PathLike | None = None,
    manual_dir: storage.PathLike | None = None,
    changes: Mapping[str, Any] | None = None,
) -> Plan:
    described, home = (None, None) if data is None else _described(data)
    workspace = Workspace.at(data_dir or (home and _root_of(home)), manual_dir)
    if isinstance(described, Recipe):
        return from_recipe(described, workspace, changes)
    return from_config(presets.resolve(described, dict(changes or {})), workspace)


def changed(
    earlier: Plan,
    data_dir: storage.PathLike | None,
    manual_dir: storage.PathLike | None,
    changes: Mapping[str, Any],
) -> Plan:
    """Returns the plan of an open expansion's config, with some fields changed."""
    config = sizing.to_change(earlier.config, earlier.has_named_items, changes)
    plan = open_plan(config, data_dir or earlier.workspace.root, manual_dir, changes)
    if changes.keys() & {"cols", *TARGETS} or config is not earlier.config:
        return plan
    return dataclasses.replace(plan, has_named_items=earlier.has_named_items)


def _described(data: Openable) -> tuple[Config | str | Recipe, storage.PathLike | None]:
    """Returns the config or the recipe, and the folder that holds it."""
    if isinstance(data, Config) or (isinstance(data, str) and not _is_recipe_path(data)):
        return data, None
    if isinstance(data, str | os.PathLike):
        return _read_recipe(data), data
    if isinstance(data, Mapping):
        return Recipe.from_json(data, "the mapping"), None
    info = data.info if isinstance(data, TfdsBuilder) else data
    if not isinstance(info, TfdsInfo):
        raise Error(
            "expected an expansion, a config or its name, a recipe, or a TFDS builder or info, "
            f"got a {type(data).__name__}. To expand a table, pass it as source=."
        )
    if info.name != "movielens_fractal":
        raise Error(f"expected a builder or info of movielens_fractal, got one of {info.name}")
    recipe = dict(info.metadata.items()).get("recipe")  # there is none until it is built
    described = info.metadata.config if recipe is None else Recipe.from_json(recipe, info.full_name)
    return described, info.data_dir


def _read_recipe(path: storage.PathLike) -> Recipe:
    """Reads a recipe file, or the one in a build or export."""
    file = storage.absolute(path)
    file = file / "recipe.json" if file.is_dir() else file
    if not file.exists():
        raise Error(f"there is no recipe at {file}")
    try:
        document = json.loads(file.read_bytes())
    except storage.failures() as error:
        raise Error(f"cannot read {file}: {storage.cause(error)}") from None
    except ValueError:
        raise Error(f"{file} is not a recipe. To expand a file, pass it as source=.") from None
    return Recipe.from_json(document, str(file))


def _is_recipe_path(text: str) -> bool:
    return not presets.is_name(text) and (text.endswith(".json") or storage.absolute(text).exists())


def _root_of(path: storage.PathLike) -> storage.PathLike | None:
    """Returns the data directory around `<data directory>/movielens_fractal/<config>/<version>`."""
    family = storage.absolute(path).parent.parent
    return family.parent if family.name == "movielens_fractal" else None


def from_config(config: Config, workspace: Workspace) -> Plan:
    """Prepares the source, and has the way to grow size itself."""
    workspace.cache.sweep()
    config = files.inlined(config)
    source = prepare.prepare(config, workspace)
    prepare.announce(source, config)
    if config.with_ratings:
        check_ratings(source)
    growth = class_of(config).sized(config, source, workspace)
    growth.warn(source)
    recipe = Recipe(growth, source.digests, source.reading).with_config(_anchored(growth.config))
    plan = Plan(recipe, source, workspace, has_named_items=config.num_items is not None)
    if any(getattr(config, name) for name in TARGETS):
        shape, events = plan.shape, plan.splits["train"].size
        sizes = f"{shape.num_users:,} users, {shape.num_items:,} items and {events:,}"
        _log.warning("chose %s: %s train interactions", growth.chosen(), sizes)
        sizing.warn_of_misses(config, shape, events, growth.causes_of_misses(shape))
    return plan


def _anchored(config: Config) -> Config:
    """Makes paths absolute, so that a recipe works from any directory."""

    def anchored(value: Any) -> Any:
        is_path = isinstance(value, str) and value not in (*inputs.BUILT_IN, IN_MEMORY)
        return str(storage.absolute(value)) if is_path else value

    return dataclasses.replace(
        config, **{x: each_part(anchored, getattr(config, x)) for x in INPUTS}
    )


def from_recipe(
    recipe: Recipe, workspace: Workspace, changes: Mapping[str, Any] | None = None
) -> Plan:
    """Finds a recipe's source: where `changes` say, in the cache, or where it was. No SVD."""
    workspace.cache.sweep()
    config, source = recipe.config, None
    if not changes:
        source = _recalled(recipe, workspace)
    elif fixed := changes.keys() - {"source", *TABLES, *values_at(Stage.READING, config)}:
        raise Error(f"a recipe fixes {', '.join(sorted(fixed))}; start from a config to change it")
    else:
        config = _anchored(files.inlined(override(config, changes)))
    source = source or reread.as_recorded(config, recipe.digests, recipe.reading, workspace)
    prepare.announce(source, config)
    if source.digests != recipe.digests:
        is_times = source.digests.timestamps != recipe.digests.timestamps
        raise Error(
            "the source has the interactions that the recipe was made from, but other "
            + (
                "timestamps. Pass the original as source=."
                if is_times
                else "columns or tables. Pass the originals as source=, item_table= or user_table=."
            )
        )
    # How the source is read now decides nothing, and must not change the recipe's format.
    recorded = values_at(Stage.READING, recipe.config)
    config = override(config, {x: value for x, value in recorded.items() if FIELDS[x].since > 1})
    return Plan(recipe.with_config(config), source, workspace)


def _recalled(recipe: Recipe, workspace: Workspace) -> Source | None:
    return prepare.recall(recipe.digests, recipe.reading, recipe.config.seed, workspace)


def reopened(recipe: str, workspace: Workspace, source: Source | None) -> Plan:
    """Returns the plan that `Plan.portable` describes, perhaps in another process."""
    parsed = Recipe.from_json(json.loads(recipe), "the pickle")
    if source is None:
        source = _recalled(parsed, workspace) or from_recipe(parsed, workspace).source
    return Plan(parsed, source, workspace)
