"""Streaming a d x n array to a file, with the shape and the labels of the input."""

from collections.abc import Callable
from functools import partial
from pathlib import PurePosixPath
from typing import Any

from distl1.errors import InputError
from distl1.inputs.layout import Layout
from distl1.storage import locations
from distl1.writers import datasets, flat_files, images, tables
from distl1.writers.publish import FILE, Kind, published

__all__ = ["write"]

_Writer = Callable[[Any, Layout, str, str], None]

_WRITERS: dict[str, tuple[_Writer, Kind]] = {
    "zarr": (datasets.write_zarr, datasets.ZARR_STORE),
    "netcdf": (datasets.write_netcdf, FILE),
    "npy": (flat_files.write_npy, FILE),
    "csv": (flat_files.write_csv, FILE),
    **{kind: (partial(tables.export, format=kind), FILE) for kind in ("tsv", "parquet", "xlsx")},
}
_FORMATS = {".zarr": "zarr", ".nc": "netcdf", ".nc4": "netcdf", ".npy": "npy", ".csv": "csv"}
_FORMATS |= {".png": "png", ".tif": "tiff", ".tiff": "tiff"}
_FORMATS |= {".tsv": "tsv", ".parquet": "parquet", ".xlsx": "xlsx"}


def write(
    array: Any,
    layout: Layout,
    location: locations.Location,
    *,
    name: str,
    overwrite: bool = False,
    format: str | None = None,
) -> None:
    """Write a d x n Dask array as the variable `name`. The ending of `location` is the format."""
    location = locations.normalise(location)
    ending = PurePosixPath(location).suffix.lower()
    if format is None and not ending and layout.image_shape:
        format = "png"
    format = format or _FORMATS.get(ending)
    if format is None or format not in _FORMATS.values():
        wrong = f"there is no format {format!r}" if format else f"{location} has no known ending"
        raise InputError(
            f"{locations.redact(wrong)}: end the name in {', '.join(_FORMATS)}, or give --format "
            f"({', '.join(dict.fromkeys(_FORMATS.values()))})"
        )
    if format in _WRITERS:
        writer, kind = _WRITERS[format]
    else:
        single_file = _FORMATS.get(ending) == format
        images.check_shape(layout, format, single_file)
        writer = partial(images.write_file if single_file else images.write_folder, format=format)
        kind = FILE if single_file else images.FOLDER
    with published(location, kind, overwrite) as draft:
        writer(array, layout, draft, name)
