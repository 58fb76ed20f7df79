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

# A change to the interactions that a recipe gives needs a new format, and a new version of the
# builder, with the code kept for the older ones. A recipe is written in the lowest that holds it.
FORMATS = (1, 2, 3)


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    config: Config
    source_digest: str
    reading: Reading
    numerators: Int64s  # of each block's keep rate, over DENOMINATOR
    times_digest: str | None = None  # with timestamps

    @property
    def format(self) -> int:
        return recipe_format(self.config)

    @property
    def keep_rates(self) -> Float64s:
        return self.numerators / DENOMINATOR

    def to_json(self) -> dict[str, Any]:
        return {
            "format_version": self.format,
            "config": to_json(self.config),
            "source_digest": self.source_digest,
            "source_reading": self.reading.to_json(),
            "keep_rate_denominator": DENOMINATOR,
            "keep_rate_numerators": self.numerators.tolist(),
        } | ({"timestamps_digest": self.times_digest} if self.times_digest else {})

    def dumps(self) -> str:
        return json.dumps(self.to_json(), separators=(",", ":")) + "\n"

    def identity(self) -> list[Any]:
        """Returns what decides the records, and nothing about where the source came from."""
        fields = values_at(Stage.BLOCKS, self.config)

        def since(version: int) -> list[Any]:
            return [value for name, value in fields.items() if FIELDS[name].since == version]

        later = [*since(2), self.times_digest, *since(3)] if self.format > 1 else []
        return [self.format, self.source_digest, *since(1), self.numerators.tolist(), *later]

    @classmethod
    def from_json(cls, document: Any, label: str) -> "Recipe":
        try:
            if (version := document["format_version"]) not in FORMATS:
                raise Error(f"it has format version {version!r}; upgrade movielens_fractal")
            config = Config(**document["config"])
            numerators = np.array(document["keep_rate_numerators"])
            if (
                numerators.shape != (config.rows, config.cols)
                or numerators.dtype.kind != "i"
                or document["keep_rate_denominator"] != DENOMINATOR
                or not 0 <= numerators.min() <= numerators.max() <= DENOMINATOR
            ):
                raise Error("its keep rates do not fit its config")
            times_digest = document["timestamps_digest"] if config.with_timestamps else None
            for digest in (document["source_digest"], times_digest or "0" * 64):
                if not re.fullmatch("[0-9a-f]{64}", digest):
                    raise Error("its source digest is not a SHA-256")
            reading = Reading(**document["source_reading"])
        except KeyError as error:
            raise Error(f"{label} is not a usable recipe: it has no {error}") from None
        except (TypeError, ValueError) as error:
            raise Error(f"{label} is not a usable recipe: {error}") from None
        return cls(config, document["source_digest"], reading, numerators, times_digest)
