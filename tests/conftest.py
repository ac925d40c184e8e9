import gc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from tests.problems import corrupted

REAL_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
# The folders with the longest files go first, or one process would end the run alone.
FIRST = ["service", "execution", "notebooks", "lowrank", "impute", "cli", "display", "methods"]

# Every property test draws the same examples in every run, and none is timed.
settings.register_profile(
    "steady",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("steady")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What the imports make stays to the end, so the garbage collector need never look at it."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_collection_modifyitems(items):
    place = {folder: index for index, folder in enumerate(FIRST)}
    items.sort(key=lambda item: place.get(item.path.parent.name, len(FIRST)))


def pytest_make_parametrize_id(val):
    """Name a container by what it holds, where pytest would only number it, as in `options0`."""
    return _spelled(val) if isinstance(val, dict | list | tuple | np.ndarray | np.dtype) else None


def _spelled(value):
    if isinstance(value, dict):
        return ",".join(f"{key}={_spelled(item)}" for key, item in value.items()) or "defaults"
    if isinstance(value, list | tuple):
        return f"({','.join(map(_spelled, value[:6]))})"
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{_spelled(value.shape)}"
    if isinstance(value, str | int | float | np.dtype | None):
        return ascii(value).strip("'")
    return type(value).__name__  # Its repr may hold an address, which differs between processes.


@pytest.fixture(scope="session")
def real_data():
    if not REAL_DATA.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return REAL_DATA


@pytest.fixture
def X():
    return corrupted((60, 40), 2, missing=0.1)[0]


@pytest.fixture
def out(tmp_path):
    return tmp_path / "fit.zarr"
