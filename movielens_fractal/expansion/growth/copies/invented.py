"""Natural growth of an outline: more people are invented, and only past a limit are they copied."""

import logging
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from movielens_fractal.config import Config
from movielens_fractal.config.outline import Outline
from movielens_fractal.expansion.growth import sizing
from movielens_fractal.expansion.growth.base import Growth
from movielens_fractal.expansion.growth.copies.natural import Natural, warn_of_small_growth
from movielens_fractal.expansion.listing.shape import Shape
from movielens_fractal.source.matrix import Source
from movielens_fractal.source.outlines.inventing import size
from movielens_fractal.source.prepare import Workspace

_log = logging.getLogger(__name__)


class Invented(Natural):
    """Its source has been invented to fit its config, so that config keeps its targets.

    `rows` counts the outline's users, and `copies` those of the source.
    """

    @classmethod
    def sized(cls, config: Config, source: Source, workspace: Workspace) -> "Invented":
        copies = size.of(config).copies
        items = size.named_items(config) if copies > 1 else None
        plain = Natural.sized(_of_copies(config, items), source, workspace)
        return cls(config, plain.new_sizes, plain.spread)

    @classmethod
    def from_recipe(cls, config: Config, document: Mapping[str, Any]) -> "Invented":
        plain = Natural.from_recipe(_of_copies(config, config.source.num_items), document)
        return cls(config, plain.new_sizes, plain.spread)

    @property
    def copies(self) -> int:
        return size.of(self.config).copies

    def num_items(self, source: Source) -> int:
        return int(source.train.shape[1] + self.new_sizes[:, 1].sum())

    def part(self, source: Source, most_events: int) -> tuple[Growth, float]:
        config = _of_copies(self.config, self.num_items(source))
        return Natural(config, self.new_sizes, self.spread).part(source, most_events)

    def chosen(self) -> str:
        return f"to invent {size.of(self.config).users:,} people"

    def causes_of_misses(self, shape: Shape) -> dict[str, str]:
        cause = "the split holds out or drops more of the invented log than the outline foretells"
        return dict.fromkeys(super().causes_of_misses(shape), cause)

    def estimates(self, source: Source) -> dict[str, Any]:
        once, twice = size.rare_items(self.config.source)
        return {
            "num_items": self.num_items(source),
            "items_with_one_user": once,
            "items_with_two_users": twice,
            "spread": self.spread._asdict() if self.copies > 1 else None,
            "distinct_users": source.train.shape[0],
        }

    def warn(self, source: Source) -> None:
        _log.warning("; ".join(text for _, text in self.summary(source)))
        outline: Outline = self.config.source
        if self._times() >= 2 and not size.named_items(self.config):
            warn_of_small_growth(self.num_items(source) / outline.num_items - 1)

    def summary(self, source: Source) -> list[tuple[str, str]]:
        outline: Outline = self.config.source
        times = f"{float(self._times()):,.2f}".removesuffix(".00")
        method = f"invented, {times} times the outline's users, seed {self.config.seed}"
        people = f"{source.train.shape[0]:,} distinct people"
        people += f", each copied {self.copies:,} times" if self.copies > 1 else ", and no copies"
        lines = [("Expansion", method), ("  people", people)]
        if self._times() > 1:
            once, twice = size.rare_items(outline)
            how = "as named" if size.named_items(self.config) else "estimated"
            basis = f"{once:,} of the outline's {outline.num_items:,} have one user"
            catalogue = f"{self.num_items(source):,} items, {how}: {basis}, and {twice:,} have two"
            lines.append(("  catalogue", catalogue))
        if self.copies > 1 and source.timestamps:
            lines.append(("  spread", self._spread_in_words(source)))
        return lines

    def _times(self) -> Fraction:
        users, _, copies = size.of(self.config)
        return Fraction(users * copies, self.config.source.num_users)


def _of_copies(config: Config, num_items: int | None) -> Config:
    """Returns the config by which `Natural` would copy the invented people."""
    chosen = {"rows": size.of(config).copies, "cols": None, "num_items": num_items}
    return sizing.without_targets(config, chosen)
