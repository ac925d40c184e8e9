"""Workers and schedulers that die, come late or join, as real processes."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import distl1
from distl1.core.errors import JobError
from distl1.execution.cluster import connect
from distl1.io.readers import open_source
from tests.execution.tools import (
    assert_holds,
    engine_for,
    gated,
    matrix,
    plan_for,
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

    def _start(self, role, *options, **how):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *options]
        command += ["--scheduler-file", self.file, "--host", "127.0.0.1", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0"]
        return subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **how
        )

    def add(self, count=1, *options, **how):
        for _ in range(count):
            self.workers.append(
                self._start("worker", "--no-nanny", "--nthreads", "1", *options, **how)
            )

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


def test_a_plan_waits_for_min_workers(machines, monkeypatch):
    source = open_source(X)
    machines.have(1)
    with monkeypatch.context() as patch, pytest.raises(JobError, match="only 1 of 2 workers"):
        patch.setenv("DISTL1_WORKER_TIMEOUT", "0.1s")
        plan_for(source, client=machines.client, min_workers=2)
    machines.add()
    assert plan_for(source, client=machines.client, min_workers=2).workers == 2


def test_a_worker_that_cannot_take_part_is_named_or_left_out_and_lives_on(machines, tmp_path):
    """It joins late: without distl1, then with another version, then without the scratch."""
    shadow, client = tmp_path / "shadow", machines.client
    (shadow / "distl1-9.9.dist-info").mkdir(parents=True)
    (shadow / "distl1-9.9.dist-info/METADATA").write_text("Name: distl1\nVersion: 9.9\n")
    (shadow / "distl1.py").write_text("raise ModuleNotFoundError('No module named distl1')")
    path = os.pathsep.join([str(shadow), *sys.path])

    def refused(cause):
        return pytest.raises(JobError, match=f"worker {stranger} {cause}")

    def keep_stepping():
        until(lambda: not engine.gather(lambda _, item: item, range(12)))

    def upgrade(version):
        sys.modules["distl1.execution.worker"].VERSION = version

    machines.have(2)
    before = set(client.nthreads())
    with engine_for(X, client=client, scratch=tmp_path) as engine:
        machines.add(
            1, "--memory-limit", "700MiB", env=os.environ | {"PYTHONPATH": path}, cwd=shadow
        )
        machines.have(3)
        (stranger,) = client.nthreads().keys() - before
        with refused("cannot import distl1 .*install distl1"):
            keep_stepping()
        with refused("cannot import distl1"):
            plan_for(open_source(X), client=client)
        (shadow / "distl1.py").unlink()
        with refused("has distl1 9.9"):
            plan_for(open_source(X), client=client)
        client.run(upgrade, distl1.__version__, workers=[stranger])
        next(tmp_path.glob("*/staging.json")).unlink()
        with refused("does not see the scratch"):
            keep_stepping()

    with engine_for(X, client=client, rank=50_000) as engine:  # Too much for the stranger.
        pids = {pid for _ in range(3) for pid in engine.map("rows", whereabouts, None, None)[0]}
    assert engine.plan.workers == 2
    assert pids <= {worker.pid for worker in machines.workers[:2]}
    assert stranger in client.nthreads()
    machines.kill(machines.workers[2])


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
    with pytest.warns(distl1.core.errors.ConvergenceWarning):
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


def test_a_task_that_keeps_killing_workers(machines):
    def allow(failures, dask_scheduler):
        dask_scheduler.allowed_failures = failures

    machines.have(2)
    machines.client.run_on_scheduler(allow, 0)
    with (
        pytest.raises(JobError, match=r"the same work was lost .* last with tcp://"),
        engine_for(X, client=machines.client) as engine,
    ):
        engine.gather(lambda *_: os._exit(1), [0])
    machines.client.run_on_scheduler(allow, 3)
    machines.kill(*until(lambda: [it for it in machines.workers if it.poll() is not None]))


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
