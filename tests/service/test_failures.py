"""The service, its processes and its cluster are killed, stopped and restarted."""

import gzip
import json
import re
from concurrent.futures import ThreadPoolExecutor

import distributed
import numcodecs
import psutil
import pytest
import zarr

import distl1
from distl1.service.client import Client
from distl1.storage.checkpoint import read_checkpoint
from tests.service.harness import (
    ENDLESS,
    LARGE,
    SMALL,
    TOKEN,
    Process,
    Service,
    free_port,
    is_gone,
    same_factors,
    undisturbed,
    until,
)

pytestmark = pytest.mark.filterwarnings("ignore::distl1.core.errors.ConvergenceWarning")

ONE_OF_EACH = ("--workers", 1, "--max-running", 1)


def driver_of(output):
    """The process that holds an output's lock."""
    leases = (output / ".lock").glob("[0-9]")
    return psutil.Process(json.loads(max(leases).read_text())["pid"])


def saved_iteration(output):
    snapshot = read_checkpoint(str(output))
    return snapshot.progress.iteration if snapshot else 0


@pytest.mark.timeout(600)  # Three services, one after the other.
def test_jobs_go_on_after_sigterm_and_sigkill(root, monkeypatch):
    output, port = root / "fit.zarr", free_port()
    request = ENDLESS | {"max_iter": 30}
    distl1.factorize(SMALL, 1, output=output)
    monkeypatch.setenv("DISTL1_TOKEN", TOKEN)
    with ThreadPoolExecutor(1) as pool, Service(root, *ONE_OF_EACH, port=port) as first:
        job_id = first.api.submit(**request, output="fit.zarr", overwrite=True)
        waiting = first.api.submit(key="k", output="waiting.zarr")
        seen = []
        watcher = pool.submit(Client(first.url).wait, job_id, seen.append)
        first.wait_for(lambda: seen and seen[-1].iteration >= 2)
        family = first.family()
        first.popen.terminate()
        assert first.popen.wait(60) == 0 and "Traceback" not in first.log
        stopped_at = saved_iteration(output)
        assert stopped_at >= seen[-1].iteration

        with Service(root, *ONE_OF_EACH, port=port) as second:
            # A fit saves its first iteration at once, so a fresh start would show here.
            second.wait_for(lambda: saved_iteration(output) != stopped_at)
            driver_of(output).suspend()  # As good as stuck in compiled code: it notices nothing.
            assert second.api.job(job_id)["state"] == "running"
            family += second.family()
            second.popen.kill()
            until(lambda: all(map(is_gone, family)), 60)
        killed_at = saved_iteration(output)
        assert stopped_at < killed_at < request["max_iter"]

        with Service(root, *ONE_OF_EACH, port=port) as third:
            assert watcher.result()["attempts"] == 3
            assert same_factors(third.api.factors(job_id), undisturbed(LARGE, request))
            fit = distl1.factorize(SMALL, 2)
            assert same_factors(third.api.factors(waiting), fit)
            run = third.api.metric("distl1_iterations_total") - len(fit.history)
            assert run <= request["max_iter"] - killed_at + 1
            assert third.api.send_job(key="k", output="waiting.zarr").json()["id"] == waiting


@pytest.mark.timeout(600)  # Four processes and a cluster start again, one after the other.
def test_a_crash_a_hang_or_a_lack_of_memory_harms_no_other_job(root):
    # One chunk of a megabyte that unpacks to a gigabyte.
    layout = {"chunks": (12_000, 12_000), "compressors": numcodecs.GZip(), "zarr_format": 2}
    zarr.create_array(root / "bomb.zarr", shape=SMALL.shape, dtype="f8", **layout)
    (root / "bomb.zarr/0.0").write_bytes(gzip.compress(bytes(8 * 12_000 * 100)) * 120)
    with Service(root, "--workers", 1, "--job-memory", "500MB") as service:
        api = service.api
        bystander = api.submit(**ENDLESS | {"rank": 12})  # Slower, to outlast all that follows.
        job = api.ended(api.submit(source="bomb.zarr"))
        assert job["state"] == "failed" and "--job-memory" in job["error"]

        victim = api.submit(**ENDLESS, output="victim.zarr")
        reached = api.under_way(victim)["iteration"]
        driver_of(root / "victim.zarr").kill()
        service.wait_for(lambda: api.job(victim)["attempts"] == 2)
        api.under_way(victim, max(reached, api.job(victim)["iteration"]) + 1)

        driver_of(root / "victim.zarr").suspend()
        api.post(f"/jobs/{victim}/cancel").raise_for_status()  # Its grace runs out meanwhile.
        assert api.under_way(bystander)["attempts"] == 1

        port = int(re.search(r"cluster at \S+:(\d+)", service.log)[1])
        (scheduler,) = [process for process, at in service.listeners() if at.port == port]
        scheduler.kill()
        service.wait_for(lambda: api.job(bystander)["attempts"] >= 2)
        assert api.ended(victim)["state"] == "cancelled"
        api.succeeded(api.submit())
        api.under_way(bystander, api.job(bystander)["iteration"] + 1)


def test_jobs_wait_for_a_scheduler_ask_it_for_a_worker_and_outlast_it(root, tmp_path):
    port, quiet = free_port(), ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0")
    address = f"tcp://127.0.0.1:{port}"
    scheduler = ("dask", "scheduler", "--port", port, "--no-dashboard", *quiet)
    worker = ("dask", "worker", address, "--no-nanny", "--no-dashboard", *quiet)
    with Service(root, "--scheduler", address, "--max-running", 1, token="") as service:
        api = service.api
        job_id = api.submit(**ENDLESS)
        assert api.answers("/healthz") and api.get("/readyz").status_code == 503
        assert api.get("/jobs", headers={"Host": "rebound.invalid"}).status_code == 403
        with Process(scheduler, tmp_path) as first:
            with distributed.Client(address, timeout=120, set_as_default=False) as client:
                until(lambda: client.sync(client.scheduler.adaptive_target) == 1)
            assert api.job(job_id)["state"] == "queued"
            with Process(worker, tmp_path):
                api.under_way(job_id)
                first.popen.kill()
        service.wait_for(lambda: not api.answers("/readyz"))
        with Process(scheduler, tmp_path), Process(worker, tmp_path):
            service.wait_for(lambda: api.job(job_id)["attempts"] >= 2)
            job = api.under_way(job_id, api.job(job_id)["iteration"] + 1)
    fit = undisturbed(LARGE, ENDLESS | {"max_iter": job["iteration"]})
    assert job["objective"] == fit.history[-1]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--host", "0.0.0.0"), "DISTL1_TOKEN"),
        (("--host", "::"), "DISTL1_TOKEN"),
        (("--host", ""), "DISTL1_TOKEN"),
        (("--root", "absent"), "no folder"),
        (("--job-memory", "plenty"), "plenty"),
        (("--job-memory", "50MB"), "raise --job-memory"),
        (("--max-running", 10**6), "lower --max-running"),
        (("--memory-limit", "plenty"), "plenty"),
    ],
)
def test_serve_refuses_a_bad_setup(cli, tmp_path, monkeypatch, options, cause):
    monkeypatch.setenv("DISTL1_TOKEN", " \n")
    monkeypatch.setattr("distl1.service.server.serve", lambda *_: pytest.fail("it would listen"))
    code, _, err = cli("serve", "--root", tmp_path, *options)
    assert code == 2 and cause in err and err.count("\n") == 1


def test_serve_names_a_bucket_that_is_out_of_reach(cli, tmp_path, monkeypatch):
    def unreachable(location):
        raise RuntimeError("no route")  # Like botocore's errors, it is no OSError.

    monkeypatch.setattr("distl1.storage.locations.filesystem", unreachable)
    code, _, err = cli("serve", "--root", "memory://bucket", "--state", tmp_path)
    assert (code, err) == (1, "distl1: error: cannot read memory://bucket: no route\n")


def test_serve_ends_if_its_cluster_can_never_start(root):
    command = ("distl1", "serve", "--root", root, "--port", 0, "--max-running", 1)
    with Process([*command, "--memory-limit", "1MB"], root.parent) as service:
        assert service.popen.wait(150) == 2 and "memory limit" in service.log.splitlines()[-1]


def test_the_client_names_a_service_that_is_not_there(cli):
    code, _, err = cli("jobs", "--url", f"127.0.0.1:{free_port()}")
    assert code == 1 and "cannot reach the service at http://127.0.0.1" in err
