"""A cluster that speaks only TLS, set up through Dask's own settings."""

from contextlib import ExitStack

import pytest
from distributed import Security

import distl1
from tests.service.harness import Process, Service, brief_fit, free_port

pytestmark = pytest.mark.filterwarnings("ignore::distl1.core.errors.ConvergenceWarning")

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@pytest.fixture
def tls(tmp_path):
    """The environment of a process that has a newly made key and certificate."""
    made, prefix = Security.temporary(), "DASK_DISTRIBUTED__COMM__"
    key, cert = tmp_path / "key.pem", tmp_path / "cert.pem"
    key.write_text(made.tls_client_key)
    cert.write_text(made.tls_client_cert)
    variables = {f"{prefix}REQUIRE_ENCRYPTION": "True", f"{prefix}TLS__CA_FILE": str(cert)}
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        variables[f"{prefix}TLS__{role}__CERT"] = str(cert)
        variables[f"{prefix}TLS__{role}__KEY"] = str(key)
    return variables


def test_fit_and_the_service_use_a_tls_scheduler(root, tmp_path, tls, cli):
    port = free_port()
    address = f"tls://127.0.0.1:{port}"
    fit = ("fit", root / "large.zarr", "--rank", 3, "--method", "dc", "--max-iter", 2)
    fit += ("--scheduler", address, "-o", root / "fit.zarr")
    with ExitStack() as stack:

        def start(*command):
            return stack.enter_context(Process(command, tmp_path, **tls))

        scheduler = start("dask", "scheduler", "--protocol", "tls", "--port", port, *LOOPBACK)
        start("dask", "worker", address, "--no-nanny", *LOOPBACK)
        service = stack.enter_context(
            Service(root, "--scheduler", address, "--max-running", 1, **tls)
        )
        scheduler.wait_for(lambda: "Starting worker compute stream, tls://" in scheduler.log)
        code, _, err = cli(*fit)  # This process has no certificate.
        assert code != 0 and "TLS" in err
        assert start("distl1", *fit).popen.wait(150) == 0
        assert (distl1.load(root / "fit.zarr").U == brief_fit().U).all()
        assert service.api.completes_a_job()


def test_the_services_own_cluster_uses_tls_when_encryption_is_required(root, tls):
    with Service(root, "--workers", 1, "--max-running", 1, **tls) as service:
        assert service.api.completes_a_job()
        assert "cluster at tls://127.0.0.1" in service.log
