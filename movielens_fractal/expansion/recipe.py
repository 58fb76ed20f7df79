"""The recipe: a JSON document that, with the source, fixes every interaction."""

import dataclasses
import json
import re
from typing import Any

import numpy as np

from movielens_fractal.config import FIELDS, Config, recipe_format, to_json, values_at
from movielens_fractal.config.fields import Stage
from movielens_fractal.errors import Error
from movielens_fractal.expansion.method.keep_rates import DENOMINATOR
from movielens_fractal.foundations.arrays import Float64s, Int64s
from movielens_fractal.reading.events import Reading
from movielens_fractal.source.matrix import Digests

# A change to the interactions that a recipe gives needs a new format, and a new version of the
# builder, with the code kept for the older ones. A recipe is written in the lowest that holds it.
FORMATS = (1, 2, 3, 4, 5)
NO_BLOCKS = np.zeros((0, 0), np.int64)  # the numerators of the long tail


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    config: Config
    digests: Digests
    reading: Reading
    numerators: Int64s  # of each block's keep rate, over DENOMINATOR

    @property
    def format(self) -> int:
        return recipe_format(self.config)

    @property
    def keep_rates(self) -> Float64s:
        return self.numerators / DENOMINATOR

    @property
    def has_blocks(self) -> bool:
        return bool(self.numerators.size)

    @property
    def copies(self) -> float:
        """How many times the source's interactions there are."""
        return self.keep_rates.sum() if self.has_blocks else self.config.rows or 0

    def to_json(self) -> dict[str, Any]:
        rates = {
            "keep_rate_denominator": DENOMINATOR,
            "keep_rate_numerators": self.numerators.tolist(),
        }
        return {
            "format_version": self.format,
            "config": to_json(self.config),
            **{f"{kind}_digest": x for kind, x in self.digests._asdict().items() if x},
            "source_reading": self.reading.to_json(),
        } | (rates if self.has_blocks else {})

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
        return [self.format, source, *since(1), self.numerators.tolist(), *later]

    @classmethod
    def from_json(cls, document: Any, label: str) -> "Recipe":
        try:
            if (version := document["format_version"]) not in FORMATS:
                raise Error(f"it has format version {version!r}; upgrade movielens_fractal")
            config = Config(**document["config"])
            numerators = _numerators(document, config)
            times = document["timestamps_digest"] if config.with_timestamps else None
            digests = Digests(document["source_digest"], times, document.get("columns_digest"))
            if not all(re.fullmatch("[0-9a-f]{64}", x) for x in digests if x is not None):
                raise Error("its source digest is not a SHA-256")
            reading = Reading(**document["source_reading"])
        except KeyError as error:
            raise Error(f"{label} is not a usable recipe: it has no {error}") from None
        except (TypeError, ValueError) as error:
            raise Error(f"{label} is not a usable recipe: {error}") from None
        return cls(config, digests, reading, numerators)


def _numerators(document: Any, config: Config) -> Int64s:
    if config.growth == "long_tail":
        if not config.rows or not (config.cols or config.num_items):
            raise Error("its config has no size")
        return NO_BLOCKS
    numerators = np.array(document["keep_rate_numerators"])
    if (
        numerators.shape != (config.rows, config.cols)
        or numerators.dtype.kind != "i"
        or document["keep_rate_denominator"] != DENOMINATOR
        or not 0 <= numerators.min() <= numerators.max() <= DENOMINATOR
    ):
        raise Error("its keep rates do not fit its config")
    return numerators
