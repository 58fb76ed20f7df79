"""Config names: the files in `builder_configs/`, and any "MxN" or "Mx"."""

import functools
import pathlib
import re
import sys
from typing import Any, NamedTuple

from movielens_fractal.config import Config, growths, override, sizes
from movielens_fractal.errors import Error, suggestion

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

DEFAULT = "16x32"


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
    named = {}
    for path in sorted(folder.glob("*.toml"), key=lambda path: (path.stem != DEFAULT, path.stem)):
        fields = tomllib.loads(path.read_text(encoding="utf-8"))
        about = fields.pop("description"), fields.pop("on_request", False)
        named[path.stem] = Preset(Config(**fields), *about)
    return named


def resolve(config: str | Config | None, changes: dict[str, Any]) -> Config:
    """Returns the config that a name stands for, with `changes` applied."""
    if config is None:
        growth = changes.get("growth", growths.DEFAULT)
        config = growths.traits(growth).default_config or Config(growth=growth)
    if isinstance(config, Config):
        return override(config, changes)
    if isinstance(config, str):
        name = config.removeprefix("movielens_fractal/")
        if name in presets():
            return override(presets()[name].config, changes)
        if fields := _fields_in(name):
            undone = sizes.superseded(changes, changes.get("growth", fields["growth"]))
            undone = {} if "reduced" in changes else undone  # which must then have this shape
            return override(Config(growth=fields["growth"]), fields | undone | changes)
    raise Error(
        f"unknown config {config!r}.{suggestion(config, presets())} "
        f"Use one of {', '.join(presets())}, a factor such as 100x, or a shape such as 8x16."
    )


def _fields_in(name: str) -> dict[str, Any] | None:
    """Returns the growth and the size that a short name such as "8x16" gives, if it is one."""
    for growth, traits in growths.GROWTHS.items():
        if traits.short_name:
            digits = {side: f"(?P<{side}>[0-9]{{1,12}})" for side in ("rows", "cols")}
            if match := re.fullmatch(traits.short_name.format(**digits), name):
                return {"growth": growth} | {side: int(x) for side, x in match.groupdict().items()}
    return None


def is_name(text: str) -> bool:
    """Tells whether some text names a config."""
    name = text.removeprefix("movielens_fractal/")
    return name in presets() or _fields_in(name) is not None


def short_name_of(config: Config) -> str | None:
    """Returns a name such as "100x" for a config's growth and size, if those have one."""
    name = (growths.traits(config.growth).short_name or "").format(**vars(config))
    return name if _fields_in(name) else None


def name_of(config: Config) -> str | None:
    """Returns the name that stands for exactly this config, if there is one."""
    if config.reduced is not None:
        return None
    names = filter(None, [*presets(), short_name_of(config)])
    return next((name for name in names if resolve(name, {}) == config), None)
