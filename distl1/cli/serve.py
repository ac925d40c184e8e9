"""`distl1 serve`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from distl1.cli import shared
from distl1.core.errors import InputError, require
from distl1.service.config import DEFAULT_PORT, TOKEN_VARIABLE, Config, is_loopback, read_token
from distl1.storage import locations


def command(
    root: Annotated[
        str, typer.Option(help="The folder or bucket prefix that holds all sources and outputs.")
    ],
    host: Annotated[
        str, typer.Option(help=f"The address to listen on. Only loopback without {TOKEN_VARIABLE}.")
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks one.")] = DEFAULT_PORT,
    state: Annotated[
        Path | None, typer.Option(help="A local folder for the job database. Default: ROOT/.distl1")
    ] = None,
    max_running: Annotated[int, typer.Option(min=1, help="Jobs that run at once.")] = 2,
    max_queued: Annotated[int, typer.Option(min=1, help="Jobs that may wait.")] = 256,
    job_memory: Annotated[
        str | None,
        typer.Option(
            help="Memory for the process that drives a job, such as 2GiB. "
            "Default: the machine's / (--max-running + 2)"
        ),
    ] = None,
    workers: Annotated[
        int | None, typer.Option(help="Start so many local workers. Default: one for each core")
    ] = None,
    memory_limit: Annotated[str | None, typer.Option(help="For each worker, such as 4GiB.")] = None,
    scheduler: shared.Scheduler = None,
    scheduler_file: shared.SchedulerFile = None,
    scratch: shared.Scratch = None,
) -> None:
    """Run the job service, on a cluster of its own or on an existing one."""
    for module in ("fastapi", "fastapi_swagger", "uvicorn", "prometheus_client", "h5py"):
        require(module, "service")
    from distl1.execution.limits import core_count, parse_memory
    from distl1.service.server import serve

    token = read_token()
    if token is None and not is_loopback(host):
        raise InputError(f"{host!r} is not a loopback address: set a token in {TOKEN_VARIABLE}")
    os.environ.pop(TOKEN_VARIABLE, None)  # Jobs and workers have no use for it.
    root = _existing_root(root)
    if state is None and locations.is_url(root):
        raise InputError("with a bucket as --root, give --state a local folder for the database")
    if workers is None and scheduler is None and scheduler_file is None:
        workers = core_count()
    config = Config(
        root=root,
        state=(state or Path(root, ".distl1")).resolve(),
        max_running=max_running,
        max_queued=max_queued,
        job_memory=_job_memory(job_memory, max_running),
        scratch=scratch and _real(scratch),
        workers=workers,
        memory_limit=parse_memory(memory_limit),
        scheduler=scheduler,
        scheduler_file=scheduler_file,
    )
    serve(config, host, port, token)


def _job_memory(chosen: str | None, max_running: int) -> int:
    """Refused at the start if too little: a job's process would die before it took a job."""
    from distl1.execution.budget import RUNTIME_BYTES
    from distl1.execution.limits import format_bytes, machine_memory, parse_memory

    size = parse_memory(chosen) or machine_memory() // (max_running + 2)
    if size < RUNTIME_BYTES:
        raise InputError(
            f"a job's process needs at least {format_bytes(RUNTIME_BYTES)}, not "
            f"{format_bytes(size)}: raise --job-memory{'' if chosen else ' or lower --max-running'}"
        )
    return size


def _real(location: str) -> str:
    location = locations.normalise(location)
    return location if locations.is_url(location) else os.path.realpath(location)


def _existing_root(location: str) -> str:
    from distl1.core.errors import storage_errors

    root = _real(location)
    with storage_errors("read", root):
        fs, path = locations.filesystem(root)
        # A prefix need not hold anything yet, but its bucket has to be there.
        if not fs.isdir(path.partition("/")[0] if locations.is_url(root) else path):
            raise InputError(f"--root {location} is no folder, and in no bucket that exists")
    return root
