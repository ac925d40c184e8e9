import pytest
import zarr

from distl1.execution.cluster import connect
from distl1.io.readers import open_source
from distl1.storage import locations


@pytest.fixture(scope="module")
def client():
    with connect(workers=2, memory_limit="1GiB") as client:
        yield client


@pytest.fixture(params=["threads", "workers"])
def place(request, monkeypatch):
    """Options for an engine that cuts even a small matrix into several panels."""
    if request.param == "workers":
        return {"client": request.getfixturevalue("client")}
    monkeypatch.setenv("DISTL1_THREADS", "2")
    return {"rank": 40, "memory_limit": "1MiB"}


@pytest.fixture
def declared(tmp_path):
    """A store of any size, as only its metadata is written."""

    def declare(shape, chunks):
        zarr.create_array(str(tmp_path / "X"), shape=shape, chunks=chunks, dtype="f4")
        return open_source(tmp_path / "X")

    return declare


@pytest.fixture
def ample_disk(monkeypatch):
    monkeypatch.setattr(locations, "free_space", lambda _: 100 * 2**30)
