"""The recipe: a JSON document that, with the source, fixes every interaction."""

import dataclasses
import json
import re
from typing import Any

from movielens_fractal.config import FIELDS, Config, recipe_format, to_json, values_at
from movielens_fractal.config.fields import Stage
from movielens_fractal.config.outline import is_outline
from movielens_fractal.errors import Error
from movielens_fractal.expansion.growth import class_of
from movielens_fractal.expansion.growth.base import Growth
from movielens_fractal.reading.events import Reading
from movielens_fractal.source.matrix import Digests

# A change to the interactions that a recipe gives needs a new format, and a new version of the
# builder, with the code kept for the older ones. A recipe is written in the lowest that holds it.
FORMATS = (1, 2, 3, 4, 5)


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """How to grow, and what identifies the source."""

    growth: Growth
    digests: Digests
    reading: Reading

    @property
    def config(self) -> Config:
        return self.growth.config

    @property
    def format(self) -> int:
        return recipe_format(self.config)

    def with_config(self, config: Config) -> "Recipe":
        """Returns this recipe under a config that differs in nothing that decides the growth."""
        return dataclasses.replace(self, growth=self.growth.with_config(config))

    def to_json(self) -> dict[str, Any]:
        return {
            "format_version": self.format,
            "config": to_json(self.config),
            **{f"{kind}_digest": x for kind, x in self.digests._asdict().items() if x},
            "source_reading": self.reading.to_json(),
            **self.growth.to_recipe(),
        }

    def dumps(self) -> str:
        return json.dumps(self.to_json(), separators=(",", ":")) + "\n"

    def identity(self) -> list[Any]:
        """Returns what decides the records, and nothing about where the source came from."""
        fields = values_at(Stage.BLOCKS, self.config)

        def since(version: int) -> list[Any]:
            return [value for name, value in fields.items() if FIELDS[name].since == version]

        source, times, columns = self.digests
        later = [*since(2), times, *since(3)] if self.format > 1 else []
        if self.format > 3 or columns:
            later += [*since(4), columns, self.config.rows, self.config.cols]
        return [self.format, source, *since(1), self.growth.identity(), *later]

    @classmethod
    def from_json(cls, document: Any, label: str) -> "Recipe":
        if is_outline(document):
            raise Error(f"{label} is an outline; pass it as source=, or --source")
        try:
            if (version := document["format_version"]) not in FORMATS:
                raise Error(f"it has format version {version!r}; upgrade movielens_fractal")
            config = Config(**document["config"])
            growth = class_of(config).from_recipe(config, document)
            times = document["timestamps_digest"] if config.with_timestamps else None
            digests = Digests(document["source_digest"], times, document.get("columns_digest"))
            if not all(re.fullmatch("[0-9a-f]{64}", x) for x in digests if x is not None):
                raise Error("its source digest is not a SHA-256")
            reading = Reading(**document["source_reading"])
        except KeyError as error:
            raise Error(f"{label} is not a usable recipe: it has no {error}") from None
        except (TypeError, ValueError) as error:
            raise Error(f"{label} is not a usable recipe: {error}") from None
        return cls(growth, digests, reading)
