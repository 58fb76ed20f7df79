"""`python -m movielens_fractal` is the `movielens-fractal` command."""

import sys

from movielens_fractal.cli import main

sys.exit(main())
