"""Telling what is at a path or a URL, by its content where that says so."""

import contextlib
import glob
import zipfile
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from distl1.core.errors import InputError
from distl1.core.options import ReadOptions
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.readers import hdf5, images, listing, matlab, netcdf, numpy_files, series, video
from distl1.io.readers.catalog import Catalog, Entry
from distl1.io.readers.input_file import InputFile
from distl1.io.readers.tables import delimited, excel, parquet, parts
from distl1.storage import locations
from distl1.storage.locations import suffix

ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")

_HDF5 = b"\x89HDF\r\n\x1a\n"
_TABLE_ADVICE = "save it as CSV, Parquet or .xlsx, or read it with pandas and pass the DataFrame"


@dataclass(frozen=True, kw_only=True)
class Request:
    """What a reader may need to know besides where its file is."""

    options: ReadOptions
    variables: tuple[str, ...] = ()  # that will be asked for
    in_series: bool = False


def open_location(location: str, request: Request) -> StoredArray | Catalog:
    """A file, a Zarr store, or the files of a folder or a glob."""
    fs, path = locations.filesystem(location)
    web, name = location.startswith("http"), locations.redact(location)
    if (web or not locations.is_file(location)) and is_zarr(location):
        from distl1.io.readers import zarr_stores

        return zarr_stores.open_location(location, request.variables)
    # A web server answers for a folder as for a file.
    if locations.is_file(location) and not (web and not suffix(location) and _lists_data(location)):
        return _open_file(InputFile(location).seekable(), request)
    if request.in_series:
        raise InputError(f"{name} {'is a folder' if fs.isdir(path) else 'does not exist'}")
    if fs.isdir(path):
        found = listing.by_name(listing.walk(location), location)
        if not (files := listing.of_one_kind(found) or parts.among(found)):
            only = f", only {listing.some(list(found))}: name one file" if found else ""
            raise InputError(f"{name} is no Zarr store and has no images, arrays or tables{only}")
        return in_folder(_open_many(files, request), location)
    if not glob.has_magic(name):
        with contextlib.suppress(FileNotFoundError):
            fs.info(path)  # Raises the cause if it is rather a refusal or a broken connection.
        raise InputError(f"{name} does not exist")
    if not (found := listing.by_name(listing.matches(location))):
        raise InputError(f"no file matches {name}")
    files = listing.of_one_kind(found) or parts.among(found) or found
    return _open_many(files, request)


def open_list(files: list[str], request: Request) -> StoredArray | Catalog:
    if repeated := [file for file, count in Counter(files).items() if count > 1]:
        raise InputError(f"{locations.redact(repeated[0])} is in the list more than once")
    return _open_many(listing.by_name(files), request)


def _open_many(files: dict[str, str], request: Request) -> StoredArray | Catalog:
    if all(suffix(file) in images.SUFFIXES for file in files.values()):
        if pictures := images.open_many(files):
            return pictures
    elif table := parts.open_many(files, request.options):
        return table
    elif len(files) == 1:
        return open_location(next(iter(files.values())), request)
    return series.open_series(
        files, partial(open_location, request=replace(request, in_series=True))
    )


def in_folder(found: StoredArray | Catalog, folder: str) -> StoredArray | Catalog:
    """The folder stands for its files, except where a link leads out of it."""

    def located(stored: StoredArray) -> StoredArray:
        links = (file for file in stored.locations if Path(file).is_symlink())
        return replace(stored, locations=(folder, *links))

    def opened(entry: Entry) -> StoredArray:
        return located(entry.open())

    if isinstance(found, StoredArray):
        return located(found)
    return {name: entry._replace(open=partial(opened, entry)) for name, entry in found.items()}


def is_zarr(location: str) -> bool:
    if locations.redact(location) != location and "?" in location:
        return False  # A signed URL names one file.
    return any(locations.exists(locations.join(location, name)) for name in ZARR_MARKERS)


def _lists_data(location: str) -> bool:
    return "?" not in location and any(map(listing.kind_of, listing.walk(location)))


def _open_file(file: InputFile, request: Request) -> StoredArray | Catalog:
    options = request.options
    with file.open() as stream:
        head = stream.read(2056)
    is_hdf5 = any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048))
    if not head:
        raise InputError(f"{locations.redact(file.location)} is empty")
    if head.startswith(b"\x93NUMPY"):
        return numpy_files.open_npy(file)
    if head.startswith(b"PK\3\4"):
        return _open_archive(file, options)
    if (head.startswith(b"MATLAB") or file.suffix == ".mat") and b"\0" in head:
        return matlab.open_file(file, is_hdf5)
    if head.startswith((b"CDF\1", b"CDF\2", b"CDF\5")):
        return netcdf.open_file(file)
    if is_hdf5:
        return (netcdf if _suits_netcdf_library(file) else hdf5).open_file(file)
    if file.suffix in images.SUFFIXES:
        return images.open_file(file, in_series=request.in_series)
    if file.suffix in video.SUFFIXES:
        return video.open_file(file)
    if file.suffix in (".npy", ".npz", ".h5", ".hdf5", *listing.NETCDF_SUFFIXES):
        raise ValueError(f"it is not a {file.suffix} file, or it is damaged")
    if head.startswith(b"PAR1") and b"\0" in head:  # Text may start with a column PAR1.
        return parquet.open_file(file, options)
    if head.startswith((b"ARROW1", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"this kind of table is not supported: {_TABLE_ADVICE}")
    return delimited.open_file(file, options)


def _suits_netcdf_library(file: InputFile) -> bool:
    """Only it has all of NetCDF's filters, and only h5py reads parts of a remote file.

    It also crashes the process on the strings of a file that is open already, as in xarray.
    """
    if file.suffix not in listing.NETCDF_SUFFIXES:
        return False
    if not find_spec("h5py"):
        return True
    if locations.is_url(file.path) or not find_spec("netCDF4"):
        return False
    return not hdf5.has_readable_strings(file)


def _open_archive(file: InputFile, options: ReadOptions) -> StoredArray | Catalog:
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        names = archive.namelist()
    if any(name.endswith(".npy") for name in names):
        return numpy_files.open_npz(file)
    if set(names) & set(ZARR_MARKERS):
        from distl1.io.readers import zarr_stores

        return zarr_stores.open_zip(file)
    if "xl/workbook.xml" in names:
        return excel.open_file(file, options)
    spreadsheet = file.suffix in (".xlsb", ".ods")
    raise ValueError(_TABLE_ADVICE if spreadsheet else "it is an archive: unpack it first")
