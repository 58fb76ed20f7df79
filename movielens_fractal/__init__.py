"""MovieLens, or any interaction data, grown to billions of rows by a randomized Kronecker product.

Importing this package registers the TFDS builder `movielens_fractal`. It loads neither
TensorFlow nor the compiled kernels; each comes with the first call that needs it.
"""

import importlib
from typing import TYPE_CHECKING, Any

import wrapt

from movielens_fractal.config import Config
from movielens_fractal.errors import Error

if TYPE_CHECKING:
    from movielens_fractal import kronecker, metrics, ncf, sequences
    from movielens_fractal.api import Expansion, expand

__version__ = "1.0.0"
__all__ = ["Config", "Error", "Expansion", "expand", "kronecker", "metrics", "ncf", "sequences"]


def __getattr__(name: str) -> Any:
    if name in ("Expansion", "expand"):
        return getattr(importlib.import_module(f"{__name__}.api"), name)
    if name in ("kronecker", "metrics", "ncf", "sequences"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


# Runs now if TFDS is loaded, and otherwise as soon as it is, so the order of imports is free.
wrapt.register_post_import_hook(
    lambda _: importlib.import_module(f"{__name__}.movielens_fractal_dataset_builder"),
    "tensorflow_datasets",
)
