"""`distl1 fill`."""

from typing import Annotated

from typer import Argument, Option

from distl1.cli import info, shared
from distl1.cli.flags import Given, fill_flags, flags_of, with_flags
from distl1.cli.signals import stop_requested
from distl1.core.options import ReadOptions
from distl1.core.options.filling import FillOptions


@with_flags(options=fill_flags(), reading=flags_of(ReadOptions))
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
    options: Given,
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
    from distl1.impute.job import Wanted
    from distl1.impute.variables import VariablesJob, open_to_fill

    checked = FillOptions.checked(options)
    job = VariablesJob(  # It refuses what it can before a cluster takes seconds to start.
        open_to_fill(source, mask, output, file_format, checked.bounds, **reading),
        checked,
        [Wanted(output)],
        report=report,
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
        summary = job.run(resources, progress=True, cancel=stop_requested).summary
    info.show(summary, as_json)
