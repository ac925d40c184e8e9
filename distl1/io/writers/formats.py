"""The formats that can be written, and choosing one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distl1.core.errors import InputError
from distl1.io.inputs.layout import Layout
from distl1.io.writers import flat_files, images, netcdf, tables, tiff, zarr_stores
from distl1.io.writers.publish import FILE, Kind
from distl1.io.writers.tables import new_files
from distl1.storage import locations

# Takes a d x n Dask array, its layout, where to write and the variable's name.
Writer = Callable[[Any, Layout, str, str], None]

_BEST_COMPRESSION = 4096  # of a block in which all values are the same


def _raw(cells: int, numbers: int, itemsize: int) -> float:
    return cells * itemsize


def _compressed(cells: int, numbers: int, itemsize: int) -> float:
    return max(numbers / 2, cells / _BEST_COMPRESSION) * itemsize


def _text(cells: int, numbers: int, itemsize: int) -> float:
    """A delimiter for each cell, and no fewer digits than a number has bytes."""
    return cells + numbers * itemsize


@dataclass(frozen=True, kw_only=True)
class Format:
    name: str
    endings: tuple[str, ...]  # The first is the usual one.
    write: Writer
    kind: Kind = FILE
    check_shape: Callable[[Layout], None] = lambda layout: None
    table: bool = False
    least_bytes: Callable[[int, int, int], float] = _raw  # by its cells, numbers and their size

    def check_room(
        self, layout: Layout, location: str, dtype: np.dtype, numbers: int, advice: str
    ) -> None:
        """Refuse a matrix that cannot fit the disk. `numbers` of its entries hardly compress."""
        needed = self.least_bytes(math.prod(layout.shape), numbers, dtype.itemsize)
        if (free := locations.free_space(location)) is not None and needed > free:
            raise InputError(
                f"this view takes at least {needed / 2**30:,.1f} GiB, and {location} has room for "
                f"{free / 2**30:,.1f} GiB: {advice}"
            )


def _picture(ending: str) -> Format:
    return Format(
        name=ending[1:],
        endings=(ending,),
        write=partial(images.write_picture, suffix=ending),
        check_shape=partial(images.check_shape, single_picture=True),
        least_bytes=lambda cells, numbers, itemsize: _compressed(cells, 0, 1),
    )


def _table(name: str) -> Format:
    write = partial(tables.export, format=name)
    check = partial(new_files.check_shape, format=name)
    return Format(
        name=name,
        endings=(f".{name}",),
        write=write,
        check_shape=check,
        table=True,
        least_bytes=_text if name == "tsv" else _compressed,
    )


FORMATS = (
    Format(
        name="zarr",
        endings=(".zarr",),
        write=zarr_stores.write_group,
        kind=zarr_stores.STORE,
        least_bytes=_compressed,
    ),
    Format(
        name="netcdf",
        endings=(".nc", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5"),
        write=netcdf.write,
    ),
    Format(name="npy", endings=(".npy",), write=flat_files.write_npy),
    Format(
        name="csv", endings=(".csv",), write=flat_files.write_csv, table=True, least_bytes=_text
    ),
    *map(_table, ("tsv", "parquet", "xlsx")),
    _picture(".png"),
    Format(
        name="tiff",
        endings=(".tif", ".tiff", ".btf", ".tf8", ".gtiff", ".geotiff"),
        write=tiff.write,
        check_shape=tiff.check_shape,
        least_bytes=lambda cells, numbers, itemsize: cells * min(itemsize, 4),
    ),
)
# These lose something, and serve only to give pictures back as they came.
PICTURE_FORMATS = tuple(map(_picture, images.OTHER_SUFFIXES))


def by_ending(location: str, among: tuple[Format, ...] = FORMATS) -> Format | None:
    ending = locations.suffix(location)
    return next((format for format in among if ending in format.endings), None)


def choose(location: str, name: str | None, among: tuple[Format, ...] = FORMATS) -> Format:
    """The format of this name, or else the one that `location` ends in."""
    found = next((f for f in among if f.name == name), None) if name else by_ending(location, among)
    if found is None:
        wrong = f"there is no format {name!r}" if name else f"{location} has no known ending"
        raise InputError(
            f"{locations.redact(wrong)}: end the name in "
            f"{', '.join(format.endings[0] for format in FORMATS)}, or give --format "
            f"({', '.join(format.name for format in FORMATS)})"
        )
    return found


def renamed(name: str, format: Format) -> str:
    """A file's name, with the format's ending unless it has one already."""
    ending = locations.suffix(name)
    return name if ending in format.endings else name[: len(name) - len(ending)] + format.endings[0]
