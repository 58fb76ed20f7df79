import os
import pathlib
import socket

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

import hypothesis
import pytest

import movielens_fractal as mf
from tests import support

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def shared_data_dir(tmp_path_factory):
    """Keeps the tests, and the processes that they start, out of the user's data directory."""
    folder = tmp_path_factory.mktemp("tensorflow_datasets")
    with pytest.MonkeyPatch.context() as patch, socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))  # it never listens, so no test can download
        support.use_data_dir(patch, folder)
        patch.setenv("MOVIELENS_FRACTAL_MIRROR", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        patch.setenv("NO_PROXY", "127.0.0.1,localhost")
        patch.setenv("no_proxy", "127.0.0.1,localhost")
        yield folder


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("MOVIELENS_FRACTAL_TEST_DATA")
    if not folder:
        pytest.skip("MOVIELENS_FRACTAL_TEST_DATA does not name a folder of real data")
    return pathlib.Path(folder).resolve()


@pytest.fixture(scope="session")
def archive(real_data):
    return real_data / "ml-latest-small" / "ml-latest-small.zip"


@pytest.fixture(scope="session")
def movietweetings(real_data):
    return real_data / "movietweetings-100k" / "ratings.dat"


@pytest.fixture(scope="session")
def tiny_csv(tmp_path_factory):
    path = tmp_path_factory.mktemp("tiny") / "ratings.csv"
    support.ratings().to_csv(path, index=False)
    return path


def grown(source, growth, shuffle="uniform", **options):
    """Returns a small expansion. `growth` is one that copies, or what a grid's blocks keep."""
    if growth in ("long_tail", "natural"):
        options |= {"growth": growth, "num_items": 130, "seed": 7, "with_ratings": True}
        return mf.expand("3x4", source=source, **options)
    return mf.expand("3x4", source=source, keep=growth, shuffle=shuffle, **options, **support.TINY)


MODES = [
    (keep, x) for keep in ("interactions", "histories") for x in ("uniform", "similar", "none")
]
GROWTHS = [*MODES, ("long_tail",), ("natural",)]


@pytest.fixture(scope="session", params=MODES, ids="-".join)
def each_mode(request, tiny_csv):
    """Each kind of grid."""
    return grown(tiny_csv, *request.param)


@pytest.fixture(scope="session", params=GROWTHS, ids="-".join)
def each_growth(request, tiny_csv):
    return grown(tiny_csv, *request.param)


@pytest.fixture(scope="session", params=["interactions", "histories", "long_tail", "natural"])
def timed(request, tiny_csv):
    return grown(tiny_csv, request.param, with_timestamps=True)


@pytest.fixture(scope="session", params=["interactions", "histories", "long_tail", "natural"])
def data(request, tiny_csv):
    return grown(tiny_csv, request.param, "similar", with_timestamps=True, with_validation=True)


@pytest.fixture(scope="session")
def tiny(tiny_csv):
    return grown(tiny_csv, "interactions")
