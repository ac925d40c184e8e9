"""Connecting, sharing a cluster, and what crosses the network."""

import json
import operator
import os
import re
import socket
import subprocess
import sys
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster, get_client, get_worker

import distl1
from distl1.cli.main import main
from distl1.core.errors import Cancelled, InputError, JobError
from distl1.execution import cluster_engine, limits
from distl1.execution.cluster import connect, current_client
from tests.execution.tools import (
    assert_holds,
    engine_for,
    gated,
    idle,
    matrix,
    plan_for,
    product,
    until,
    whereabouts,
)

X = matrix()
GiB = 2**30
IMPATIENT = {"distributed.comm.timeouts.connect": "0.5s"}


def test_a_local_cluster_listens_on_loopback_only(client):
    pids = [psutil.Process().pid, *client.run(lambda: psutil.Process().pid).values()]
    sockets = [it for pid in pids for it in psutil.Process(pid).net_connections()]
    listening = [it.laddr.ip for it in sockets if it.status == psutil.CONN_LISTEN]
    assert len(listening) >= 5
    assert set(listening) == {"127.0.0.1"}


def test_an_existing_cluster_by_address_and_by_a_file_that_comes_late(client, tmp_path):
    file, address = tmp_path / "scheduler.json", client.scheduler.address
    threading.Timer(0.2, file.write_text, [json.dumps({"address": address})]).start()
    for options in ({"scheduler_file": file}, {"scheduler": address}):
        with connect(**options) as other, engine_for(X, client=other) as engine:
            assert_holds(engine, X)
    assert len(client.nthreads()) == 2


def test_the_current_client(client):
    assert current_client() is None
    with Client(client.scheduler.address) as default:
        assert current_client() is default
    with pytest.raises(JobError, match="closed"), engine_for(X, client=default):
        pass


def test_threads_do_not_import_distributed():
    script = (
        "import sys, tests.execution.tools as t, distl1.execution.cluster as c\n"
        "with c.connect() as none, t.engine_for(t.matrix(), client=c.current_client()): pass\n"
        "assert none is None and 'distributed' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"workers": 0}, "at least 1"),
        ({"workers": 1, "memory_limit": "100MiB"}, "above 425 MiB"),
        ({"workers": 1, "min_workers": 2}, "min_workers is 2"),
        ({"workers": 1, "scheduler_file": "file"}, "choose one"),
        ({"scheduler": "carrier-pigeon://127.0.0.1:1"}, "cannot use the scheduler address"),
        ({"scheduler_file": "absent.json"}, "absent.json: No such file"),
        ({"scheduler_file": __file__}, "holds no address"),
    ],
)
def test_bad_options(options, cause):
    with dask.config.set(IMPATIENT), pytest.raises(InputError, match=cause), connect(**options):
        pass


def test_min_workers_reaches_the_plan_from_every_entry_point(client, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("DISTL1_WORKER_TIMEOUT", "0s")
    for job in (partial(distl1.factorize, X, 1), partial(distl1.fill, X)):
        with pytest.raises(JobError, match="only 2 of 3 workers"):
            job(client=client, min_workers=3)
        with pytest.raises(InputError, match="min_workers must be at least 1"):
            job(client=client, min_workers=0)
        with pytest.raises(InputError, match="min_workers needs a cluster"):
            job(client=False, min_workers=2)
    np.save(source := tmp_path / "X.npy", X)
    cluster = ["--scheduler", client.scheduler.address, "--min-workers", "3"]
    for command, *options in (["fit", "--rank", "1", "-o"], ["fill"]):
        with pytest.raises(SystemExit, match="1"):
            main([command, str(source), *options, str(tmp_path / "out.zarr"), *cluster])
        assert "only 2 of 3 workers" in capsys.readouterr().err
    until(lambda: idle(client))


def test_an_unreachable_scheduler():
    with socket.socket() as reserved, dask.config.set(IMPATIENT):
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with (
            pytest.raises(JobError, match=f"cannot reach .* {address}"),
            connect(scheduler=address),
        ):
            pass


def test_a_factor_and_the_arrays_of_a_task_are_sent_once(client, monkeypatch):
    values, sent, scatter = matrix((4000, 600), dtype="u1"), [], client.scatter

    def counted(data, **options):
        sent.extend(len(each) if isinstance(each, bytes) else each[1].nbytes for each in data)
        return scatter(data, **options)

    monkeypatch.setattr(client, "scatter", counted)
    U, V = matrix((20, 4000), 1, int) * 1.0, matrix((20, 600), 2, int) * 1.0
    with engine_for(values, client=client) as engine:
        (result,) = engine.map("rows", product, U, V)
        np.testing.assert_allclose(result, U + V @ values.T)
        assert sum(sent) == U.nbytes + V.nbytes
        sent.clear()
        assert engine.fold(lambda _, row: U[row].sum(), operator.add, range(20)) == U.sum()
        assert sum(sent) == pytest.approx(U.nbytes, rel=0.01)


def test_a_factor_arrives_fit_for_the_kernels(client):
    def owns_its_memory(panel, own, fixed):
        return (np.array([fixed.flags.owndata]),)

    with engine_for(X, client=client) as engine:
        for rank in range(60, 64):
            (copied,) = engine.map("rows", owns_its_memory, None, np.ones((rank * 5, 150)))
            assert not copied.any()


def test_only_the_panels_outlast_a_step(client):
    def live(dask_scheduler):
        return len(dask_scheduler.tasks)

    with engine_for(X, client=client) as engine:
        for _ in range(3):
            engine.map("rows", product, np.ones((200, 203)), np.ones((200, 150)))
        panels_and_setup = len(engine.plan.edges["rows"])
        until(lambda: client.run_on_scheduler(live) == panels_and_setup)
    until(lambda: idle(client) and not client.futures)


def test_jobs_share_a_client_and_one_that_fails_harms_no_other(client):
    def job(seed):
        values = matrix(seed=seed)
        with engine_for(values, client=client) as engine:
            for _ in range(2):
                assert_holds(engine, values)
                if seed == 0:
                    engine.map("rows", lambda *_: 1 / 0, None, None)

    with ThreadPoolExecutor(4) as pool:
        errors = [type(it.exception()) for it in [pool.submit(job, seed) for seed in range(4)]]
    assert errors == [ZeroDivisionError, *[type(None)] * 3]
    until(lambda: idle(client))


def test_a_failure_that_is_still_held_keeps_nothing_on_the_cluster(client):
    with pytest.raises(ZeroDivisionError) as held, engine_for(X, client=client) as engine:
        engine.map("rows", lambda *_: 1 / 0, np.ones((200, 203)), np.ones((200, 150)))
    until(lambda: idle(client))
    assert held.traceback


def test_a_cancel_does_not_wait_for_the_step(place, tmp_path):
    cancel, gate = threading.Event(), tmp_path / "open"
    with engine_for(X, cancel=cancel, **place) as engine, ThreadPoolExecutor(1) as pool:
        step = pool.submit(
            engine.map, "rows", gated, np.ones((1, 203)), np.ones((1, 150)), tmp_path
        )
        until(lambda: list(tmp_path.iterdir()))
        cancel.set()
        try:
            assert isinstance(step.exception(60), Cancelled)
        finally:
            gate.touch()


def test_a_job_ends_only_once_its_tasks_cannot_write(client, tmp_path):
    def slow_writer(reader, item):
        (tmp_path / f"began-{item}").touch()
        until((tmp_path / "open").exists)
        time.sleep(0.3)
        (tmp_path / f"wrote-{item}").touch()

    def stop(_):
        until(lambda: list(tmp_path.glob("began-*")))
        raise Cancelled("stop")

    with engine_for(X, client=client) as engine:
        with pytest.raises(Cancelled):
            engine.gather(slow_writer, range(20), stop)
        (tmp_path / "open").touch()
    assert 0 < len(list(tmp_path.glob("began-*"))) == len(list(tmp_path.glob("wrote-*"))) < 20


def test_a_killed_driver_leaves_nothing_on_the_workers(client, tmp_path):
    script = (
        "import sys, distributed, tests.execution.tools as t\n"
        "client = distributed.Client(sys.argv[1])\n"
        "with t.engine_for(t.matrix(), client=client, scratch=sys.argv[2]) as engine:\n"
        "    engine.fingerprint(); print('cached', flush=True); input()"
    )
    command = [sys.executable, "-c", script, client.scheduler.address, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as driver:
        assert driver.stdout.readline() == b"cached\n"
        assert not idle(client)
        driver.kill()
    until(lambda: idle(client))


def test_factors_go_through_the_scheduler_by_default(client):
    with (
        Client(client.scheduler.address, set_as_default=False) as other,
        engine_for(X, client=other) as engine,
    ):
        (result,) = engine.map("rows", product, np.ones((60, 203)), np.ones((60, 150)))
    np.testing.assert_allclose(result[59], 1 + np.nansum(X, axis=1))


def test_an_adaptive_cluster_wakes_for_min_workers_and_grows_with_the_work(monkeypatch, tmp_path):
    monkeypatch.setattr("distributed.comm.inproc.get_ip", lambda: "127.0.0.1")
    ports = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    shape = {"n_workers": 0, "threads_per_worker": 2, "memory_limit": 0, "processes": False}
    with (
        dask.config.set({"distributed.adaptive.target-duration": "1s"}),
        LocalCluster(**ports, **shape) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        cluster.adapt(minimum=0, maximum=3, interval="100ms", wait_count=10**6)
        with engine_for(matrix((600, 500)), client=client, min_workers=2) as engine:
            assert (engine.plan.workers, engine.plan.threads) == (2, 2)
            step = pool.submit(
                engine.map, "rows", gated, np.ones((1, 600)), np.ones((1, 500)), tmp_path
            )
            try:
                until(lambda: len(client.nthreads()) == 3)
            finally:
                (tmp_path / "open").touch()
            step.result()


@pytest.mark.parametrize("warm", [False, True], ids=["before the job", "with panels there"])
def test_an_unrelated_long_task_holds_nothing_up(client, tmp_path, warm):
    def work():
        (tmp_path / "begun").touch()
        return until((tmp_path / "over").exists)

    def occupy():
        long = client.submit(work, pure=False)
        until((tmp_path / "begun").exists)
        return long

    long = None if warm else occupy()
    try:
        with engine_for(X, client=client) as engine:
            assert_holds(engine, X)
            long = long or occupy()
            assert_holds(engine, X)
            assert engine.fold(lambda _, item: item, operator.add, range(10)) == 45
        assert not long.done()
    finally:
        (tmp_path / "over").touch()
    assert long.result()


def test_a_fit_inside_a_task_runs_on_threads_or_gives_its_thread_back(client):
    def by_default():
        dask.delayed(int)().compute()  # The worker has a default client from now on.
        return distl1.factorize(np.outer([1.0, 2, 3], [1, 2, 4]), 1, method="dc").objective

    def on_the_cluster():
        with engine_for(X, client=get_client()) as engine:
            assert_holds(engine, X)

    assert client.submit(by_default).result(120) == pytest.approx(0, abs=1e-9)
    everywhere = [client.submit(on_the_cluster, workers=it, pure=False) for it in client.nthreads()]
    assert [task.result(120) for task in everywhere] == [None, None]


def test_a_full_worker_streams_its_panels(client):
    def spill_at(fraction, dask_worker):
        dask_worker.memory_manager.memory_spill_fraction = fraction

    with engine_for(X, client=client) as engine:
        client.run(spill_at, 1e-9)
        try:
            assert_holds(engine, X)
            assert all(engine.map("rows", whereabouts, None, None)[1])
            assert sum(client.nbytes().values()) < X.nbytes / 10
        finally:
            client.run(spill_at, 0.7)


def test_the_driver_lets_go_of_old_factors(client):
    with engine_for(X, client=client) as engine:
        own, fixed, gone = np.ones((60, 203)), np.ones((60, 150)), []
        for _ in range(4):
            gone.append(weakref.ref(own))
            (own,) = engine.map("rows", product, own, fixed)
        until(lambda: all(factor() is None for factor in gone[:-1]))


def test_a_task_that_dask_leaves_on_a_paused_worker_is_repeated(client, monkeypatch):
    def pause_at(fraction, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = fraction

    def submit_to_a_paused_worker(*arguments, **options):
        monkeypatch.setattr(client, "get", get)
        client.run(pause_at, 1e-9, workers=[paused])
        until(lambda: client.scheduler_info()["workers"][paused]["status"] == "paused")
        # As if the scheduler had placed the task a moment before it heard of the pause.
        client.run_on_scheduler(set_status, paused, "running")
        futures = get(*arguments, **options | {"workers": [paused]})
        until(lambda: client.processing()[paused])
        client.run_on_scheduler(set_status, paused, "paused")
        return futures

    def set_status(address, status, dask_scheduler):
        dask_scheduler.handle_worker_status_change(status, address, "test")

    paused, get = min(client.nthreads()), client.get
    monkeypatch.setattr(cluster_engine, "_STUCK_SECONDS", 0)
    with engine_for(X, client=client) as engine:
        monkeypatch.setattr(client, "get", submit_to_a_paused_worker)
        try:
            assert engine.gather(lambda *_: get_worker().address, [0]) == [max(client.nthreads())]
            assert_holds(engine, X)
        finally:
            client.run(pause_at, 0.8)
        until(lambda: len(set(engine.map("rows", whereabouts, None, None)[0])) == 2)


def test_work_is_not_repeated_for_ever(client, monkeypatch):
    def broken(*_, **__):
        raise ConnectionResetError("cable cut")

    monkeypatch.setattr(client, "scatter", broken)
    with (
        pytest.raises(JobError, match=r"lost the same step 4 times .*cable cut"),
        engine_for(X, client=client) as engine,
    ):
        engine.map("rows", product, np.ones((60, 203)), np.ones((60, 150)))
    until(lambda: idle(client))


@pytest.mark.parametrize(
    ("shape", "chunks"), [((10**6, 2048), (4096, 2048)), ((2048, 10**6), (8, 10**6))]
)
def test_eight_gib_on_two_small_workers(client, declared, ample_disk, shape, chunks):
    plan = plan_for(declared(shape, chunks), 5, client=client)
    assert (plan.workers, plan.threads, plan.memory_limit) == (2, 1, GiB)
    assert plan.peak < 0.8 * GiB
    assert 0 < plan.cached_share < 0.1
    assert plan.staged == ("rows", "columns")
    assert plan.scratch_bytes == pytest.approx(2 * 4 * 2048 * 10**6, rel=0.01)
    assert json.loads(json.dumps(plan.as_dict())) == plan.as_dict()
    assert re.search(r"scratch: +up to 15.3 GiB", plan.describe())


def test_factors_that_no_worker_can_hold_are_refused(client, declared):
    with pytest.raises(InputError, match=r"each worker needs to allow .*, not 1 GiB"):
        plan_for(declared((10**6, 500), (1000, 500)), 30, client=client)


def test_joblib_shares_the_cores_out_but_starting_a_cluster_does_not(client, monkeypatch):
    from joblib import Parallel, delayed, parallel_config
    from joblib.externals.loky import get_reusable_executor

    def count():
        return limits.thread_count()

    monkeypatch.delenv("DISTL1_THREADS", raising=False)
    with parallel_config("loky", inner_max_num_threads=1):
        assert Parallel(2)([delayed(count)()]) == [1]
    get_reusable_executor(reuse=True).shutdown()
    assert set(client.run(count).values()) == {1}
    assert "OMP_NUM_THREADS" in os.environ  # The cluster has left it there.
    if "OMP_NUM_THREADS" not in psutil.Process().environ():
        assert count() == limits.core_count()


def test_the_plan_keeps_below_the_workers_own_thresholds(client, declared, ample_disk):
    def pause_at(fraction, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = fraction

    source = declared((10**5, 2048), (1000, 2048))
    assert plan_for(source, client=client).peak > 0.6 * GiB
    client.run(pause_at, 0.5, workers=[min(client.nthreads())])
    try:
        assert plan_for(source, client=client).peak < 0.45 * GiB
    finally:
        client.run(pause_at, 0.8)


def test_a_plan_leaves_panels_for_workers_that_come_later(client, declared):
    plan = plan_for(declared((8000, 8000), (100, 100)), client=client)
    assert min(len(edges) - 1 for edges in plan.edges.values()) >= 15
