"""`distl1 fit`."""

import json
from typing import Annotated

import typer
from typer import Option

from distl1.cli import info, shared
from distl1.cli.flags import Given, flags_of, with_flags
from distl1.cli.signals import stop_requested
from distl1.core.errors import InputError
from distl1.core.options import ReadOptions, Settings


@with_flags(model=flags_of(Settings), reading=flags_of(ReadOptions))
def command(
    *,
    source: shared.Input,
    model: Given,
    output: Annotated[
        str | None, Option("--output", "-o", help="The Zarr store for checkpoints and the result.")
    ] = None,
    resume: shared.Resume = False,
    overwrite: shared.Overwrite = False,
    workers: shared.Workers = None,
    memory_limit: shared.MemoryLimit = None,
    scheduler: shared.Scheduler = None,
    scheduler_file: shared.SchedulerFile = None,
    min_workers: shared.MinWorkers = None,
    scratch: shared.Scratch = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Print the plan and stop.")] = False,
    as_json: info.Json = False,
    mask: shared.Mask = None,
    reading: Given,
) -> None:
    """Factor a matrix, and write U and V to a Zarr store."""
    from distl1.execution.cluster import connect
    from distl1.execution.resources import Resources
    from distl1.io.inputs.geometry import geometry_of
    from distl1.io.readers import open_source
    from distl1.lowrank import checks
    from distl1.lowrank.factorize import factorize
    from distl1.lowrank.output import inspect_output
    from distl1.lowrank.running import Run
    from distl1.storage import locations

    if output is None and not dry_run:
        raise InputError("name the store for the result with --output (-o)")
    settings = Settings.checked(model)
    opened = open_source(source, mask, **reading)
    # A cluster takes seconds to start, so refuse what can be refused before that.
    checks.check_rank(settings, opened.shape)
    if output is not None:
        output = locations.normalise(output)
        inspect_output(output, opened.locations, resume=resume, overwrite=overwrite)

    with connect(
        workers=workers,
        min_workers=min_workers,
        memory_limit=memory_limit,
        scheduler=scheduler,
        scheduler_file=scheduler_file,
    ) as client:
        if dry_run:
            resources = Resources.checked(client or False, memory_limit, scratch, min_workers)
            geometry = geometry_of(opened.layout, settings.time)
            checks.check_neighbours(settings, opened, geometry.time)
            run = Run(
                source=opened,
                settings=settings,
                resources=resources,
                geometry=geometry,
                output=output,
            )
            plan = run.plan()
            typer.echo(json.dumps(plan.as_dict()) if as_json else plan.describe())
            return
        fit = factorize(
            opened,
            **model,
            client=client or False,
            min_workers=min_workers,
            memory_limit=memory_limit,
            scratch=scratch,
            output=output,
            resume=resume,
            overwrite=overwrite,
            progress=True,
            cancel=stop_requested,
        )
    info.show(fit.summary(), as_json)
