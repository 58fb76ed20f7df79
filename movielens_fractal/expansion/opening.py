"""From whatever names a data set to its plan."""

import json
import os
from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

from movielens_fractal.config import Config
from movielens_fractal.errors import Error
from movielens_fractal.expansion import plan
from movielens_fractal.expansion.recipe import Recipe
from movielens_fractal.foundations import presets, storage
from movielens_fractal.source.prepare import Workspace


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
    data: Openable,
    data_dir: storage.PathLike | None = None,
    manual_dir: storage.PathLike | None = None,
    changes: Mapping[str, Any] | None = None,
) -> plan.Plan:
    described, home = _described(data)
    workspace = Workspace.at(data_dir or (home and _root_of(home)), manual_dir)
    if isinstance(described, Recipe):
        return plan.from_recipe(described, workspace, changes)
    return plan.from_config(presets.resolve(described, dict(changes or {})), workspace)


def _described(data: Openable) -> tuple[Config | str | Recipe, storage.PathLike | None]:
    """Returns the config or the recipe, and the folder where it was found."""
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
    except (OSError, ValueError):
        raise Error(f"{file} is not a recipe. To expand a file, pass it as source=.") from None
    return Recipe.from_json(document, str(file))


def _is_recipe_path(text: str) -> bool:
    return not presets.is_name(text) and (text.endswith(".json") or storage.absolute(text).exists())


def _root_of(path: storage.PathLike) -> storage.PathLike | None:
    """Returns the data directory around `<data directory>/movielens_fractal/<config>/<version>`."""
    family = storage.absolute(path).parent.parent
    return family.parent if family.name == "movielens_fractal" else None
