"""What deploy/ promises, and one job through each way of deploying."""

import re
import shutil

import numpy as np
import pytest
import yaml
from dask.utils import parse_bytes

import distl1
from distl1.storage.checkpoint import read_checkpoint
from tests.problems import corrupted
from tests.s3 import bucket, s3_server  # noqa: F401
from tests.service.harness import BRIEF, LARGE, TOKEN, Process, brief_fit, same_factors, store
from tests.service.manifests import DEPLOY, Kubernetes, Loopback, build, of_kind, pods, services

pytestmark = pytest.mark.filterwarnings("ignore::distl1.core.errors.ConvergenceWarning")

every_deployment = pytest.mark.parametrize("name", ["service", "service-s3", "job", "daskjob"])
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())


def flag(arguments, name):
    return arguments[arguments.index(name) + 1]


def selects(selector, labels):
    expressions = selector.get("matchExpressions", [])
    return selector.get("matchLabels", {}).items() <= labels.items() and all(
        rule["operator"] == "In" and labels.get(rule["key"]) in rule["values"]
        for rule in expressions
    )


@every_deployment
def test_limits_agree_with_flags(name):
    containers = {key: container for key, (_, _, container) in pods(build(name)).items()}
    arguments, limits = containers["worker"]["args"], containers["worker"]["resources"]["limits"]
    assert flag(arguments, "--nthreads") == limits["cpu"]
    assert parse_bytes(flag(arguments, "--memory-limit")) == parse_bytes(limits["memory"])
    if service := containers.get("service"):
        each = parse_bytes(flag(service["args"], "--job-memory"))
        needed = each * (int(flag(service["args"], "--max-running")) + 2)
        assert needed < parse_bytes(service["resources"]["limits"]["memory"])


def test_a_one_off_job_waits_for_all_its_workers():
    deployments = {it["metadata"]["name"]: it for it in of_kind(build("job"), "Deployment")}
    (dask_job,) = of_kind(build("daskjob"), "DaskJob")
    for name, workers in {
        "job": deployments["distl1-worker"]["spec"],
        "daskjob": dask_job["spec"]["cluster"]["spec"]["worker"],
    }.items():
        arguments = pods(build(name))["fit"][2]["args"]
        assert int(flag(arguments, "--min-workers")) == workers["replicas"]


@every_deployment
def test_pods_are_locked_down_and_run_this_release(name):
    for _, pod, container in pods(build(name)).values():
        assert pod["securityContext"]["runAsNonRoot"] and not pod.get("hostNetwork")
        assert container["securityContext"]["readOnlyRootFilesystem"]
        assert "/tmp" in [mount["mountPath"] for mount in container["volumeMounts"]]
        assert container["image"] == f"distl1:{distl1.__version__}"
        assert not any("hostPort" in port for port in container.get("ports", []))


@every_deployment
def test_only_our_pods_reach_dask(name):
    resources = build(name)
    assert {service["type"] for service in services(resources).values()} == {"ClusterIP"}
    assert not of_kind(resources, "Ingress")
    (policy,) = (each["spec"] for each in of_kind(resources, "NetworkPolicy"))
    labels = {key: labels for key, (labels, _, _) in pods(resources).items()}
    guarded = {key for key in labels if selects(policy["podSelector"], labels[key])}
    assert {"scheduler", "worker"} <= guarded and "service" not in guarded
    peers = [peer for rule in policy["ingress"] for peer in rule["from"]]
    assert not any(selects(peer["podSelector"], {"app": "stranger"}) for peer in peers)
    near = [peer["podSelector"] for peer in peers if "namespaceSelector" not in peer]
    assert all(any(selects(peer, own) for peer in near) for own in labels.values())


def test_a_patch_that_deletes_a_resource_has_a_file_of_its_own():
    """Otherwise it crashes older releases of kubectl, which only `.ci/deploy` runs."""
    files = [list(yaml.safe_load_all(file.read_text())) for file in DEPLOY.rglob("*.yaml")]
    assert {len(parts) for parts in files if any("$patch" in part for part in parts)} == {1}


def test_the_service_manifests_complete_a_job(tmp_path):
    store(tmp_path / "distl1-data/large.zarr", LARGE)
    with Kubernetes(tmp_path, "service", DISTL1_TOKEN=TOKEN) as cluster:
        cluster.await_probes(cluster.run_all())
        assert cluster.api(cluster.routes["distl1:8000"], TOKEN).completes_a_job()
    assert (tmp_path / "distl1-state/jobs.sqlite").exists()


def test_the_s3_manifests_complete_a_job(tmp_path, bucket):  # noqa: F811
    store(f"{bucket}/team/large.zarr", LARGE)
    secrets = {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy"}
    secrets |= {"DISTL1_TOKEN": TOKEN, "DISTL1_S3_ROOT": f"{bucket}/team"}
    with Kubernetes(tmp_path, "service-s3", **secrets) as cluster:
        assert cluster.pods["worker"][2]["envFrom"] == cluster.pods["service"][2]["envFrom"]
        cluster.await_probes(cluster.run_all())
        api = cluster.api(cluster.routes["distl1:8000"], TOKEN)
        factors = api.factors(api.submit(**BRIEF, output="fit.zarr"))
        assert same_factors(factors, brief_fit())
        assert same_factors(factors, distl1.load(f"{bucket}/team/fit.zarr"))
        for source in ("../other/X.zarr", f"{bucket}/other/X.zarr", "absent.zarr"):
            assert api.send_job(source=source).status_code == 422
        assert api.send_job(**BRIEF, output="fit.zarr").status_code == 409


@pytest.mark.parametrize("name", ["job", "daskjob"])
def test_a_one_off_job_resumes_in_its_next_pod(tmp_path, name):
    X = corrupted((100, 80), 3, missing=0.7)[0]  # Many iterations, so that a kill comes in time.
    store(tmp_path / "distl1-data/X.zarr", X)
    output = tmp_path / "distl1-data/fit.zarr"
    with Kubernetes(tmp_path, name) as cluster:
        processes = cluster.run_all()
        with processes.pop("fit") as first:
            first.wait_for(lambda: read_checkpoint(str(output)))
            first.popen.kill()
        cluster.await_probes(processes)
        with pytest.raises(ValueError, match="unfinished"):
            distl1.load(output)
        assert cluster.run("fit").popen.wait(150) == 0
    assert np.array_equal(distl1.load(output).U, distl1.factorize(X, 3, client=False).U)


def test_the_image_agrees_with_the_commands_and_mounts_that_are_tested():
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    command = yaml.safe_load(re.search("^CMD (.*)", dockerfile, re.M)[1])
    assert COMPOSE["services"]["service"]["command"][: len(command)] == command
    user = pods(build("service"))["worker"][1]["securityContext"]["runAsUser"]
    assert f"\nUSER {user}:" in dockerfile and "NUMBA_CACHE_DIR=/tmp/" in dockerfile


def test_compose_publishes_only_the_api_and_agrees_with_its_flags():
    containers = COMPOSE["services"]
    published = {name: each["ports"] for name, each in containers.items() if "ports" in each}
    assert published == {"service": ["127.0.0.1:8000:8000"]}
    assert containers["scheduler"]["networks"] == containers["worker"]["networks"] == ["dask"]
    assert COMPOSE["networks"]["dask"]["internal"]
    worker = containers["worker"]
    limits = worker["deploy"]["resources"]["limits"]
    assert flag(worker["command"], "--nthreads") == limits["cpus"]
    assert flag(worker["command"], "--memory-limit") == f"{limits['memory']}iB"


def test_compose_completes_a_job(tmp_path):
    store(tmp_path / "data/large.zarr", LARGE)
    with Loopback(tmp_path) as host:
        host.routes["scheduler:8786"] = 8786
        for container in COMPOSE["services"].values():
            mounts = {each["target"]: each["target"][1:] for each in container.get("volumes", [])}
            variables = dict.fromkeys(container.get("environment", {}), TOKEN)
            service = host.start(container["command"], variables, mounts)
        api = host.api(8000, TOKEN)
        service.wait_for(lambda: api.answers("/readyz"))
        assert api.completes_a_job()


@pytest.mark.skipif(not shutil.which("openssl"), reason="the script needs openssl")
def test_the_slurm_script_completes_a_fit(tmp_path):
    store(tmp_path / "X.zarr", LARGE)
    script = DEPLOY / "slurm/fit.sbatch"
    asked = dict(re.findall(r"#SBATCH --([\w-]+)=(\d+)", script.read_text()))
    allocation = {
        "SLURM_JOB_ID": "1",
        "SLURM_NTASKS": "1",
        "SLURMD_NODENAME": "127.0.0.1",
        "SLURM_CPUS_PER_TASK": asked["cpus-per-task"],
        "SLURM_MEM_PER_CPU": str(int(asked["mem-per-cpu"]) * 1024),
    }
    one_task = 'srun() { shift 2; exec "$@"; }; source "$0"'
    command = ["bash", "-c", one_task, script, "X.zarr", "--rank", 3, "-o", "fit.zarr"]
    with Process([*command, "--method", "dc", "--max-iter", 2], tmp_path, **allocation) as job:
        assert job.popen.wait(150) == 0 and "tls://" in job.log
    assert np.array_equal(distl1.load(tmp_path / "fit.zarr").U, brief_fit().U)
    assert not list(tmp_path.glob(".distl1-*"))


def test_the_slurm_script_ends_at_once_without_memory_for_each_cpu(tmp_path):
    with Process(["bash", DEPLOY / "slurm/fit.sbatch"], tmp_path, SLURM_MEM_PER_CPU="") as job:
        assert job.popen.wait(150) != 0 and "--mem-per-cpu" in job.log
