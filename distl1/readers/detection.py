"""Telling what is at a path or a URL, by its content where that says so."""

import contextlib
import glob
import os
import zipfile
from importlib.util import find_spec
from pathlib import Path

from distl1.errors import InputError
from distl1.inputs.stored_array import StoredArray
from distl1.options import ReadOptions
from distl1.readers import hdf5, images, matlab, netcdf, numpy_files, video
from distl1.readers.catalog import Catalog
from distl1.readers.input_file import InputFile, suffix
from distl1.readers.tables import delimited, excel, parquet
from distl1.storage import locations

ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")

_HDF5 = b"\x89HDF\r\n\x1a\n"
_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
_TABLE_ADVICE = "save it as CSV, Parquet or .xlsx, or read it with pandas and pass the DataFrame"


def open_location(
    location: str, options: ReadOptions, names: tuple[str, ...]
) -> StoredArray | Catalog:
    """`options` are for tables. `names` are variables that will be asked for."""
    fs, path = locations.filesystem(location)
    web = location.startswith("http")
    if (web or not fs.isfile(path)) and _is_zarr(location):
        from distl1.readers import zarr_stores

        return zarr_stores.open_location(location, names)
    # A web server answers for a folder as for a file.
    if fs.isfile(path) and not (web and not suffix(location) and _lists_images(location)):
        return _open_file(InputFile(location).seekable(), options)
    if fs.isdir(path):
        return images.open_many(location, _walk(location), location)
    if not glob.has_magic(locations.redact(location)):
        with contextlib.suppress(FileNotFoundError):
            fs.info(path)  # Raises the cause if it is rather a refusal or a broken connection.
        raise InputError(f"{locations.redact(location)} does not exist")
    if not (found := matches(location)):
        raise InputError(f"no file matches {locations.redact(location)}")
    if len(found) == 1 and suffix(found[0]) not in images.SUFFIXES:
        return _open_file(InputFile(found[0]).seekable(), options)
    return images.open_many(location, found, None)


def _is_zarr(location: str) -> bool:
    if locations.redact(location) != location and "?" in location:
        return False  # A signed URL names one file.
    return any(locations.exists(locations.join(location, name)) for name in ZARR_MARKERS)


def _lists_images(location: str) -> bool:
    return "?" not in location and any(suffix(f) in images.SUFFIXES for f in _walk(location))


def _walk(folder: str) -> list[str]:
    """The files under a folder, without hidden ones."""
    if not locations.is_url(folder):
        return _local_files(Path(folder), "**")
    fs, path = locations.filesystem(folder)
    found = (file.removeprefix(path).lstrip("/") for file in fs.find(path))
    return [locations.join(folder, name) for name in found if name and "/." not in f"/{name}"]


def matches(pattern: str) -> list[str]:
    """The files that a glob names, without hidden ones."""
    if locations.is_url(pattern):
        fs, path = locations.filesystem(pattern)
        found = fs.glob(path, detail=True)
        visible = (name for name in found if not name.rpartition("/")[2].startswith("."))
        return [fs.unstrip_protocol(name) for name in visible if found[name]["type"] == "file"]
    # The longest part that exists is no pattern, even if a folder has brackets in its name.
    base = next(parent for parent in Path(pattern).parents if parent.is_dir())
    return _local_files(base, os.path.relpath(pattern, base))


def _local_files(base: Path, pattern: str) -> list[str]:
    names = glob.glob(pattern, root_dir=base, recursive=True)  # noqa: PTH207 (skips hidden files)
    return [str(base / name) for name in names if not (base / name).is_dir()]


def _open_file(file: InputFile, options: ReadOptions) -> StoredArray | Catalog:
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
        return images.open_file(file)
    if file.suffix in video.SUFFIXES:
        return video.open_file(file)
    if file.suffix in (".npy", ".npz", ".h5", ".hdf5", *_NETCDF_SUFFIXES):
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
    if file.suffix not in _NETCDF_SUFFIXES:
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
        from distl1.readers import zarr_stores

        return zarr_stores.open_zip(file)
    if "xl/workbook.xml" in names:
        return excel.open_file(file, options)
    spreadsheet = file.suffix in (".xlsb", ".ods")
    raise ValueError(_TABLE_ADVICE if spreadsheet else "it is an archive: unpack it first")
