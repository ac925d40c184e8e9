import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from distl1.core.errors import InputError, JobError
from distl1.storage import locations, lock
from distl1.storage.lock import Lock
from tests.s3 import bucket, s3_server  # noqa: F401

HOLDER = """
import sys
from distl1.storage import lock
lock.SECONDS_BETWEEN_RENEWALS = 0.05
with lock.Lock(sys.argv[1]):
    print(flush=True)
    sys.stdin.read()
"""


@pytest.fixture(params=["local", "s3"])
def output(request, tmp_path):
    root = str(tmp_path) if request.param == "local" else request.getfixturevalue("bucket")
    return f"{root}/fit.zarr"


@pytest.fixture
def holder(output):
    command = [sys.executable, "-c", HOLDER, output]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline()
        yield process
        process.kill()


def test_a_live_holder_is_named_and_a_killed_one_is_replaced_at_once(output, holder, monkeypatch):
    monkeypatch.setattr(lock, "SECONDS_UNTIL_STALE", 1e6)
    with pytest.raises(InputError, match=f"another job .*process {holder.pid} "), Lock(output):
        pass
    holder.kill()
    holder.wait()
    with Lock(output) as held:
        held.confirm()
    assert locations.is_vacant(output)


def test_a_holder_on_another_machine_is_judged_by_its_renewals(output, holder, monkeypatch):
    monkeypatch.setattr(lock, "_machine", lambda: "another machine")
    with pytest.raises(InputError, match="another job"), Lock(output):
        pass
    holder.kill()
    holder.wait()
    monkeypatch.setattr(lock, "SECONDS_UNTIL_STALE", 0.1)
    with Lock(output) as held:
        held.confirm()


def test_a_frozen_holder_that_was_replaced_may_not_write(output, monkeypatch):
    monkeypatch.setattr(lock, "_is_alive_here", lambda holder: False)
    with Lock(output) as first, Lock(output) as second:
        second.confirm()
        with pytest.raises(JobError, match="taken over"):
            first.confirm()


def test_an_existing_lease_is_never_written_again(output):
    lease = locations.join(output, "0")
    assert lock._create(lease, b"first")
    assert not lock._create(lease, b"second")
    assert locations.read_bytes(lease) == b"first"


def test_of_many_jobs_at_once_one_gets_the_lock(tmp_path):
    together = threading.Barrier(6, timeout=60)

    def attempt(_):
        together.wait()
        try:
            with Lock(str(tmp_path)):
                together.wait()
                return True
        except InputError:
            together.wait()
            return False

    with ThreadPoolExecutor(6) as pool:
        assert sum(pool.map(attempt, range(6))) == 1
