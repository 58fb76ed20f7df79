import pytest

from tests.outlines import shop


@pytest.fixture(scope="session")
def real():
    return shop.opened(*shop.tables())


@pytest.fixture(scope="session")
def outline(real):
    return real.outline()
