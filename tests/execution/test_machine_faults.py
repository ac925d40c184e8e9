"""Workers and schedulers that die, come late or join, as real processes."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import distl1
from distl1.errors import JobError
from distl1.execution.cluster import connect
from tests.execution.tools import (
    assert_holds,
    engine_for,
    gated,
    matrix,
    product,
    store,
    until,
    whereabouts,
)
from tests.problems import corrupted

X = matrix((400, 300))
OWN, FIXED = np.ones((40, 400)), np.ones((40, 300))


class Machines:
    """A scheduler and workers without nannies, so that what is killed stays dead."""

    def __init__(self, folder):
        self.file, self.workers = folder / "scheduler.json", []
        self.scheduler = self._start("scheduler", "--port", "0", "--no-jupyter")

    def _start(self, role, *options):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *options]
        command += ["--scheduler-file", self.file, "--host", "127.0.0.1", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0"]
        return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def add(self, count=1):
        for _ in range(count):
            self.workers.append(self._start("worker", "--no-nanny", "--nthreads", "1"))

    def have(self, count):
        self.add(count - len(self.workers))
        until(lambda: len(self.client.nthreads()) == len(self.workers))

    def kill(self, *processes):
        for process in processes:
            process.kill()
            process.wait()
        self.workers = [worker for worker in self.workers if worker not in processes]


@pytest.fixture(scope="module")
def machines(tmp_path_factory):
    machines = Machines(tmp_path_factory.mktemp("cluster"))
    try:
        until(machines.file.exists)
        with connect(scheduler_file=machines.file) as machines.client:
            yield machines
    finally:
        machines.kill(machines.scheduler, *machines.workers)


def test_a_worker_killed_in_mid_step_and_one_added(machines, tmp_path):
    machines.have(2)
    with engine_for(X, client=machines.client) as engine, ThreadPoolExecutor(1) as pool:
        (expected,) = engine.map("rows", product, OWN, FIXED)
        step = pool.submit(engine.map, "rows", gated, OWN, FIXED, tmp_path)
        until((tmp_path / f"{machines.workers[0].pid}.pid").exists)
        machines.kill(machines.workers[0])
        (tmp_path / "open").touch()
        np.testing.assert_array_equal(step.result()[0], expected)

        machines.add()
        pids = {worker.pid for worker in machines.workers}
        until(lambda: set(engine.map("rows", whereabouts, None, None)[0]) == pids)
        np.testing.assert_array_equal(engine.map("rows", product, OWN, FIXED)[0], expected)


def test_a_fit_outlives_all_its_workers(machines):
    data, _ = corrupted((160, 120), 3, missing=0.2, noise=0.01)
    options = {"method": "dc", "max_iter": 4, "tol": 0}

    def disturb(progress):
        if progress.iteration == 1:
            machines.kill(machines.workers[0])
        elif progress.iteration == 2:
            machines.kill(*machines.workers)
            machines.add()
        elif progress.iteration == 3:
            machines.have(2)

    machines.have(2)
    before = {worker.pid for worker in machines.workers}
    with pytest.warns(distl1.errors.ConvergenceWarning):
        expected = distl1.factorize(data, 2, client=False, **options)
        fit = distl1.factorize(data, 2, client=machines.client, progress=disturb, **options)
    assert not before & {worker.pid for worker in machines.workers}
    np.testing.assert_array_equal(fit.U, expected.U)
    np.testing.assert_array_equal(fit.V, expected.V)


def test_a_worker_killed_during_staging(machines, tmp_path):
    machines.have(2)
    values, victims = matrix((2000, 1000), dtype="u1"), machines.workers[:1]
    stored = store(tmp_path / "X", values, (100, 1000))
    options = {"memory_limit": "430MiB", "progress": lambda _: machines.kill(*victims)}
    with engine_for(stored, client=machines.client, scratch=tmp_path, **options) as engine:
        assert victims[0].returncode
        assert_holds(engine, values)


def test_workers_that_never_come_back(machines, monkeypatch):
    machines.have(len(machines.workers) or 1)
    monkeypatch.setenv("DISTL1_WORKER_TIMEOUT", "1s")
    with (
        pytest.raises(JobError, match="has had no worker for 1 s"),
        engine_for(X, client=machines.client) as engine,
    ):
        engine.map("rows", lambda *_: os._exit(1), None, None)
    machines.kill(*machines.workers)


def test_a_job_waits_for_its_first_worker_and_ends_with_its_scheduler(tmp_path):
    machines = Machines(tmp_path)
    try:
        with connect(scheduler_file=machines.file) as client, ThreadPoolExecutor(1) as pool:

            def job():
                with engine_for(X, client=client, scratch=tmp_path / "scratch") as engine:
                    engine.map("rows", gated, OWN, FIXED, tmp_path)

            running = pool.submit(job)
            machines.add()
            until(lambda: list(tmp_path.glob("*.pid")))
            machines.kill(machines.scheduler)
            with pytest.raises(JobError, match="lost the connection to the Dask scheduler"):
                running.result(60)
    finally:
        machines.kill(machines.scheduler, *machines.workers)
    assert not list(tmp_path.glob("scratch/*"))
