"""`distl1 import`."""

from typing import Annotated

import typer

from distl1.cli import shared
from distl1.cli.flags import Given, flags_of, with_flags
from distl1.core.options import ReadOptions


@with_flags(reading=flags_of(ReadOptions))
def command(
    *,
    source: shared.Input,
    output: Annotated[str, typer.Argument(help="The Zarr store to write: a path or a URL.")],
    mask: shared.Mask = None,
    reading: Given,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the output.")] = False,
) -> None:
    """Copy images, video, NetCDF, MATLAB, HDF5, NumPy or a table into a Zarr store."""
    from rich.console import Console
    from rich.progress import Progress

    from distl1.io.readers import open_source
    from distl1.io.writers import importing
    from distl1.storage import locations

    location = locations.normalise(output)
    # Opening a video or a long text takes a while, so refuse what can be refused first.
    locations.refuse_overlap(
        location, [locations.normalise(item) for item in (source, mask) if item]
    )
    importing.check_output(location, overwrite)
    opened = open_source(source, mask, **reading)
    locations.refuse_overlap(location, opened.locations)
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("importing", total=1)
        importing.write(opened, location, overwrite, lambda done: bar.update(task, completed=done))
    rows, columns = opened.shape
    masked = "" if opened.mask is None else " and its mask"
    typer.echo(f"imported a {rows} x {columns} matrix{masked} into {locations.redact(output)}")
