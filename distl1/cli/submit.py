"""`distl1 submit`."""

from typing import Annotated

import typer
from typer import Option

from distl1.cli import jobs, shared
from distl1.cli.flags import Given, flags_of, with_flags
from distl1.core.options import ReadOptions, Settings
from distl1.service.client import Client


@with_flags(model=flags_of(Settings), reading=[o for o in flags_of(ReadOptions) if not o.secret])
def command(
    *,
    source: Annotated[str, typer.Argument(help="The input, relative to the service's root.")],
    model: Given,
    output: Annotated[str, Option("--output", "-o", help="The result, relative to the root.")],
    wait: jobs.Wait = False,
    idempotency_key: Annotated[
        str | None, Option(help="Sent again with the same key, it makes no second job.")
    ] = None,
    url: jobs.Url = jobs.DEFAULT_URL,
    as_json: jobs.Json = False,
    resume: shared.Resume = False,
    overwrite: shared.Overwrite = False,
    min_workers: shared.MinWorkers = None,
    mask: shared.Mask = None,
    reading: Given,
) -> None:
    """Submit a fit to a running service, and print its id."""
    request = {"source": source, "output": output, "mask": mask, **model, **reading}
    if min_workers:
        request["min_workers"] = min_workers
    client = Client(url)
    job = client.submit(request | {"resume": resume, "overwrite": overwrite}, idempotency_key)
    if wait:
        job = jobs.follow(client, job["id"])
    if wait or as_json:
        jobs.show(job, as_json)
    else:
        typer.echo(job["id"])
    if wait:
        jobs.require_success(job)
