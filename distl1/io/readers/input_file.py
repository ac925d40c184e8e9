"""An input file, at a path or a URL."""

import contextlib
import os
import sys
import tempfile
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

from distl1.io.inputs.layout import Layout
from distl1.io.inputs.stored_array import Access, SourceFile, StoredArray
from distl1.io.readers import limits
from distl1.storage import locations


class InputFile:
    """`location` is what the user named. `path` is where it is read, perhaps a temporary copy."""

    format: str | None = None  # as in `SourceFile`

    def __init__(self, location: str) -> None:
        self.location = self.path = location
        self.access = access_to(location)
        self._stamp = self._current_stamp()

    @classmethod
    def scratch(cls, location: str) -> "InputFile":
        """An empty local stand-in for `location`, which is deleted along with this object."""
        handle, path = tempfile.mkstemp(prefix="distl1-")
        os.close(handle)
        file = cls(path)
        file.location, file.access, file._stamp = location, "driver", None
        weakref.finalize(file, Path(path).unlink, missing_ok=True)
        return file

    @property
    def suffix(self) -> str:
        return locations.suffix(self.location)

    def open(self) -> IO[bytes]:
        if not locations.is_url(self.path):
            return Path(self.unchanged_path()).open("rb")
        fs, path = locations.filesystem(self.path)
        return fs.open(path, "rb", block_size=2**20)

    def unchanged_path(self) -> str:
        if self._stamp not in (None, self._current_stamp()):
            raise OSError("the file has changed since it was opened")
        return self.path

    def local(self) -> "InputFile":
        """This file, or a downloaded copy, for a library that takes only paths."""
        if not locations.is_url(self.path):
            return self
        copy = InputFile.scratch(self.location)
        copy.format = self.format
        locations.download(self.path, Path(copy.path))
        return copy

    def seekable(self) -> "InputFile":
        """This file, or a copy if its web server cannot send parts of it."""
        if not self.path.startswith("http"):
            return self
        fs, path = locations.filesystem(self.path)
        try:
            with fs.open(path, "rb", cache_type="none") as remote:
                remote.seek(1)
                remote.read(1)
        except ValueError:
            return self.local()
        return self

    def stored_array(self, array: Any, unit: tuple[int, ...] | None = None) -> StoredArray:
        """By default the unit is one index of the first axis."""
        unit = unit or (1, *array.shape[1:])
        return StoredArray(
            array=array,
            layout=Layout(array.shape),
            access=self.access,
            unit=unit,
            locations=(self.location,),
            files=(SourceFile(self.location, format=self.format),),
        )

    def chunked_array(self, array: Any, chunks: Sequence[int] | None) -> StoredArray:
        if chunks:
            limits.check_chunks(array.shape, tuple(chunks), as_files=False)
        return self.stored_array(array, tuple(chunks or ()))

    def _current_stamp(self) -> tuple[int, int] | None:
        if locations.is_url(self.path):
            return None
        status = Path(self.path).stat()
        return status.st_size, status.st_mtime_ns


def xarrays_lock(name: str) -> Any:
    """xarray may be writing what is read here, in another thread and through the same library."""
    return getattr(sys.modules.get("xarray.backends.locks"), name, contextlib.nullcontext())


def access_to(location: str) -> Access:
    return "driver" if "memory://" in location else "shared"
