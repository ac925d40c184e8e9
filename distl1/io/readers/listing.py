"""The files that a folder or a glob stands for."""

import glob
import os
import re
from collections import Counter
from pathlib import Path

from distl1.core.errors import warn
from distl1.io.readers import geotiff, images, limits
from distl1.storage import locations

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
_KINDS = dict.fromkeys(images.SUFFIXES, "images") | dict.fromkeys(NETCDF_SUFFIXES, "NetCDF files")
_KINDS |= {
    ".h5": "HDF5 files",
    ".hdf5": "HDF5 files",
    ".npy": "NumPy files",
    ".mat": "MATLAB files",
}


def kind_of(location: str) -> str | None:
    """Of a file that can be one of a series."""
    return _KINDS.get(locations.suffix(location))


def walk(folder: str) -> list[str]:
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
        found, options = fs.glob(path, detail=True), locations.options_of(pattern)
        visible = (name for name in found if not name.rpartition("/")[2].startswith("."))
        files = (fs.unstrip_protocol(name) for name in visible if found[name]["type"] == "file")
        return [locations.with_options(file, options) for file in files]
    # The longest part that exists is no pattern, even if a folder has brackets in its name.
    base = next(parent for parent in Path(pattern).parents if parent.is_dir())
    return _local_files(base, os.path.relpath(pattern, base))


def _local_files(base: Path, pattern: str) -> list[str]:
    names = glob.glob(pattern, root_dir=base, recursive=True)  # noqa: PTH207 (skips hidden files)
    return [str(base / name) for name in names if not (base / name).is_dir()]


def by_name(files: list[str], folder: str | None = None) -> dict[str, str]:
    """The files in natural order, each under its path from the folder that holds them all."""
    limits.check_file_count(len(files))
    named = dict(zip(locations.relative_names(files, folder), files, strict=True))
    return {name: named[name] for name in sorted(named, key=natural_order)}


def natural_order(name: str) -> tuple[list[list[str | int]], str]:
    """A sort key that puts frame2 before frame10."""
    parts = (re.split(r"([0-9]+)", part) for part in name.casefold().split("/"))
    return [[int(run) if i % 2 else run for i, run in enumerate(runs)] for runs in parts], name


def of_one_kind(files: dict[str, str]) -> dict[str, str]:
    """Those that are the data, with a note on the others. Empty if none has a known ending.

    Images beside NetCDF files may be mere previews, so the more numerous win. Beside other arrays
    they are the data.
    """
    counts = Counter(filter(None, map(kind_of, files)))
    if not counts:
        return {}
    kind = counts.most_common(1)[0][0]
    if counts["images"] > counts["NetCDF files"]:
        kind = "images"
    elif counts["images"]:
        kind = "NetCDF files"
    chosen = {name: file for name, file in files.items() if kind_of(name) == kind}
    others = [name for name in files if name not in chosen]
    if skipped := [name for name in others if not name.endswith(geotiff.SIDECAR_ENDINGS)]:
        note = f"skipped {len(skipped)} of {len(files)} files, which are no {kind}: {some(skipped)}"
        warn(note)
    return chosen


def some(names: list[str]) -> str:
    return ", ".join(names[:3] + ["..."] * (len(names) > 3))
