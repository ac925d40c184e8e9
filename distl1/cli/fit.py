"""`distl1 fit`."""

import json
from dataclasses import asdict
from typing import Annotated

import typer
from typer import Option

from distl1.cli import fit_options as options
from distl1.cli import info
from distl1.cli import read_options as read
from distl1.cli.signals import stop_requested
from distl1.errors import InputError


def command(
    context: typer.Context,
    source: read.Input,
    rank: options.Rank,
    output: Annotated[
        str | None, Option("--output", "-o", help="The Zarr store for checkpoints and the result.")
    ] = None,
    method: options.Method = "robust",
    center: options.Center = None,
    ridge: options.Ridge = 0.0,
    seed: options.Seed = 0,
    max_iter: options.MaxIter = None,
    tol: options.Tol = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
    workers: options.Workers = None,
    memory_limit: Annotated[
        str | None, Option(help="Such as 1GiB: for each worker, or else for this process's work.")
    ] = None,
    scheduler: options.Scheduler = None,
    scheduler_file: options.SchedulerFile = None,
    scratch: options.Scratch = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Print the plan and stop.")] = False,
    as_json: info.Json = False,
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
    """Factor a matrix, and write U and V to a Zarr store."""
    from distl1.api import checks
    from distl1.api.factorize import factorize
    from distl1.api.output import inspect_output
    from distl1.api.resources import Resources
    from distl1.execution.cluster import connect
    from distl1.readers import open_source
    from distl1.storage import locations

    if output is None and not dry_run:
        raise InputError("name the store for the result with --output (-o)")
    number = options.parse_rank(rank)
    settings = checks.checked_settings(number, method, ridge, center, seed, max_iter, tol)
    opened = open_source(source, mask, **read.given(context.params))
    # A cluster takes seconds to start, so refuse what can be refused before that.
    checks.check_rank(settings, opened.shape)
    if output is not None:
        output = locations.normalise(output)
        inspect_output(output, opened.locations, resume=resume, overwrite=overwrite)

    with connect(
        workers=workers,
        memory_limit=memory_limit,
        scheduler=scheduler,
        scheduler_file=scheduler_file,
    ) as client:
        if dry_run:
            resources = Resources.checked(client or False, memory_limit, scratch)
            plan = resources.plan(opened, settings, output)
            typer.echo(json.dumps(plan.as_dict()) if as_json else plan.describe())
            return
        fit = factorize(
            opened,
            **asdict(settings),
            client=client or False,
            memory_limit=memory_limit,
            scratch=scratch,
            output=output,
            resume=resume,
            overwrite=overwrite,
            progress=True,
            cancel=stop_requested,
        )
    info.show(fit.summary(), as_json)
