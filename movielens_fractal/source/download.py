"""Getting a release's archive through TFDS's download manager."""

import re
from typing import Any, NamedTuple

from etils import epath

from movielens_fractal.errors import Error
from movielens_fractal.foundations import storage, tfds_internals
from movielens_fractal.source import releases

_TIMEOUT_SECONDS = 30.0
_RETRIES = 2


class Folders(NamedTuple):
    """Where archives are downloaded to, and where one put there by hand is looked for."""

    downloads: epath.Path
    manual: epath.Path

    @classmethod
    def under(
        cls,
        root: epath.Path,
        manual_dir: storage.PathLike | None = None,
        download_dir: storage.PathLike | None = None,
    ) -> "Folders":
        """Returns the folders that TFDS uses in the data directory `root`."""
        downloads = storage.absolute(download_dir or root / "downloads")
        return cls(downloads, storage.absolute(manual_dir or downloads / "manual"))


def url_infos(name: str) -> dict[str, Any]:
    """Returns a release's address and checksum, in the form that TFDS takes."""
    size, sha256 = releases.RELEASES[name]
    return {releases.url(name): tfds_internals.url_info(size, sha256, f"{name}.zip")}


def fetch(name: str, folders: Folders) -> epath.Path:
    """Returns the path of a release's archive, whose checksum has just been verified."""
    expected = releases.RELEASES[name].sha256
    by_hand = folders.manual / f"{name}.zip"
    url = releases.url(name)
    remedy = (
        f"\n  URL:     {url}\n  SHA-256: {expected}\n"
        f"Get {name}.zip by other means and put it in {folders.manual}, "
        f"or name a mirror in {releases.MIRROR_VARIABLE}."
    )
    if by_hand.exists():
        if storage.sha256(by_hand) != expected:
            raise Error(f"{by_hand} has the wrong checksum: it is cut off or another file.{remedy}")
        return by_hand
    try:
        path = _download(name, folders, again=False)
        if storage.sha256(path) != expected:  # TFDS trusts what it has cached
            path = _download(name, folders, again=True)
    except Exception as error:  # from requests, urllib3, TFDS or the file system
        raise Error(f"cannot download {name}: {_cause(error)}.{remedy}") from error
    return path


def _download(name: str, folders: Folders, again: bool) -> epath.Path:
    import tensorflow_datasets as tfds

    manager = tfds.download.DownloadManager(
        download_dir=folders.downloads,
        url_infos=url_infos(name),
        dataset_name="movielens_fractal",
        force_download=again,
        force_checksums_validation=True,
        verify_ssl=True,
    )
    folder = folders.downloads / "movielens_fractal"
    with storage.locked(folder / ".lock"), tfds_internals.bounded_waits(_TIMEOUT_SECONDS, _RETRIES):
        try:
            return manager.download(releases.url(name))
        finally:
            for path in list(folder.iterdir()) if folder.exists() else ():
                if ".tmp." in path.name:
                    path.rmtree()


def _cause(error: Exception) -> str:
    """Returns a few words in place of the nest of exceptions that a failed request raises."""
    text = f"{type(error).__name__}: {error}"
    for pattern, cause in (
        (r"certificate verify failed: ([\w -]+\w)", r"the server's certificate is refused (\1)"),
        (r"NonMatchingChecksum", "what arrived has the wrong checksum"),
        (r"(?:HTTP code: |too many )(\d{3})", r"the server answered \1"),
        (r"(?i)timed out", "the server stopped answering"),
        (r"IncompleteRead|Connection broken|Connection aborted", "the connection broke off"),
        (r"NameResolution|NewConnection|ProxyError", "the server cannot be reached"),
    ):
        if match := re.search(pattern, text):
            return match.expand(cause)
    return text[:200]
