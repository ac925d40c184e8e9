"""`distl1 report`."""

from typing import Annotated

import typer

from distl1.cli.flags import Given, flags_of, with_flags
from distl1.core.options import ReadOptions


@with_flags(reading=flags_of(ReadOptions, "storage_options"))
def command(
    *,
    result: Annotated[str, typer.Argument(help="The result store of a fit: a path or a URL.")],
    output: Annotated[
        str, typer.Option("--output", "-o", help="The HTML file to write.")
    ] = "report.html",
    source: Annotated[str | None, typer.Option(help="The input, if it has moved.")] = None,
    mask: Annotated[str | None, typer.Option(help="Its mask, if that has moved.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace that file.")] = False,
    reading: Given,
) -> None:
    """Write a fit's summary and plots as one self-contained HTML file."""
    from distl1 import load
    from distl1.lowrank.report import write_report

    write_report(load(result, source=source, mask=mask, **reading), output, overwrite=overwrite)
    typer.echo(f"Wrote {output}")
