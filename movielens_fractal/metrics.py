"""Metrics of recommendations against any number of held-out items."""

from movielens_fractal.batches.metrics import ranking

__all__ = ["ranking"]
