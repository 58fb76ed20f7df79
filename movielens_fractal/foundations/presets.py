"""Config names: the files in `builder_configs/`, and any "MxN"."""

import functools
import pathlib
import re
import sys
from typing import Any, NamedTuple

from movielens_fractal.config import Config, override, sizes
from movielens_fractal.errors import Error, suggestion

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

DEFAULT = "16x32"
SHAPE = re.compile(r"([0-9]{1,12})x([0-9]{1,12})")


class Preset(NamedTuple):
    config: Config
    description: str
    on_request: bool  # whether it is too large for a `tfds build` that names no config


@functools.cache
def presets() -> dict[str, Preset]:
    """Returns the named configs, the default first."""
    package = pathlib.Path(__file__).parents[1]
    folder = package / "builder_configs"  # where a wheel has it; a checkout has it one level up
    if not folder.is_dir():
        folder = package.parent / "builder_configs"
    found = {}
    for path in sorted(folder.glob("*.toml"), key=lambda path: (path.stem != DEFAULT, path.stem)):
        fields = tomllib.loads(path.read_text(encoding="utf-8"))
        about = fields.pop("description"), fields.pop("on_request", False)
        found[path.stem] = Preset(Config(**fields), *about)
    return found


def resolve(config: str | Config | None, changes: dict[str, Any]) -> Config:
    """Returns the config that a name stands for, with `changes` applied."""
    if config is None:  # the default's cols is the paper's, and the long tail has its own
        config = Config(growth="long_tail") if changes.get("growth") == "long_tail" else DEFAULT
    if isinstance(config, Config):
        return override(config, changes)
    if isinstance(config, str):
        name = config.removeprefix("movielens_fractal/")
        if name in presets():
            return override(presets()[name].config, changes)
        if shape := SHAPE.fullmatch(name):
            undone = sizes.superseded(changes, changes.get("growth", "fractal"))
            undone = {} if "reduced" in changes else undone  # which must then have this shape
            sides = {"rows": int(shape[1]), "cols": int(shape[2])}
            return override(Config(), sides | undone | changes)
    raise Error(
        f"unknown config {config!r}.{suggestion(config, presets())} "
        f"Use one of {', '.join(presets())}, or any shape such as 8x16."
    )


def is_name(text: str) -> bool:
    name = text.removeprefix("movielens_fractal/")
    return name in presets() or bool(SHAPE.fullmatch(name))


def name_of(config: Config) -> str | None:
    """Returns the name that stands for exactly this config, if there is one."""
    if config.reduced is not None:
        return None
    is_grid = config.growth == "fractal" and config.rows and config.cols
    names = [*presets(), *([f"{config.rows}x{config.cols}"] if is_grid else [])]
    return next((name for name in names if resolve(name, {}) == config), None)
