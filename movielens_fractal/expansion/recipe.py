"""The recipe: a JSON document that, with the source, fixes every interaction."""

import dataclasses
import json
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from movielens_fractal.config import FORMAT_2_FIELDS, Config, to_json
from movielens_fractal.errors import Error
from movielens_fractal.expansion.rates import STEPS
from movielens_fractal.reading.events import Reading

# A change to the interactions that a recipe gives needs a new format, and a new version of the
# builder, with the code kept for the older ones. A recipe is written in the lowest that holds it.
FORMATS = (1, 2)


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    config: Config
    source_digest: str
    reading: Reading
    steps: NDArray[np.int64]  # each block's keep rate, in steps of 1 / STEPS
    times_digest: str | None = None  # with timestamps

    @property
    def format(self) -> int:
        return 2 if to_json(self.config).keys() & FORMAT_2_FIELDS else 1

    def to_json(self) -> dict[str, Any]:
        return {
            "format_version": self.format,
            "config": to_json(self.config),
            "source_digest": self.source_digest,
            "source_reading": self.reading.to_json(),
            "keep_rate_denominator": STEPS,
            "keep_rate_numerators": self.steps.tolist(),
        } | ({"timestamps_digest": self.times_digest} if self.times_digest else {})

    def dumps(self) -> str:
        return json.dumps(self.to_json(), separators=(",", ":")) + "\n"

    def identity(self) -> list[Any]:
        """Returns what decides the records, and nothing about where the source came from."""
        decisive = self.config.seed, self.config.shuffle, self.config.with_ratings
        later = [self.config.keep, self.times_digest] if self.format > 1 else []
        return [self.format, self.source_digest, *decisive, self.steps.tolist(), *later]

    @classmethod
    def from_json(cls, document: Any, label: str) -> "Recipe":
        try:
            if (version := document["format_version"]) not in FORMATS:
                raise Error(f"it has format version {version!r}; upgrade movielens_fractal")
            config = Config(**document["config"])
            steps = np.array(document["keep_rate_numerators"])
            if (
                steps.shape != (config.rows, config.cols)
                or steps.dtype.kind != "i"
                or document["keep_rate_denominator"] != STEPS
                or not 0 <= steps.min() <= steps.max() <= STEPS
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
        return cls(config, document["source_digest"], reading, steps, times_digest)
