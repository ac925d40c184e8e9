"""`distl1 submit`."""

from typing import Annotated

import typer
from typer import Option

from distl1.cli import fit_options as fit
from distl1.cli import jobs
from distl1.cli import read_options as read
from distl1.service.client import Client


def command(
    context: typer.Context,
    source: Annotated[str, typer.Argument(help="The input, relative to the service's root.")],
    rank: fit.Rank,
    output: Annotated[str, Option("--output", "-o", help="The result, relative to the root.")],
    wait: jobs.Wait = False,
    idempotency_key: Annotated[
        str | None, Option(help="Sent again with the same key, it makes no second job.")
    ] = None,
    url: jobs.Url = jobs.DEFAULT_URL,
    as_json: jobs.Json = False,
    method: fit.Method = "robust",
    center: fit.Center = None,
    ridge: fit.Ridge = 0.0,
    seed: fit.Seed = 0,
    max_iter: fit.MaxIter = None,
    tol: fit.Tol = None,
    resume: fit.Resume = False,
    overwrite: fit.Overwrite = False,
    mask: read.Mask = None,
    variable: read.Variable = None,
    mask_variable: read.MaskVariable = None,
    missing: read.Missing = None,
    sample_dim: read.SampleDim = None,
    delimiter: read.Delimiter = None,
    decimal: read.Decimal = None,
    encoding: read.Encoding = None,
    header: read.Header = None,
    row_labels: read.RowLabels = None,
    skip_rows: read.SkipRows = None,
) -> None:
    """Submit a job to a running service, and print its id."""
    request = {"source": source, "rank": fit.parse_rank(rank), "output": output, "mask": mask}
    for name in ("method", "center", "ridge", "seed", "max_iter", "tol", "resume", "overwrite"):
        request[name] = context.params[name]
    client = Client(url)
    job = client.submit(request | read.given(context.params), idempotency_key)
    if wait:
        job = jobs.follow(client, job["id"])
    if wait or as_json:
        jobs.show(job, as_json)
    else:
        typer.echo(job["id"])
    if wait:
        jobs.require_success(job)
