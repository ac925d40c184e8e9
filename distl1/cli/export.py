"""`distl1 export`."""

from typing import Annotated

import typer

from distl1.cli.flags import Given, flags_of, with_flags
from distl1.core.options import ReadOptions


@with_flags(reading=flags_of(ReadOptions, "storage_options"))
def command(
    *,
    result: Annotated[str, typer.Argument(help="The result store of a fit: a path or a URL.")],
    output: Annotated[
        str, typer.Argument(help="Where to write. Its ending, such as .nc or .csv, is the format.")
    ],
    what: Annotated[
        str, typer.Option(help="reconstruction, imputed, repair, residual or outliers.")
    ] = "reconstruction",
    file_format: Annotated[
        str | None,
        typer.Option(
            "--format", help="zarr, netcdf, npy, csv, tsv, parquet, xlsx, png, tiff, mtx or npz."
        ),
    ] = None,
    threshold: Annotated[
        float | None, typer.Option(help="The |residual| above which an entry is an outlier.")
    ] = None,
    long: Annotated[
        bool | None,
        typer.Option("--long/--wide", help="For sparse input: a line for each entry, or each row."),
    ] = None,
    source: Annotated[str | None, typer.Option(help="The input, if it has moved.")] = None,
    mask: Annotated[str | None, typer.Option(help="Its mask, if that has moved.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the output.")] = False,
    reading: Given,
) -> None:
    """Write the reconstruction, the filled-in matrix, the residual or the outlier mask."""
    from distl1 import load

    fit = load(result, source=source, mask=mask, **reading)
    fit.export(
        output, what, threshold=threshold, format=file_format, long=long, overwrite=overwrite
    )
