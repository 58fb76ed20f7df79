"""The long tail: all copies share the popular items, and the rare ones multiply."""

import math

import numpy as np

from movielens_fractal.expansion.growth.copies import strays
from movielens_fractal.expansion.growth.copies.chooser import Chooser
from movielens_fractal.expansion.growth.copies.copying import Copying
from movielens_fractal.expansion.kernels.copies import Catalogue
from movielens_fractal.expansion.kernels.source_rows import SourceRows
from movielens_fractal.expansion.kernels.variants import Variants
from movielens_fractal.expansion.method import variants
from movielens_fractal.foundations import cache
from movielens_fractal.foundations.arrays import Int32s, Int64s
from movielens_fractal.foundations.randomness import Purpose, derive_key
from movielens_fractal.source.matrix import Source


class LongTail(Copying):
    """Each source item becomes one or more variants, and the copies start one after another."""

    @classmethod
    def catalogue_sizes(cls, source: Source, rows: int) -> tuple[int, int]:
        """By default the items grow by the root of the users. At most, no two pairs share one."""
        pairs = int(_degrees(source).sum())
        return round(math.sqrt(rows) * source.train.shape[1]), rows * pairs

    def chooser(self, source: Source) -> Chooser:
        degrees, seed = _degrees(source), self.config.seed
        counts = variants.counts(degrees, self.copies, self.num_items(source), seed)
        return _ByHash(counts, source.train.shape[0], derive_key(seed, Purpose.VARIANTS))

    def delays(self, source: Source) -> Int64s:
        """They are evenly spaced over `time_spread` of the source's range of times."""
        first, last = source.time_range
        spread = int(self.config.time_spread * (last - first))
        if spread and max(-first, last) + spread >= 2**62:
            remedy = "Drop such rows, rescale the times, or set time_spread=0."
            raise self.too_large_to_spread(source, remedy)
        step, remainder = divmod(spread, self.copies)  # as copies * spread may overflow
        copies = np.arange(self.copies)
        return copies * step + copies * remainder // self.copies

    def warn(self, source: Source) -> None:
        def width(splits: list[Int64s]) -> int:
            times = np.concatenate(splits)
            return int(self.config.time_spread * (int(times.max()) - int(times.min())))

        if self.copies > 1:
            strays.warn(source, self.config.time_unit, width)

    def summary(self, source: Source) -> list[tuple[str, str]]:
        method = f"long tail, {self.copies:,} copies of each user, seed {self.config.seed}"
        return [("Expansion", method)]


def _degrees(source: Source) -> Int64s:
    """Returns how many users have each item, or 1 for an item that only later splits have."""
    return np.maximum(source.degrees, 1)


class _ByHash(Chooser):
    """Gives each user one variant of each source item."""

    def __init__(self, counts: Int64s, height: int, key: int) -> None:
        self.catalogue = Catalogue.of(counts)
        self.compiled = Variants(self.catalogue.spans, height, key)
        self.digest = cache.digest({"variants": counts})
        only_ids, marks = self.catalogue.spans >> 32, np.arange(len(counts))
        self._code_of_column = np.where(counts > 1, ~marks, only_ids).astype(np.int32)

    def codes(self, matrix: SourceRows) -> Int32s:
        return self._code_of_column[matrix.indices]
