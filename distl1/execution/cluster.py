"""Find, start or connect to the Dask cluster that a job runs on."""

import atexit
import contextlib
import gc
import json
import logging
import signal
import sys
import threading
import time
from collections.abc import Iterator
from multiprocessing import resource_tracker
from pathlib import Path
from typing import TYPE_CHECKING

from distl1.core.errors import InputError, JobError
from distl1.execution.budget import RUNTIME_BYTES, WORKER_SHARE
from distl1.execution.limits import current_worker, format_bytes, machine_memory, parse_memory
from distl1.execution.pool import POLL_SECONDS
from distl1.storage.locations import Location

if TYPE_CHECKING:
    from distributed import Client

LOOPBACK = "127.0.0.1"
_CLOSE_SECONDS = 5
# A local cluster has no dashboard to feed, its bookkeeping runs on the kernels' cores, and a step
# is often over before Dask would look for tasks to steal.
_LOCAL_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.disk": False,
    "distributed.scheduler.work-stealing-interval": "100ms",
}


def current_client() -> "Client | None":
    """None inside a task: a worker has a default client only if some task happened to make one."""
    if "distributed" not in sys.modules or current_worker():
        return None
    from distributed import default_client

    try:
        return default_client()
    except ValueError:
        return None


@contextlib.contextmanager
def connect(
    *,
    workers: int | None = None,
    min_workers: int | None = None,
    memory_limit: int | str | None = None,
    scheduler: str | None = None,
    scheduler_file: Location | None = None,
) -> Iterator["Client | None"]:
    """A client of a new local cluster or of a scheduler, or None if neither is asked for.

    Dask's own settings apply, those for TLS and for timeouts among them.
    """
    limit = parse_memory(memory_limit)
    if sum(choice is not None for choice in (workers, scheduler, scheduler_file)) > 1:
        raise InputError("choose one of --workers, --scheduler and --scheduler-file")
    refuse_too_few(workers, min_workers)
    if workers is not None:
        with _local_cluster(workers, limit) as address, _client(address, direct=True) as client:
            yield client
    elif scheduler is not None or scheduler_file is not None:
        with _client(scheduler or _address_in(Path(scheduler_file or ""))) as client:
            yield client
    else:
        yield None


def refuse_too_few(workers: int | None, min_workers: int | None) -> None:
    """A local cluster of so many `workers` never grows."""
    if workers and min_workers and workers < min_workers:
        raise InputError(f"min_workers is {min_workers}, but the cluster has --workers {workers}")


@contextlib.contextmanager
def _local_cluster(workers: int, limit: int | None) -> Iterator[str]:
    import dask
    from distributed import LocalCluster

    if workers < 1:
        raise InputError(f"the number of workers must be at least 1, not {workers}")
    limit = limit or machine_memory() // (workers + 1)
    if limit * WORKER_SHARE <= RUNTIME_BYTES:  # Its nanny might kill it before any plan is made.
        raise InputError(
            f"a worker needs a memory limit above {format_bytes(RUNTIME_BYTES / WORKER_SHARE)} "
            f"before it holds any data, not {format_bytes(limit)}"
        )
    with contextlib.ExitStack() as stack:
        with dask.config.set(_LOCAL_SETTINGS), _signals_held():
            try:
                cluster = LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    memory_limit=limit,
                    host=LOOPBACK,
                    dashboard_address=None,
                    worker_dashboard_address=f"{LOOPBACK}:0",
                    scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
                    silence_logs=logging.CRITICAL,
                    preload=[__name__],
                )
            except (OSError, RuntimeError, TypeError) as error:
                raise JobError(f"cannot start the local cluster: {error}") from error
            stack.callback(cluster.close)
        yield cluster.scheduler_address


def dask_setup(worker: object) -> None:
    """Preloaded on a local cluster. Ctrl-C is for the driver, which saves its work first."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    atexit.register(gc.freeze)  # The driver would wait for a last garbage collection.


@contextlib.contextmanager
def _signals_held() -> Iterator[None]:
    """A cluster that is interrupted while it starts cannot be closed, and prints tracebacks."""
    if threading.current_thread() is not threading.main_thread() or sys.platform == "win32":
        yield
        return
    held: list[int] = []
    resource_tracker.ensure_running()  # Started any later, it would lift the mask.
    handlers = {
        n: signal.signal(n, lambda number, _: held.append(number))
        for n in (signal.SIGINT, signal.SIGTERM)
    }
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])  # The workers inherit it.
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])


@contextlib.contextmanager
def _client(address: str, direct: bool | None = None) -> Iterator["Client"]:
    from distributed import Client

    try:
        client = Client(address, set_as_default=False, direct_to_workers=direct)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"cannot use the scheduler address {address!r}: {error}") from error
    except OSError as error:
        cause = error.__cause__ or error
        raise JobError(f"cannot reach the Dask scheduler at {address}: {cause}") from error
    try:
        yield client
    finally:
        with contextlib.suppress(OSError):
            client.close(timeout=_CLOSE_SECONDS)


def _address_in(file: Path) -> str:
    """A batch script starts the scheduler and the fit together, so the file may be late."""
    from distl1.execution.connection import connect_timeout

    deadline = time.monotonic() + connect_timeout()
    while True:
        try:
            return str(json.loads(file.read_text())["address"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            late = isinstance(error, FileNotFoundError) or getattr(error, "doc", "x")[:1] in "{"
            if not late or time.monotonic() > deadline:
                cause = error.strerror if isinstance(error, OSError) else "it holds no address"
                raise InputError(f"cannot read the scheduler file {file}: {cause}") from error
        time.sleep(POLL_SECONDS)
