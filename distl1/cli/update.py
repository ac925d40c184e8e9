"""`distl1 update`."""

from typing import Annotated

from typer import Argument, Option

from distl1.cli import info, shared
from distl1.cli.flags import Given, flags_of, with_flags
from distl1.core.options import ReadOptions

HalfLife = Annotated[
    float | None, Option(help="Forget: a column counts half once so many more have come.")
]


@with_flags(reading=flags_of(ReadOptions))
def command(
    *,
    result: Annotated[str, Argument(help="The result store of a fit. It is left as it is.")],
    source: shared.Input,
    output: Annotated[str, Option("--output", "-o", help="The Zarr store for the new result.")],
    half_life: HalfLife = None,
    overwrite: shared.Overwrite = False,
    workers: shared.Workers = None,
    memory_limit: shared.MemoryLimit = None,
    scheduler: shared.Scheduler = None,
    scheduler_file: shared.SchedulerFile = None,
    scratch: shared.Scratch = None,
    as_json: info.Json = False,
    mask: shared.Mask = None,
    reading: Given,
) -> None:
    """Add new columns to a fit, without reading the earlier ones."""
    from distl1.execution.cluster import connect
    from distl1.lowrank import samples, updating
    from distl1.lowrank.factorization import load, made_from
    from distl1.lowrank.output import inspect_output
    from distl1.storage import locations

    fit = load(result, storage_options=reading.get("storage_options"))
    # A cluster takes seconds to start, so refuse what can be refused before that.
    updating.check(fit.settings, half_life)
    opened = samples.open_samples(source, mask, fit.layout, reading)
    output = locations.normalise(output)
    inspect_output(output, [*made_from(fit), *opened.locations], resume=False, overwrite=overwrite)

    with connect(
        workers=workers,
        min_workers=None,
        memory_limit=memory_limit,
        scheduler=scheduler,
        scheduler_file=scheduler_file,
    ) as client:
        later = fit.update(
            opened,
            half_life=half_life,
            client=client or False,
            memory_limit=memory_limit,
            scratch=scratch,
        )
    later.save(output, overwrite=overwrite)
    info.show(later.summary() | {"output": locations.redact(output)}, as_json)
