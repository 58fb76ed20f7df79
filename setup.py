"""The metadata is in pyproject.toml. This file says where the packages are."""

import setuptools

setuptools.setup(
    packages=[
        *setuptools.find_packages(include=["movielens_fractal*"]),
        "movielens_fractal.builder_configs",
    ],
    # The configs sit at the top of the repository, and inside the package once it is installed.
    package_dir={
        "movielens_fractal": "movielens_fractal",
        "movielens_fractal.builder_configs": "builder_configs",
    },
    package_data={"": ["*.toml", "*.css", "py.typed"]},
)
