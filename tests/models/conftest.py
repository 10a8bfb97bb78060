import pytest

from .portable import portable_process


@pytest.fixture(scope="session")
def portable():
    with portable_process() as pool:
        yield pool
