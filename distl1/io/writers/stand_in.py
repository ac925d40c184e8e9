"""A matrix written so that it can stand in for the input: the same names, labels and files."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from distl1.core.bounds import Bounds
from distl1.core.errors import InputError
from distl1.core.panels import SIDES
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.source import Source
from distl1.io.inputs.stored_array import SourceFile
from distl1.io.inputs.tables import TextTable
from distl1.io.writers import formats, netcdf, series, tables, zarr_stores
from distl1.io.writers.formats import Format
from distl1.io.writers.publish import Kind, check_vacancy, published
from distl1.storage import locations

_FORMATS = formats.FORMATS + formats.PICTURE_FORMATS
_PACKED = (".gz", ".bz2", ".xz")


def check_like(
    source: Source,
    location: locations.Location,
    *,
    overwrite: bool = False,
    format: str | None = None,
) -> None:
    """Refuse what `write_like` would, without reading any values."""
    location = locations.normalise(location)
    check_vacancy(location, _plan(source, location, format)[0], overwrite)


def write_like(
    source: Source,
    matrix: Any,
    location: locations.Location,
    *,
    overwrite: bool = False,
    format: str | None = None,
    beside: Sequence[Any] = (),
    labels: tables.Labels | None = None,
    bounds: Bounds | None = None,
) -> None:
    """Write the d x n Dask array `matrix` in the format that `location` ends in.

    A folder, or a name without an ending, gets a file for each of the input's, under its name.
    `labels` fill a table's text columns. No number is rounded beyond the `bounds`.
    """
    location = locations.normalise(location)
    kind, write = _plan(source, location, format, labels=labels, bounds=bounds)
    with published(location, kind, overwrite) as draft:
        write(matrix, draft)


def _plan(
    source: Source, location: str, name: str | None, **cells: Any
) -> tuple[Kind, Callable[[Any, str], None]]:
    """What the output is, and a function that writes a matrix to a draft of it."""
    locations.refuse_overlap(location, source.locations)
    layout, files = source.layout, _files(source)
    if _wants_many_files(location, name):
        if files:
            return _plan_folder(source, name, **cells)
        if not name and any(map(_is_directory, source.values.locations)):
            name = "zarr"  # A store is a folder too.
    if not name and files and locations.suffix(location) == locations.suffix(files[0].location):
        name = _format_of(files[0], source).name  # Text and NetCDF go by many endings.
    format = formats.choose(location, name, _FORMATS)
    format.check_shape(layout)
    if source.sparse:  # Filled, it may be a million times its size.
        filled = math.prod(int((source.values.counts(side) > 0).sum()) for side in SIDES)
        advice = "fit it instead, and use fit.predict for single entries"
        format.check_room(layout, location, source.dtype, filled, advice)
    original = files[0] if len(files) == 1 and not layout.series else None
    return format.kind, lambda matrix, path: _write(
        source, format, original, matrix, layout, path, **cells
    )


def _files(source: Source) -> tuple[SourceFile, ...]:
    values = source.values
    return tuple(map(SourceFile, values.locations)) if values.table else values.files


def _wants_many_files(location: str, format: str | None) -> bool:
    if format == "zarr" or formats.by_ending(location, _FORMATS):
        return False
    return not locations.suffix(location) or _is_directory(location)


def _is_directory(location: str) -> bool:
    fs, path = locations.filesystem(location)
    return bool(fs.isdir(path))


def _plan_folder(
    source: Source, name: str | None, **cells: Any
) -> tuple[Kind, Callable[[Any, str], None]]:
    layout, files = source.layout, _files(source)
    names = (
        layout.series.names
        if layout.series
        else locations.relative_names([files[0].location], None)
    )
    chosen = [
        formats.choose("", name, _FORMATS) if name else _format_of(file, source) for file in files
    ]
    if name:
        names = list(map(formats.renamed, names, chosen))
    for format in set(chosen):
        format.check_shape(series.layout_of_first(layout))

    def write_part(number: int, matrix: Any, part: Layout, path: str) -> None:
        _write(source, chosen[number], files[number], matrix, part, path, **cells)

    write = partial(series.write_folder, names=names, write=write_part)
    return series.folder_of(names), lambda matrix, folder: write(matrix, layout, folder)


def _format_of(file: SourceFile, source: Source) -> Format:
    if format := formats.by_ending(file.location, _FORMATS):
        return format
    if (
        isinstance(source.values.table, TextTable)
        and locations.suffix(file.location) not in _PACKED
    ):
        return formats.choose("", "csv")
    if source.layout.kind == "xarray" and netcdf.is_netcdf(file.location):
        return formats.choose("", "netcdf")
    raise InputError(
        f"distl1 writes no files like {locations.redact(file.location)}: name one output file, "
        "such as filled.nc or filled.npy, or give --format"
    )


def _write(
    source: Source,
    format: Format,
    original: SourceFile | None,
    matrix: Any,
    layout: Layout,
    path: str,
    **cells: Any,
) -> None:
    """`original` is the one file that this output stands for, if there is such a one."""
    variable = source.values.variable
    if original and original.attrs:
        attrs = layout.metadata.attrs | original.attrs
        layout = replace(layout, metadata=replace(layout.metadata, attrs=attrs))
    if format.table and len(layout.shape) == 2 and not source.layout.series:
        tables.write_like(source, matrix, path, format.name, **cells)
    elif format.name == "zarr" and not (variable or layout.coords):
        zarr_stores.write_array(matrix, layout, path, "X")
    elif (
        format.name == "netcdf"
        and layout.kind == "xarray"
        and original
        and variable
        and netcdf.is_netcdf(original.location)
    ):
        without = _implicit_mask(source)
        netcdf.write_copy(
            matrix, layout, path, original=original.location, variable=variable, without=without
        )
    else:
        format.write(matrix, layout, path, (layout.name or variable or "X").rpartition("/")[2])


def _implicit_mask(source: Source) -> list[str]:
    """A W beside the data, which would hide the filled entries again from the next reader."""
    mask = source.mask
    if mask is None or mask.variable is None or mask.locations != source.values.locations:
        return []
    return [mask.variable] if mask.variable.rpartition("/")[2] == "W" else []
