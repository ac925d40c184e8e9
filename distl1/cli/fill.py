"""`distl1 fill`."""

from typing import Annotated

from typer import Argument, Option

from distl1.cli import info, shared
from distl1.cli.flags import Given, flags_of, with_flags
from distl1.cli.signals import stop_requested
from distl1.core.options import ReadOptions, Settings


@with_flags(model=flags_of(Settings, "time", "bounds", "seed"), reading=flags_of(ReadOptions))
def command(
    *,
    source: shared.Input,
    output: Annotated[
        str,
        Argument(
            metavar="OUT",
            help="A file, whose ending is the format, or a folder for a file for each input file.",
        ),
    ],
    model: Given,
    repair: Annotated[bool, Option("--repair", help="Also replace the outliers.")] = False,
    report: Annotated[
        str | None, Option(help="An HTML file for the held-out check and the flagged cells.")
    ] = None,
    file_format: Annotated[
        str | None, Option("--format", help="The format of OUT, where its ending does not say.")
    ] = None,
    resume: shared.Resume = False,
    overwrite: shared.Overwrite = False,
    workers: shared.Workers = None,
    memory_limit: shared.MemoryLimit = None,
    scheduler: shared.Scheduler = None,
    scheduler_file: shared.SchedulerFile = None,
    min_workers: shared.MinWorkers = None,
    scratch: shared.Scratch = None,
    as_json: info.Json = False,
    mask: shared.Mask = None,
    reading: Given,
) -> None:
    """Fill the gaps of a table, of series or of pictures, and write them back as they came."""
    from distl1.execution.cluster import connect
    from distl1.execution.resources import Resources
    from distl1.impute.variables import VariablesJob, open_to_fill

    settings = Settings.checked({"rank": "auto"} | model)
    job = VariablesJob(  # It refuses what it can before a cluster takes seconds to start.
        open_to_fill(source, mask, output, file_format, settings.bounds, **reading),
        settings,
        repair=repair,
        report=report,
        output=output,
        format=file_format,
        resume=resume,
        overwrite=overwrite,
    )
    with connect(
        workers=workers,
        min_workers=min_workers,
        memory_limit=memory_limit,
        scheduler=scheduler,
        scheduler_file=scheduler_file,
    ) as client:
        resources = Resources.checked(client or False, memory_limit, scratch, min_workers)
        _, summary = job.run(resources, progress=True, cancel=stop_requested)
    info.show(summary, as_json)
