import pytest

from distl1.execution.cluster import connect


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
