"""The MovieLens releases: where they are, their checksums, and their terms; and our own sources."""

import os
from typing import NamedTuple

from movielens_fractal.errors import Error

HOME = "https://files.grouplens.org/datasets/movielens"
MIRROR_VARIABLE = "MOVIELENS_FRACTAL_MIRROR"
SYNTHETIC = ("synthetic-20m", "synthetic-small", "synthetic-listens", "synthetic-listens-small")


class Release(NamedTuple):
    size: int
    sha256: str


# The digests of ml-10m and ml-32m come from third parties, the others from TFDS's own list.
RELEASES = {
    "ml-latest-small": Release(
        978_202, "696d65a3dfceac7c45750ad32df2c259311949efec81f0f144fdfb91ebc9e436"
    ),
    "ml-100k": Release(
        4_924_029, "50d2a982c66986937beb9ffb3aa76efe955bf3d5c6b761f4e3a7cd717c6a3229"
    ),
    "ml-1m": Release(5_917_549, "a6898adb50b9ca05aa231689da44c217cb524e7ebd39d264c56e2832f2c54e20"),
    "ml-10m": Release(
        65_566_137, "813c411ccb6122564edfe752e7f80c4dcc5aa25fa94c93622f6877a7ba252862"
    ),
    "ml-20m": Release(
        198_702_078, "96f243c338a8665f6bcc89c53edf6ee39162a846940de6b7c8c48aeada765ff3"
    ),
    "ml-25m": Release(
        261_978_986, "8b21cfb7eb1706b4ec0aac894368d90acf26ebdfb6aced3ebd4ad5bd1eb9c6aa"
    ),
    "ml-32m": Release(
        238_950_008, "e4a68655d7386b8f95f2f2424b2ff975dfdd15ffd59e0d864a14dca43e99d6ee"
    ),
}


def url(name: str) -> str:
    """Returns the address of a release's archive, on the mirror if one is set."""
    base = os.environ.get(MIRROR_VARIABLE) or HOME
    if not base.startswith(("https://", "http://")):
        raise Error(f"{MIRROR_VARIABLE} must start with https:// or http://, got {base!r}")
    return f"{base.rstrip('/')}/{name}.zip"


def terms(name: str) -> str:
    """Returns a summary of a release's licence."""
    sharing = (
        "Pass it on, expanded or not, only under these same terms."
        if name in ("ml-latest-small", "ml-32m")
        else "Do not pass it on, expanded or not, without GroupLens' permission."
    )
    return (
        f"{name} belongs to GroupLens Research at the University of Minnesota, and its terms hold "
        "for expansions of it. Use it for research; commercial use needs GroupLens' permission. "
        "Cite Harper and Konstan (2015) in what you publish, and do not suggest that they endorse "
        f"it. {sharing} It comes with no warranty. The README in the archive has the binding text."
    )
