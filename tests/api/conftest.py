import pytest

from tests.problems import corrupted


@pytest.fixture
def X():
    return corrupted((60, 40), 2, missing=0.1)[0]


@pytest.fixture
def out(tmp_path):
    return tmp_path / "fit.zarr"
