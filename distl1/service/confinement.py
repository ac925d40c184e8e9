"""Keep every job inside the root.

`admit` is quick and runs on submission. `inspect` looks into folders and files, and runs in the
job's own process just before anything is read or written.
"""

import glob
import os
import re
from pathlib import Path, PurePosixPath
from typing import IO, Any

from distl1.core.errors import InputError, require
from distl1.core.options import ReadOptions
from distl1.service.config import Config
from distl1.service.database import Footprint
from distl1.service.schemas import FillSubmission, JobRequest, Refusal, Submission
from distl1.storage import locations

_ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zmetadata")
_ONLY_RELATIVE = "give a path relative to the service's root"
_LONGEST_NAME = 255
_FAULTS = {
    r"^/": f"is an absolute path: {_ONLY_RELATIVE}",
    r"://|::|^file:": f"is a URL: {_ONLY_RELATIVE}",
    r"(^|/)\.\.(/|$)": f"holds '..': {_ONLY_RELATIVE}",
    r"\\": "holds a backslash: separate folders with '/'",  # Zarr reads it as one.
}


def resolve(config: Config, name: str) -> str:
    """The location of a name that a client gave."""
    for pattern, fault in _FAULTS.items():
        if re.search(pattern, name):
            raise InputError(f"{name!r} {fault}")
    if max(map(len, name.encode().split(b"/"))) > _LONGEST_NAME:
        raise InputError(f"{name!r} is too long for a file name")
    location = locations.join(config.root, *PurePosixPath(name).parts)
    under_root(config, location)
    return location


def under_root(config: Config, location: str) -> str:
    """The path from the root to where a location really is. Refuses one that is elsewhere."""
    local = not locations.is_url(location)
    real, prefix = os.path.realpath(location) if local else location, config.root.rstrip("/") + "/"
    name = location.removeprefix(prefix)
    if real == config.root:
        raise InputError("name something under the service's root, not the root itself")
    if not real.startswith(prefix):
        raise InputError(f"{name!r} leads outside the service's root")
    for own in filter(None, (str(config.state), config.scratch)):
        if own.startswith(prefix) and locations.overlaps(real, own):
            raise InputError(f"{name!r} overlaps the service's own files")
    return real.removeprefix(prefix)


def admit(config: Config, request: JobRequest) -> Footprint:
    """Refuse what can be seen to be wrong without opening the data."""
    try:
        request.settings()  # Its checks go beyond the schema's.
        check_variables(request.read_options())
        fill = request if isinstance(request, FillSubmission) else None
        names = [("source or mask", name) for name in (request.source, request.mask) if name]
        sources = [
            (what, resolve(config, name)) for what, name in (*names, *request.stores().items())
        ]
        outputs = {name: resolve(config, name) for name in request.outputs()}
        aside = {request.output: resolve(config, unfinished(request))} if fill else {}
        for what, source in sources:
            name = under_root(config, source)
            if not (glob.has_magic(name) or locations.exists(source)):
                raise InputError(f"the {what} {name!r} does not exist")
            for given, written in (*outputs.items(), *aside.items()):
                if locations.overlaps(source, written):
                    raise InputError(f"the output {given!r} overlaps the input {name!r}")
        for given, output in outputs.items():
            for folder in PurePosixPath(under_root(config, output)).parents[:-1]:
                marks = (locations.join(config.root, str(folder), mark) for mark in _ZARR_METADATA)
                if any(map(locations.exists, marks)):
                    raise InputError(f"the output lies inside the Zarr store {str(folder)!r}")
            # A fill writes its main output last, so only the others can be left from an attempt.
            may_resume = not fill or given != request.output
            if not (
                request.overwrite or (may_resume and request.resume) or locations.is_vacant(output)
            ):
                or_resume = " or resume" * isinstance(request, Submission)
                raise Refusal(409, f"{given!r} exists: set overwrite{or_resume}")
    except InputError as error:
        raise Refusal(422, str(error)) from error
    reads = [*(source for _, source in sources), *aside.values()]
    return Footprint(
        reads=[under_root(config, read) for read in reads],
        writes="\n".join(under_root(config, output) for output in outputs.values()),
    )


def check_variables(options: ReadOptions) -> None:
    """In a Zarr store, a variable's name is a path."""
    for variable in filter(None, (*options.variables, options.mask_variable)):
        if ".." in re.split(r"[/\\]", variable):
            raise InputError(f"the variable {variable!r} holds '..'")


def unfinished(request: JobRequest) -> str:
    """The name of the folder in which a fill keeps its work. No other job may write there."""
    return f"{PurePosixPath(request.output)}.unfinished"


def inspect(config: Config, name: str) -> str:
    """`resolve`, refusing also a folder, glob or file that would lead a reader out."""
    from distl1.io.readers import detection, geotiff, images, listing

    location = resolve(config, name)
    fs, path = locations.filesystem(location)
    for found in (
        [location] if fs.exists(path) or not glob.has_magic(name) else listing.matches(location)
    ):
        try:
            under_root(config, found)
        except InputError:  # Its name would tell what is out there.
            raise InputError(f"{name!r} matches a file outside the service's root") from None
        if not locations.is_url(found):
            _refuse_links_out(config, Path(found))
        # The chunks of a Zarr store are only ever read as chunks.
        in_folder = fs.isdir(found) and not detection.is_zarr(found)
        for file in filter(fs.isfile, listing.walk(found) if in_folder else [found]):
            with fs.open(file) as stream:
                _refuse_hdf5_references(stream, name)
            if locations.suffix(file) in images.TIFF_SUFFIXES and not locations.is_url(file):
                for sidecar in geotiff.sidecars(file).values():
                    _refuse_links_out(config, Path(sidecar))
    return location


def refuse_pickles() -> None:
    """From now on, this process opens no Zarr array whose chunks would be unpickled."""
    import numcodecs

    class Refused(numcodecs.Pickle):
        def __init__(self, **options: Any) -> None:
            raise InputError("a Zarr store uses the pickle codec, which can run code")

    numcodecs.register_codec(Refused)


def _refuse_links_out(config: Config, start: Path) -> None:
    pending, seen = [start], set()
    while pending:
        path = pending.pop()
        if path.is_symlink():
            under_root(config, str(path))
        if path.is_dir():
            if (real := path.resolve()) not in seen:
                seen.add(real)
                pending += path.iterdir()
        elif not path.is_file() and path.exists():
            raise InputError(f"{str(path)!r} is a pipe, a socket or a device")


def _refuse_hdf5_references(stream: IO[bytes], file_name: str) -> None:
    """HDF5, and so NetCDF-4 and MATLAB 7.3, has three ways to take data from another file."""
    h5py = require("h5py", "service")

    def refers_elsewhere(name: str, link: Any) -> str | None:
        if not isinstance(link, h5py.HardLink):
            return None if isinstance(link, h5py.SoftLink) else name
        node = root[name]
        if not isinstance(node, h5py.Dataset):
            return None
        parts = node.virtual_sources() if node.is_virtual else []
        return name if node.external or any(part.file_name != "." for part in parts) else None

    try:
        root = h5py.File(stream, "r")
    except OSError as error:
        if "signature not found" in str(error):  # It is some other kind of file.
            return
        raise InputError(f"cannot read {file_name!r}: {error}") from error
    with root:
        if name := root.visititems_links(refers_elsewhere):
            raise InputError(f"{name!r} in {file_name!r} refers to another file")
