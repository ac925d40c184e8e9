"""`distl1 fill`."""

from typing import Annotated

from typer import Argument, Option

from distl1.cli import info, shared
from distl1.cli.flags import Given, fill_flags, flags_of, with_flags
from distl1.cli.signals import stop_requested
from distl1.core.options import ReadOptions

Model = Annotated[str | None, Option(help="Fill with this saved model, and learn none.")]
SaveModel = Annotated[str | None, Option(help="Keep the model in this Zarr store.")]
Interval = Annotated[
    tuple[float, str, str] | None,
    Option(metavar="LEVEL LOW HIGH", help="Also write the ends of an interval, such as of 0.9."),
]
Draw = Annotated[
    int | None, Option(metavar="SEED", help="Fill with a random draw, for multiple imputation.")
]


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
    model: Model = None,
    save_model: SaveModel = None,
    interval: Interval = None,
    draw: Draw = None,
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
    from distl1.impute.calls import opened, requested
    from distl1.impute.learned import kept_options
    from distl1.impute.variables import VariablesJob

    asked: Given = {"model": model, "save_model": save_model, "interval": interval, "draw": draw}
    chosen, wanted = requested(options, output, **asked)
    job = VariablesJob(  # It refuses what it can before a cluster takes seconds to start.
        opened(source, mask, chosen, wanted, file_format, reading),
        chosen,
        wanted,
        reading=kept_options(reading),
        save_model=save_model,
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
